"""GasLib's XML: a ``.net`` file for the network and a ``.scn`` file for its nomination."""

import math
from dataclasses import replace
from pathlib import Path
from statistics import fmean
from typing import Literal, NamedTuple
from xml.etree.ElementTree import Element

from twin.errors import InputError, Problems, suggest
from twin.networks.gas.checks import check_count
from twin.networks.gas.compressibility import Papay
from twin.networks.gas.network import (
    GasNetwork,
    Link,
    LinkKind,
    Node,
    Pipe,
    ideal_sound_speed,
    rough_pipe_friction,
)
from twin.readers.networks import gaslib_xml as xml
from twin.readers.networks import plausible
from twin.readers.networks.gaslib_xml import Document, attribute, convert, tag
from twin.readers.networks.plausible import Notes

NODE_KINDS: dict[str, Literal["source", "sink", "junction"]] = {
    "source": "source",
    "sink": "sink",
    "innode": "junction",
}
LINK_KINDS: dict[str, LinkKind] = {
    "compressorStation": "compressor",
    "shortPipe": "short_pipe",
    "valve": "valve",
    "controlValve": "control_valve",
    "resistor": "resistor",
}
NORMAL_M3_PER_KMOL = 22.414  # an ideal gas at 0 °C and 1.01325 bar
DENSITY_MISMATCH = 0.1  # against the molar mass; GasLib's own gases stay within it
IMBALANCE = 1e-3  # of the nominated flow, which rounding does not reach
# What happens instead, for each part of the format that is not modelled.
INSTEAD = {
    "a station's ratio holds between its two nodes, and so includes its own losses": (
        "pressureLossIn pressureLossOut dragFactorIn dragFactorOut diameterIn diameterOut"
    ),
    "these limits and set points are not kept": (
        "flowMin flowMax pressureMin pressureMax pressureInMin pressureOutMax pressureSet "
        "pressureDifferentialMin pressureDifferentialMax contractPressureMin contractPressureMax"
    ),
    "the gas is ideal, so its pipes lose more pressure than a real gas's unless "
    "gas.compressibility is set": "pseudocriticalPressure pseudocriticalTemperature",
    "the gas keeps one temperature, and its energy is not followed": (
        "heatTransferCoefficient soilTemperature ambientTemperature scenarioTemperature "
        "gasTemperature gasCoolerExisting gasPreheaterExisting calorificValue "
        "coefficient-A-heatCapacity coefficient-B-heatCapacity coefficient-C-heatCapacity"
    ),
    "compressors burn no gas, and the maps of the .cs file do not limit them": "fuelGasVertex",
}


class _Gas(NamedTuple):
    temperature_k: float
    molar_mass: float
    norm_density: float


def read_gaslib(
    net: Path,
    nomination: Path,
    encoding: str | None = None,
    notes: Notes | None = None,
    *,
    real: bool = False,
) -> GasNetwork:
    """The network with its nominated flows. No source holds a pressure yet, and links are open.

    Only a ``real`` gas needs its pseudocritical point.
    """
    notes, problems = notes or Notes(), Problems()
    file = Document(net, "network", encoding, notes)
    check_count(net.name, sum(map(len, file.root)))
    node_elements, connections = (
        [element for group in file.children(file.root, name) for element in file.children(group)]
        for name in ("nodes", "connections")
    )
    nodes, pipes, links, gases, points = [], [], [], [], []
    for element in node_elements:
        with problems.at(file.place(element)):
            nodes.append(_node(file, element))
            if tag(element) == "source":
                gases.append(_gas(file, element))
                if real:
                    points.append(_pseudocritical(file, element))
    known = {element.get("id", "").strip() for element in node_elements}
    for element in connections:
        with problems.at(file.place(element)):
            ends = (attribute(element, "from"), attribute(element, "to"))
            for end in set(ends) - known:
                raise InputError(f'node "{end}" is not in the file{suggest(end, known)}')
            if tag(element) == "pipe":
                pipes.append(_pipe(file, element, *ends))
            else:
                links.append(_link(file, element, *ends))
    if not gases and not problems.found:
        problems.add(f"{net.name}: has no <source>")
    problems.raise_any()
    gas = _mixed(file, gases)
    _note_unread(file)
    if len(known) == len(nodes):  # otherwise the check of the whole network names the repeated ids
        scn = Document(nomination, "boundaryValue", encoding, notes)
        nodes = _nominated(scn, nodes, net.name, gas.norm_density)
        _note_unread(scn)
    sound_speed = ideal_sound_speed(gas.temperature_k, gas.molar_mass)
    papay = Papay(gas.temperature_k, *map(fmean, zip(*points, strict=True)))
    return GasNetwork(
        net.name,
        tuple(nodes),
        tuple(pipes),
        tuple(links),
        sound_speed,
        gas=papay,
        normal_density=gas.norm_density,
    )


def _note_unread(file: Document) -> None:
    unread = {name: f"{name} ({', '.join(owners)})" for name, owners in file.unread().items()}
    for instead, names in INSTEAD.items():
        if found := [unread.pop(name) for name in names.split() if name in unread]:
            file.notes.add(f"{file.name}: {instead}; not used: {', '.join(found)}")
    if unread:
        file.notes.add(f"{file.name}: not used: {', '.join(list(unread.values())[:40])}")


def _mixed(file: Document, gases: list[_Gas]) -> _Gas:
    columns = list(zip(*gases, strict=True))
    means = [sum(values) / len(values) for values in columns]
    names = ("gasTemperature in K", "molarMass", "normDensity")
    if differing := [
        f"{name} {mean:.5g} for {min(values):.5g} to {max(values):.5g}"
        for name, mean, values in zip(names, means, columns, strict=True)
        if not math.isclose(min(values), max(values))
    ]:
        file.notes.add(
            f"{file.name}: the sources' gases differ, and their plain mean is used everywhere: "
            + ", ".join(differing)
        )
    return _Gas(*means)


def _nominated(file: Document, nodes: list[Node], net: str, density: float) -> list[Node]:
    by_id, problems = {node.id: node for node in nodes}, Problems()
    scenarios = file.children(file.root, "scenario")
    if len(scenarios) != 1:
        raise InputError(f"{file.name}: has {len(scenarios)} <scenario> elements; keep exactly one")
    seen = set()
    for element in file.children(scenarios[0], "node"):
        with problems.at(file.place(element)):
            name = attribute(element, "id")
            if name not in by_id:
                raise InputError(f"is not in {net}{suggest(name, by_id)}")
            if name in seen:
                raise InputError("is nominated twice")
            seen.add(name)
            node = by_id[name]
            load_kg_s = _load(file, element, node, density)
            if node.kind == "junction" and load_kg_s:
                raise InputError(f"has a flow, but is an <innode> in {net}")
            floors, limits = _bounds(file, element, "pressure", xml.PRESSURE)
            for bar in floors + limits:
                file.check(element, "pressure", bar, plausible.PRESSURE_BOUND)
            by_id[name] = replace(
                node,
                load_kg_s=load_kg_s,
                max_bar=min([*limits, *filter(None, [node.max_bar])], default=None),
                min_bar=max([*floors, *filter(None, [node.min_bar])], default=None),
            )
    problems.raise_any()
    for node in by_id.values():
        if node.kind != "junction" and node.id not in seen:
            file.notes.add(f"{file.name}: has no flow for {node.id}, so that is zero", "no flow")
    loads = [node.load_kg_s for node in by_id.values()]
    if abs(sum(loads)) > IMBALANCE * sum(map(abs, loads)):
        file.notes.add(
            f"{file.name}: exits less entries come to {sum(loads):.4g} kg/s, "
            "which the held sources make up"
        )
    return list(by_id.values())


def _bounds(
    file: Document, node: Element, name: str, units: xml.Units
) -> tuple[list[float], list[float]]:
    """The lower ones and the upper ones."""
    lower, upper, sides = [], [], ("lower", "upper", "both")
    for element in file.children(node, name):
        if (side := element.get("bound", "both").strip()) not in sides:
            raise InputError(f'<{name}> has the unknown bound "{side}"{suggest(side, sides)}')
        lower += [convert(element, units)] * (side != "upper")
        upper += [convert(element, units)] * (side != "lower")
    return lower, upper


def _load(file: Document, element: Element, node: Node, density: float) -> float:
    lower, upper = _bounds(file, element, "flow", xml.FLOW)
    if not lower + upper:
        raise InputError("has no <flow>; nominate a volume, as a <power> is not read")
    ends = [pick(side) for pick, side in ((max, lower), (min, upper)) if side]
    flow = file.check(element, "flow", density * sum(ends) / len(ends), plausible.GAS_FLOW)
    if len(ends) == 1 or ends[0] != ends[1]:
        taken = "its only bound" if len(ends) == 1 else "the middle of its bounds"
        file.notes.add(f"{file.place(element)}: the flow is not fixed, so {taken} is used", taken)
    usual = "entry" if node.kind == "source" else "exit"
    way = element.get("type", usual).strip().lower()
    if way not in ("entry", "exit") and flow:
        raise InputError(f'has the unknown type "{way}"; choose from entry, exit')
    if way != usual and flow:
        file.notes.add(f"{file.place(element)}: is a {node.kind}, but serves as an {way}", "type")
    return -flow if way == "entry" else flow


def _node(file: Document, element: Element) -> Node:
    if tag(element) not in NODE_KINDS:
        raise InputError(f"unknown kind of node{suggest(tag(element), NODE_KINDS)}")
    try:
        position = (float(element.attrib["x"]), float(element.attrib["y"]))
    except (KeyError, ValueError):
        position = None

    def bound(name: str) -> float | None:
        bar = file.quantity(element, name, xml.PRESSURE, 0.0)
        return file.check(element, name, bar, plausible.PRESSURE_BOUND) or None

    height_m = file.quantity(element, "height", xml.HEIGHT, 0.0)
    return Node(
        attribute(element, "id"),
        NODE_KINDS[tag(element)],
        height_m=file.check(element, "height", height_m, plausible.HEIGHT),
        max_bar=bound("pressureMax"),
        min_bar=bound("pressureMin"),
        position=position,
    )


def _gas(file: Document, source: Element) -> _Gas:
    gas = _Gas(
        *(
            file.check(source, name, file.positive(source, name, units), expected)
            for name, units, expected in (
                ("gasTemperature", xml.TEMPERATURE, plausible.GAS_TEMPERATURE),
                ("molarMass", xml.MOLAR_MASS, plausible.MOLAR_MASS),
                ("normDensity", xml.DENSITY, plausible.NORM_DENSITY),
            )
        )
    )
    ideal = gas.molar_mass / NORMAL_M3_PER_KMOL
    if abs(gas.norm_density / ideal - 1) > DENSITY_MISMATCH:
        file.notes.add(
            f"{file.place(source)}: <normDensity> is {gas.norm_density:g} kg/m³, but a gas of this "
            f"<molarMass> has {ideal:.3g} kg/m³; check both",
            "density",
        )
    return gas


def _pseudocritical(file: Document, source: Element) -> list[float]:
    """In bar and kelvin."""
    point = []
    for quantity, units, expected, default in (
        ("Pressure", xml.PRESSURE, plausible.CRITICAL_PRESSURE, Papay.pseudocritical_bar),
        ("Temperature", xml.TEMPERATURE, plausible.CRITICAL_TEMPERATURE, Papay.pseudocritical_k),
    ):
        name = f"pseudocritical{quantity}"
        if not file.children(source, name):
            file.notes.add(
                f"{file.place(source)}: has no <{name}>, so {default:.4g} {expected.unit} is used",
                name,
            )
        point.append(
            file.check(source, name, file.quantity(source, name, units, default), expected)
        )
    return point


def _bore_m(file: Document, element: Element) -> float:
    diameter = file.positive(element, "diameter", xml.LENGTH)
    return file.check(element, "diameter", diameter, plausible.GAS_BORE)


def _pipe(file: Document, element: Element, start: str, end: str) -> Pipe:
    diameter = _bore_m(file, element)
    roughness = file.quantity(element, "roughness", xml.LENGTH)
    if not 0 <= roughness < diameter:
        raise InputError("<roughness> must lie between zero and the diameter")
    file.check(element, "roughness", roughness * 1e3, plausible.ROUGHNESS)
    length = file.positive(element, "length", xml.LENGTH)
    file.check(element, "length", length / 1e3, plausible.GAS_LENGTH)
    friction = rough_pipe_friction(diameter, roughness)
    return Pipe(attribute(element, "id"), start, end, length, diameter, friction)


def _link(file: Document, element: Element, start: str, end: str) -> Link:
    if tag(element) not in LINK_KINDS:
        raise InputError(
            f"unknown kind of connection{suggest(tag(element), ['pipe', *LINK_KINDS])}"
        )
    link = Link(attribute(element, "id"), LINK_KINDS[tag(element)], start, end)
    if link.kind in ("compressor", "control_valve"):
        bypassed = element.get("internalBypassRequired", "1").strip() not in ("0", "false")
        drop_bar = file.quantity(element, "pressureDifferentialMax", xml.DIFFERENCE, math.inf)
        if drop_bar < math.inf:
            file.check(element, "pressureDifferentialMax", drop_bar, plausible.PRESSURE_BOUND)
        return replace(
            link,
            reversible=bypassed and file.quantity(element, "flowMin", xml.FLOW, -1) < 0,
            max_drop_bar=drop_bar,
        )
    if link.kind != "resistor":
        return link
    if file.children(element, "pressureLoss"):
        loss = file.quantity(element, "pressureLoss", xml.DIFFERENCE)
        file.check(element, "pressureLoss", loss, plausible.PRESSURE_LOSS)
        return replace(link, loss_bar=loss)
    area = math.pi * _bore_m(file, element) ** 2 / 4
    drag = file.quantity(element, "dragFactor", xml.PLAIN)
    file.check(element, "dragFactor", drag, plausible.DRAG_FACTOR)
    return replace(link, drag_per_m4=drag / area**2)
