"""A gas network from a pandapipes file. docs/pandapipes.md says what becomes of each element."""

import math
from collections import defaultdict
from collections.abc import Collection
from dataclasses import replace
from pathlib import Path
from statistics import fmean

from twin.errors import InputError, Problems
from twin.networks.gas.checks import check_count
from twin.networks.gas.compressibility import HIGHEST_BAR, LinearZ
from twin.networks.gas.network import BAR, GasNetwork, Link, LinkKind, Node, Pipe
from twin.readers.networks import plausible
from twin.readers.networks.pandapipes.gas_state import compare, with_regulators
from twin.readers.networks.pandapipes.graph import Branch, joined, note_service, reached
from twin.readers.networks.pandapipes.resistance import (
    bore_m,
    formula_of,
    friction_law,
    loss_coefficient,
)
from twin.readers.networks.pandapipes.tables import PUMPS, PipesFile, Row
from twin.readers.networks.plausible import Notes

NORMAL_BAR, NORMAL_K = 1.01325, 273.15
LOAD_SIGNS = {"sink": 1.0, "source": -1.0, "mass_storage": 1.0}
LINK_KINDS: dict[str, LinkKind] = {
    "pipe": "short_pipe",
    "valve": "valve",
    "compressor": "compressor",
    "press_control": "control_valve",
    "flow_control": "control_valve",
    "heat_exchanger": "resistor",
}
VISCOSITY = plausible.Range("Pa s", (1e-7, 1e-3), (5e-6, 3e-5))  # hydrogen has 9e-6, air 2e-5


def read_pandapipes_gas(path: Path, notes: Notes, opened: Collection[str] = ()) -> GasNetwork:
    """``opened`` are the ids of valves that stand open, though the file may shut them."""
    file = PipesFile(path, notes)
    if not file.fluid.is_gas:
        raise InputError(
            f"{file.name}: its fluid, {file.fluid.name}, is no gas; name it under [heat]"
        )
    file.refuse(["pump"], "a pump's curve is not modelled; replace it by a compressor")
    file.refuse([*PUMPS, "heat_consumer"], "has no place in a gas network; remove it")
    junctions, branches = joined(
        file, [name for name in LINK_KINDS if name not in ("pipe", "valve")]
    )
    check_count(file.name, len(junctions) + len(branches))
    valves = [row for row, _, _ in branches if row.table == "valve" and row.id in opened]
    is_as_solved = all(valve.is_on("opened") for valve in valves)
    for valve in valves:
        valve.cells["opened"] = True

    held = _held_bar(file)
    supplied = reached(held, [branch for branch in branches if _is_open(branch.row)])
    note_service(file, junctions, supplied)
    junctions = [row for row in junctions if row in supplied]
    branches = [branch for branch in branches if _is_kept(branch, supplied)]
    network = _network(file, junctions, branches, held)
    set_points = {
        row.id: (at.id, _absolute_bar(row, "controlled_p_bar", at))
        for row, _, _ in branches
        if row.table == "press_control" and row.is_on("control_active")
        for at in [row.other("controlled_junction")]
    }
    network = with_regulators(network, set_points, notes)
    if is_as_solved:
        gauge = {row: row.result("p_bar") for row in junctions}
        solved = {row.id: bar + _air_bar(row) for row, bar in gauge.items() if bar is not None}
        compare(network, solved, notes)
    return network


def _network(
    file: PipesFile, junctions: list[Row], branches: list[Branch], held: dict[Row, float]
) -> GasNetwork:
    problems, gas = Problems(), _Gas(file, junctions, max(held.values()))
    loads, aliases = _loads(file, set(junctions))
    nodes: list[Node] = []
    connections: list[Pipe | Link] = []
    for row in junctions:
        with problems.at():
            load = loads.get(row, 0.0)
            node = Node(row.id, "junction", height_m=_height_m(row), position=file.position(row))
            loaded = replace(node, kind="source" if load < 0 else "sink", load_kg_s=load)
            if row not in held:
                nodes.append(loaded if row in loads else node)
                continue
            nodes.append(replace(node, kind="source", pressure_bar=held[row]))
            if row in loads:  # a node that holds a pressure has no load of its own
                nodes.append(replace(loaded, id=f"{row.id}-load"))
                connections.append(Link(nodes[-1].id, "short_pipe", row.id, nodes[-1].id))
                aliases |= {name: nodes[-1].id for name, at in aliases.items() if at == row.id}
                file.notes.add(f"{row.place} holds a pressure, so its load is at {nodes[-1].id}")
    for branch in branches:
        with problems.at():
            row = branch.row
            has_length = row.table == "pipe" and row.size("length_km", plausible.GAS_LENGTH)
            connections.append(gas.pipe(branch) if has_length else gas.link(branch))
    problems.raise_any()
    # An index could be taken for the name of another junction.
    if not any(row.name.isdecimal() for row in junctions):
        aliases |= {str(row.index): row.id for row in junctions if row.table == "junction"}
    ids = {node.id for node in nodes}
    return GasNetwork(
        file.name,
        tuple(nodes),
        tuple(each for each in connections if isinstance(each, Pipe)),
        tuple(each for each in connections if isinstance(each, Link)),
        gas.sound_speed,
        {name: at for name, at in aliases.items() if name not in ids},
        gas.compressibility,
        gas.normal_density,
        is_real=bool(gas.compressibility.per_bar),
    )


def _height_m(junction: Row) -> float:
    return junction.size("height_m", plausible.HEIGHT, default=0.0)


def _air_bar(junction: Row) -> float:
    """The standard atmosphere, against which pandapipes gives its pressures."""
    return float(NORMAL_BAR * (1 - 0.0065 * _height_m(junction) / 288.15) ** 5.255)


def _absolute_bar(row: Row, column: str, junction: Row) -> float:
    bar = row.number(column) + _air_bar(junction)
    # A low-pressure network in the hills is below one bar, and that is no slip.
    usual = (_air_bar(junction), plausible.PRESSURE.usual[1])
    expected = plausible.PRESSURE._replace(usual=usual, mend="give the gauge pressure in bar")
    row.file.notes.check(f"{row.place}: {column} with the air's pressure", bar, expected)
    return bar


def _held_bar(file: PipesFile) -> dict[Row, float]:
    found = defaultdict(list)
    for row in file.rows("ext_grid"):
        if row.cells.get("type") != "t" and (junction := row.other("junction")).is_on():
            found[junction].append(_absolute_bar(row, "p_bar", junction))
    if not found:
        raise InputError(f"{file.name}: no ext_grid in service holds a pressure; add one")
    return {junction: fmean(bars) for junction, bars in found.items()}


def _is_open(row: Row) -> bool:
    """Whether the pressures at its ends depend on each other."""
    if row.table == "flow_control":
        return not row.is_on("control_active")
    return row.table != "valve" or row.is_on("opened")


def _is_kept(branch: Branch, supplied: set[Row]) -> bool:
    row, start, end = branch
    if row.table == "flow_control" and (start in supplied) != (end in supplied):
        raise row.error(
            "nothing sets the pressure on one of its sides; add an ext_grid there, or set "
            "control_active to false"
        )
    return start in supplied and end in supplied


def _loads(file: PipesFile, supplied: set[Row]) -> tuple[dict[Row, float], dict[str, str]]:
    """Each junction's load in kg/s, and the id of the junction of each named sink or source."""
    loads: dict[Row, float] = {}
    aliases: dict[str, str] = {}
    problems, lost_kg_s = Problems(), 0.0
    for row in file.rows(*LOAD_SIGNS):
        with problems.at():
            junction, scaling = row.other("junction"), row.number("scaling", 1.0)
            load = LOAD_SIGNS[row.table] * row.size("mdot_kg_per_s", plausible.GAS_FLOW, scaling, 0)
            if junction not in supplied:
                lost_kg_s += abs(load)
                continue
            if "mdot_kg_per_s" not in row.cells:
                file.notes.add(f"{row.place} has no mdot_kg_per_s, so that is zero", "no flow")
            if row.table == "mass_storage":
                file.notes.add(f"{row.place} is a load, and is never full or empty", "storage")
            if load * loads.get(junction, 0.0) < 0:
                note = f"{junction.place} both takes and gives gas; its load is the balance"
                file.notes.add(note, "balance")
            loads[junction] = loads.get(junction, 0.0) + load
            aliases |= {row.id: junction.id} if row.name else {}
    problems.raise_any()
    if lost_kg_s:
        file.notes.add(f"{file.name}: loads of {lost_kg_s:.4g} kg/s are cut off, and left out")
    return loads, aliases


class _Gas:
    """The file's gas, and the pipes and links that carry it, each at its own temperature."""

    def __init__(self, file: PipesFile, junctions: list[Row], highest_bar: float) -> None:
        self.file, fluid, notes = file, file.fluid, file.notes
        self.start_k = {row: row.size("tfluid_k", plausible.GAS_TEMPERATURE) for row in junctions}
        self.mean_k = fmean(self.start_k.values())
        self.fed_k = {
            row.other("junction"): row.size("t_k", plausible.GAS_TEMPERATURE)
            for row in file.rows("ext_grid")
            if row.cells.get("type") != "p" and "t_k" in row.cells
        }
        self.normal_density = density = fluid.at("density", NORMAL_K)
        notes.check(f"{file.name}: the fluid's density", density, plausible.NORM_DENSITY)
        top_bar = max(highest_bar, 2 * NORMAL_BAR)
        low, high = (fluid.at("compressibility", bar) for bar in (NORMAL_BAR, top_bar))
        per_bar = (high - low) / (top_bar - NORMAL_BAR)
        offset = low - per_bar * NORMAL_BAR
        if min(offset, offset + per_bar * HIGHEST_BAR) <= 0:
            raise InputError(f"{file.name}: the fluid's compressibility falls to zero; check it")
        self.compressibility = LinearZ(per_bar / offset)
        self.sound_speed = math.sqrt(offset * NORMAL_BAR * BAR * self.mean_k / (density * NORMAL_K))
        self.formula = formula_of(file)
        laminar = "" if self.formula == "nikuradse" else ", or the laminar one where that is larger"
        gas = f"{fluid.name} at {self.mean_k:.5g} K"
        notes.add(f"{file.name}: has {gas}, with the {self.formula} friction factor{laminar}")
        self._viscosities: dict[float, float] = {}

    def pipe(self, branch: Branch) -> Pipe:
        row, kelvin = branch.row, self._kelvin(branch)
        length_m, ends = 1e3 * row.number("length_km"), (branch.start.id, branch.end.id)
        if row.number("u_w_per_m2k", 0.0) or row.number("qext_w", 0.0):
            self.file.notes.add(f"{row.place}: its exchange of heat is not used", "heat")
        law = friction_law(row, self.formula, length_m, self._viscosity(kelvin))
        warmth = kelvin / self.mean_k
        return Pipe(row.id, *ends, length_m, bore_m(row), law.rough_factor, law, warmth)

    def link(self, branch: Branch) -> Link:
        row, start, end = branch
        link = Link(row.id, LINK_KINDS[row.table], start.id, end.id, open=_is_open(row))
        if row.table == "press_control" and row.is_on("control_active"):
            return link
        warmth = self._kelvin(branch) / self.mean_k
        link = replace(link, rise_m=(_height_m(end) - _height_m(start)) / warmth)
        if row.table == "compressor":
            return replace(link, ratio=row.size("pressure_ratio", plausible.RATIO))
        if row.table == "flow_control" and not link.open:
            self.file.notes.add(f"{row.place} keeps its flow, whatever the loads do", "fixed flow")
            return replace(link, flow_kg_s=row.size("controlled_mdot_kg_per_s", plausible.GAS_FLOW))
        if row.table == "heat_exchanger":
            self.file.notes.add(f"{row.place}: its exchange of heat is not used", "heat")
        if not (losses := loss_coefficient(row)):
            return link
        area = math.pi * bore_m(row) ** 2 / 4
        return replace(link, drag_per_m4=losses / area**2 * warmth)

    def _kelvin(self, branch: Branch) -> float:
        return (
            self.fed_k.get(branch.start, self.start_k[branch.start]) + self.start_k[branch.end]
        ) / 2

    def _viscosity(self, kelvin: float) -> float:
        if kelvin not in self._viscosities:
            self._viscosities[kelvin] = value = self.file.fluid.at("viscosity", kelvin)
            self.file.notes.check(f"{self.file.name}: the fluid's viscosity", value, VISCOSITY)
        return self._viscosities[kelvin]
