"""A heat network from a pandapipes file. docs/pandapipes.md says what becomes of each element."""

import math
from collections import defaultdict
from collections.abc import Sequence
from itertools import compress
from pathlib import Path

import numpy as np

from twin.arrays import Floats
from twin.errors import InputError, Problems
from twin.networks.heat.network import CP, SHORTEST_M, HeatNetwork, wall_capacity
from twin.readers.networks import plausible
from twin.readers.networks.heat import usual_wall_mm
from twin.readers.networks.pandapipes import heat_duty
from twin.readers.networks.pandapipes.circuit import Circuit, Crossing, circuit_of
from twin.readers.networks.pandapipes.graph import Branch
from twin.readers.networks.pandapipes.heat_duty import ZERO_C
from twin.readers.networks.pandapipes.resistance import bore_m, formula_of, friction_law
from twin.readers.networks.pandapipes.tables import PipesFile, Row
from twin.readers.networks.plausible import Notes

AMBIENT_K = 293.15  # pandapipes' default
LIKE_WATER = 0.03  # the share by which the fluid's specific heat may differ; water's does at 150 °C
ALIKE = 0.01  # the share by which the return side may differ from the supply side without a note
AGREEMENT_K = 0.5


def read_pandapipes_heat(path: Path, notes: Notes) -> HeatNetwork:
    file = PipesFile(path, notes)
    if file.fluid.is_gas:
        raise InputError(f"{file.name}: {file.fluid.name} is a gas; name it under [gas]")
    file.refuse(["compressor"], "has no place in a heat network; remove it")
    file.refuse(
        ["source", "mass_storage"],
        "is not modelled in a heat network; use an ext_grid or a circulation pump",
    )
    circuit = circuit_of(file)
    consumers, settings = _consumers(file, circuit)
    supply_c, source_kg_s, slack = heat_duty.source_settings(circuit.sources)
    for source, celsius in zip(circuit.sources, supply_c, strict=True):
        expected = plausible.SUPPLY._replace(mend="give it in kelvin")
        notes.check(f"{source.rows[0].place}: the supply temperature", celsius, expected)
    junctions, lines, places = _with_own_nodes(circuit, [*circuit.sources, *consumers])
    if not lines:
        raise InputError(f"{file.name}: has no pipe on its supply side")
    _note_losses(file, circuit)

    supply_k, number = supply_c[slack] + ZERO_C, {row: n for n, row in enumerate(junctions)}
    if abs((capacity := file.fluid.at("heat_capacity", supply_k)) / CP - 1) > LIKE_WATER:
        raise InputError(
            f"{file.name}: {file.fluid.name} has a specific heat of {capacity:.0f} J/(kg K) at the "
            f"supply temperature, but twin carries only water with {CP:.0f}; change the fluid"
        )
    length_m, diameter_m, loss = _sizes(lines)
    formula, viscosity = formula_of(file), file.fluid.at("viscosity", supply_k)
    laws = [
        friction_law(line.row, formula, max(length, SHORTEST_M), viscosity)
        for line, length in zip(lines, length_m, strict=True)
    ]
    points = [file.position(row) for row in junctions]
    x, y = (None, None) if None in points else np.array(points).T
    ground_c, ambient_c = _surroundings(file, lines, loss * length_m)
    loads = tuple(places[len(supply_c) :])
    is_by_flow = (settings[2] == 0) | [consumer.back is None for consumer in consumers]
    network = HeatNetwork(
        name=file.name,
        nodes=tuple(row.id for row in junctions),
        pipes=tuple(line.row.id for line in lines),
        from_node=np.array([number[line.start] for line in lines], dtype=np.intp),
        to_node=np.array([number[line.end] for line in lines], dtype=np.intp),
        length_m=length_m,
        diameter_m=diameter_m,
        roughness_m=diameter_m * [law.roughness for law in laws],
        loss_w_per_m_k=loss,
        wall_j_per_m_k=wall_capacity(diameter_m, usual_wall_mm(1e3 * diameter_m) / 1e3),
        loads=loads,
        load_mw=np.zeros(len(consumers)),
        outlet_c=np.zeros(len(consumers)),
        sources=tuple(places[: len(supply_c)]),
        supply_c=np.array(supply_c),
        share=np.ones(len(supply_c)),
        slack=slack,
        ground_c=ground_c,
        ambient_c=None if np.isnan(ambient_c).all() else ambient_c,
        by_flow=tuple(compress(loads, is_by_flow)),
        return_line=all(consumer.back for consumer in consumers),
        density_kg_m3=file.fluid.at("density", supply_k),
        x=x,
        y=y,
    )
    rows = [consumer.rows[0] for consumer in consumers]
    network, node_c = heat_duty.at_nominal_duty(
        network, rows, settings, np.array(source_kg_s), laws
    )
    _compare(file, circuit, dict(zip(junctions, node_c.T, strict=True)))
    return network


def _consumers(file: PipesFile, circuit: Circuit) -> tuple[list[Crossing], Floats]:
    """Those that take heat, and their settings (4, consumers)."""
    pumped = [heat_duty.given_kg_s(source) for source in circuit.sources]
    is_lone = len(circuit.consumers) == 1 and None not in pumped
    problems, kept, settings = Problems(), [], []
    for consumer in circuit.consumers:
        with problems.at():
            own = heat_duty.consumer_settings(
                consumer, sum(filter(None, pumped)) if is_lone else None
            )
            place = consumer.rows[0].place
            if own[1] == 0 or (own[2] == 0 and np.isnan(own[1])):
                file.notes.add(f"{place} has no flow or no cooling, and is left out", "idle")
                continue
            if own[2] == 0:
                note = f"{place} takes no heat, so it is a consumer known by its flow"
                file.notes.add(f"{note}, which follows the profile", "bypass")
            kept.append(consumer)
            settings.append(own)
    problems.raise_any()
    if not any(own[0] != 0 for own in settings):
        raise InputError(f"{file.name}: there is no demand; give a consumer a qext_w above zero")
    if any(consumer.back is None for consumer in kept):
        file.notes.add(f"{file.name}: water leaves at sinks, so there is no return line")
    if any(c.back and np.isnan(own[0] + own[3]) for c, own in zip(kept, settings, strict=True)):
        file.notes.add(
            f"{file.name}: consumers keep the outlet temperatures of the nominal loads, so their "
            "flows follow the demand and are not fixed"
        )
    return kept, np.array(settings).T


def _with_own_nodes(
    circuit: Circuit, crossings: Sequence[Crossing]
) -> tuple[list[Row], list[Branch], list[str]]:
    """A node has one source or consumer at most, so any further one is put behind a link."""
    junctions, lines, taken = list(circuit.junctions), list(circuit.supply), []
    for (row, *_), at, _ in crossings:
        if at.id in taken:
            name = f"{at.id}-{row.table}-{row.index}"
            row.file.notes.add(f"{row.place} shares its junction, so it is at {name}", "shared")
            junctions.append(Row(row.file, "node", at.index, at.cells, name))
            lines.append(Branch(Row(row.file, "link", row.index, {}, name), at, junctions[-1]))
            at = junctions[-1]
        taken.append(at.id)
    return junctions, lines, taken


def _sizes(lines: Sequence[Branch]) -> Floats:
    """Rows: length and bore in m, and loss in W/(m K)."""
    problems, sizes = Problems(), []
    for row, _, _ in lines:
        with problems.at():
            inner_m = bore_m(row)
            if row.table != "pipe":
                sizes.append((0.0, inner_m, 0.0))
                continue
            surface_m = math.pi * row.number("outer_diameter_mm", 1e3 * inner_m) / 1e3
            loss = row.size("u_w_per_m2k", plausible.HEAT_LOSS, surface_m, 0.0)
            sizes.append((row.size("length_km", plausible.HEAT_LENGTH, 1e3), inner_m, loss))
    problems.raise_any()
    return np.array(sizes).reshape(-1, 3).T


def _note_losses(file: PipesFile, circuit: Circuit) -> None:
    """Of what the model has no place for."""
    for row, _, _ in (*circuit.supply, *circuit.back):
        if row.table in ("pump", "press_control"):
            file.notes.add(f"{row.place} is an open link, as there are no pressures", "pressure")
        elif row.number("qext_w", 0.0):
            file.notes.add(f"{row.place}: qext_w is not used", "qext_w")
    totals = [
        np.array([length_m.sum(), length_m @ (np.pi / 4 * diameter_m**2), length_m @ loss])
        for length_m, diameter_m, loss in map(_sizes, (circuit.supply, circuit.back))
    ]
    has_return = all(consumer.back for consumer in circuit.consumers)
    if has_return and not np.allclose(totals[0], totals[1], rtol=ALIKE):
        supply, back = ("{:.5g} m, {:.4g} m³ and {:.4g} W/K".format(*each) for each in totals)
        file.notes.add(
            f"{file.name}: the return side, with {back}, is replaced by a copy of the supply side, "
            f"with {supply}; so the return temperatures are not the file's"
        )


def _ambient_k(file: PipesFile) -> float:
    return Row(file, "user_pf_options", "", file.options).number("ambient_temperature", AMBIENT_K)


def _surroundings(
    file: PipesFile, lines: Sequence[Branch], w_per_k: Floats
) -> tuple[float, Floats]:
    """The ground has the temperature to which most heat is lost. Other pipes keep their own."""
    celsius, expected = (
        np.full(len(lines), np.nan),
        plausible.GROUND._replace(mend="give it in kelvin"),
    )
    losses: dict[float, float] = defaultdict(float)
    for number in np.flatnonzero(w_per_k).tolist():
        row = lines[number].row
        celsius[number] = row.number("text_k", _ambient_k(file)) - ZERO_C
        file.notes.check(f"{row.place}: text_k", celsius[number], expected)
        losses[float(celsius[number])] += w_per_k[number]
    ground_c = max(losses, key=losses.__getitem__, default=HeatNetwork.ground_c)
    return ground_c, np.where(celsius == ground_c, np.nan, celsius)


def _compare(file: PipesFile, circuit: Circuit, node_c: dict[Row, Floats]) -> None:
    """Notes how far the steady state is from the results that the file came with."""
    crossings = [*circuit.consumers, *circuit.sources]
    pairs = [(each.supply, node_c[each.supply][0]) for each in circuit.consumers]
    pairs += [(each.back, node_c[each.supply][1]) for each in crossings if each.back]
    solved = [(at, celsius, kelvin) for at, celsius in pairs if (kelvin := at.result("t_k"))]
    # pandapipes gives the ambient temperature where it finds none, and first guesses where it
    # solved the hydraulics alone.
    solved = [each for each in solved if each[2] != _ambient_k(file)]
    ends = {each.back or each.supply for each in circuit.consumers}
    if all(kelvin == at.cells.get("tfluid_k") for at, _, kelvin in solved if at in ends):
        return
    miss, worst = max((abs(celsius + ZERO_C - kelvin), at.id) for at, celsius, kelvin in solved)
    if miss <= AGREEMENT_K:
        file.notes.add(
            f"{file.name}: at consumers and sources, the steady state is within {miss:.3f} K of "
            "the file's results"
        )
    else:
        file.notes.add(
            f"{file.name}: the steady state differs from the file's results by {miss:.3g} K at "
            f"junction {worst}; see the other notes, and check that it was solved after its last "
            "change"
        )
