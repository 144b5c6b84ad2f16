"""Heat networks of pandapipes, against closed forms and against pandapipes' own results."""

import numpy as np
import pytest

from tests.readers.networks.pipes_files import (
    GAS,
    WATER,
    between,
    nominal,
    pipe,
    saved,
    saved_table,
)
from twin.errors import InputError

CP, FLOW = 4182.0, 0.5
KEPT = np.exp(-2.0 * np.pi * 0.12 * 500 / (CP * FLOW))  # of the excess over the ground's 5 °C
INLET_C = 5 + 75 * KEPT
DROP_K = 4.0  # so small that a valve sized for the source's temperature would be too narrow
HEAT_W, OUTLET_K = CP * FLOW * DROP_K, INLET_C - DROP_K + 273.15
LOSSY = {"u_w_per_m2k": 2.0, "outer_diameter_mm": 120.0, "text_k": 278.15}
PUMP = {"return_junction": 3, "flow_junction": 0, "t_flow_k": 353.15}


def circuit(**tables):
    """Out from a to b, and back from c to d. e is spare."""
    return {
        "junction": [{"name": name, "tfluid_k": 300.0} for name in "abcde"],
        "pipe": [pipe(0, 1, **LOSSY), pipe(2, 3, **LOSSY)],
        "circ_pump_pressure": [PUMP],
        "heat_consumer": [between(1, 2, qext_w=HEAT_W, controlled_mdot_kg_per_s=FLOW)],
    } | tables


def consumer(**cells):
    return {"heat_consumer": [between(1, 2, **cells)]}


def exchanger(start=1, end=2, **tables):
    return {"heat_consumer": [], "heat_exchanger": [between(start, end, qext_w=HEAT_W)], **tables}


@pytest.fixture
def solved(tmp_path):
    return lambda tables, fluid=WATER, **keys: nominal(
        "heat", saved(tmp_path / "net.json", fluid, tables), **keys
    )


@pytest.mark.parametrize(
    "tables",
    [
        {},
        consumer(qext_w=HEAT_W, deltat_k=DROP_K),
        consumer(qext_w=HEAT_W, treturn_k=OUTLET_K),
        consumer(controlled_mdot_kg_per_s=FLOW, deltat_k=DROP_K),
        consumer(controlled_mdot_kg_per_s=FLOW, treturn_k=OUTLET_K),
        exchanger(4, 2, flow_control=[between(1, 4, controlled_mdot_kg_per_s=FLOW)]),
        exchanger(2, 1, res_heat_exchanger=[{"mdot_from_kg_per_s": -FLOW}]),
        exchanger(circ_pump_pressure=[], circ_pump_mass=[PUMP | {"mdot_flow_kg_per_s": FLOW}]),
        exchanger(  # the oldest versions' pump
            circ_pump_pressure=[], circ_pump_mass=[between(0, 3, t_k=353.15, mdot_kg_per_s=FLOW)]
        ),
        {
            "circ_pump_pressure": [],
            "ext_grid": [
                {"junction": 3, "p_bar": 2.0},
                {"junction": 0, "p_bar": 5.0, "t_k": 353.15},
            ],
        },
    ],
)
def test_every_way_to_state_one_duty_gives_its_closed_form(solved, tables):
    _, values = solved(circuit(**tables))
    assert values["heat/pipe/0/flow"] == pytest.approx(FLOW, rel=1e-4)
    assert values["heat/node/b/load"] == pytest.approx(HEAT_W / 1e6, rel=1e-4)
    assert values["heat/node/b/t_supply"] == pytest.approx(INLET_C, abs=1e-3)
    back_c = 5 + (INLET_C - DROP_K - 5) * KEPT
    assert values["heat/node/a/t_return"] == pytest.approx(back_c, abs=1e-3)


def test_a_second_pump_keeps_its_flow_and_mixes_by_it(solved):
    second = {"return_junction": 2, "flow_junction": 1, "t_flow_k": 363.15}
    tables = circuit(circ_pump_mass=[second | {"mdot_flow_kg_per_s": 0.3}])
    tables |= consumer(deltat_k=30.0, controlled_mdot_kg_per_s=FLOW + 0.3)
    _, values = solved(tables)
    assert values["heat/pipe/0/flow"] == pytest.approx(FLOW, rel=1e-4)
    assert values["heat/node/b/t_supply"] == pytest.approx((FLOW * INLET_C + 0.3 * 90) / 0.8)


def test_water_that_leaves_at_a_sink_has_no_return_line(solved):
    grid = [{"junction": 0, "p_bar": 5.0, "t_k": 353.15}]
    sink = [{"junction": 2, "mdot_kg_per_s": 1.0, "scaling": FLOW}]
    indoors = pipe(1, 2, **LOSSY | {"text_k": 293.15})
    tables = circuit(circ_pump_pressure=[], heat_consumer=[], ext_grid=grid, sink=sink)
    _, values = solved(tables | {"pipe": [pipe(0, 1, **LOSSY), indoors]})
    assert values["heat/node/c/t_supply"] == pytest.approx(20 + (INLET_C - 20) * KEPT, abs=1e-3)
    assert values["heat/node/c/flow"] == pytest.approx(FLOW)
    assert "heat/node/c/t_return" not in values


def test_a_bypass_passes_its_flow_uncooled(solved):
    tables = circuit(flow_control=[between(1, 2, controlled_mdot_kg_per_s=0.3)])
    _, values = solved(tables | consumer(controlled_mdot_kg_per_s=0.2, deltat_k=10.0))
    assert values["heat/pipe/0/flow"] == pytest.approx(FLOW, rel=1e-4)
    assert values["heat/node/b/t_return"] == pytest.approx(INLET_C - 4, abs=1e-3)


def test_a_loop_divides_the_flow_by_the_loss_coefficients(solved):
    pipes = [pipe(0, 1, 1e-5, loss_coefficient=zeta) for zeta in (10.0, 40.0)]
    _, values = solved(circuit(pipe=[*pipes, pipe(2, 3)]))
    assert values["heat/pipe/0/flow"] / values["heat/pipe/1/flow"] == pytest.approx(2, rel=1e-3)


def test_the_key_outranks_the_ground_temperature_of_the_file(solved):
    assert solved(circuit())[0].network.ground_c == pytest.approx(5)
    assert solved(circuit(), ground_temperature=0)[0].network.ground_c == 0


@pytest.mark.parametrize(
    ("tables", "words"),
    [
        ({"pipe": [pipe(0, 1), pipe(2, 3, 0.9)]}, "the return side, with 900 m"),
        ({"pipe": [pipe(0, 1), pipe(4, 3)], "pump": [between(2, 4)]}, "pump 0 is an open link"),
        ({"flow_control": [between(0, 3, controlled_mdot_kg_per_s=0.1)]}, "known by its flow"),
        ({"res_junction": [{"t_k": 340.0}] * 5}, "differs from the file's results"),
    ],
)
def test_what_is_simplified_is_noted(solved, tables, words):
    assert words in "\n".join(solved(circuit(**tables))[0].notes)


@pytest.mark.parametrize(
    ("tables", "words"),
    [
        ({"sink": [{"junction": 1}]}, "sink 0: water may leave only"),
        ({"valve": [{"junction": 1, "element": 2}]}, "alone join its two ends"),
        ({"pipe": [pipe(0, 1)]}, "no pipes lead back to a source"),
        ({"circ_pump_pressure": []}, "nothing in service heats the water"),
        ({"circ_pump_pressure": [PUMP | {"t_flow_k": 80.0}]}, "give it in kelvin"),
        (exchanger(), "run pipeflow before saving"),
        (consumer(qext_w=1e4), "needs two of"),
        (consumer(qext_w=-1e4, deltat_k=10.0), "qext_w is negative"),
        (consumer(qext_w=1e4, treturn_k=370.0), "and leave at 96.85 °C"),
    ],
)
def test_what_cannot_be_modelled_is_refused_with_its_place(solved, tables, words):
    with pytest.raises(InputError, match=f"net.json: .*{words}"):
        solved(circuit(**tables))


def test_only_water_is_carried(solved):
    with pytest.raises(InputError, match=r"name it under \[gas\]"):
        solved(circuit(), GAS)
    with pytest.raises(InputError, match="specific heat of 3600"):
        solved(circuit(), WATER | {"heat_capacity": ("Constant", {"value": 3600})})


def test_schutterwald_has_the_temperatures_and_flows_of_pandapipes(reference):
    path = reference / "heat/schutterwald/schutterwald_heat.json"
    site, values = nominal("heat", path)
    junctions, results = saved_table(path, "junction"), saved_table(path, "res_junction")
    consumers = saved_table(path, "heat_consumer").values()
    ends = [(row["from_junction"], row["to_junction"]) for row in consumers]
    (pump,) = saved_table(path, "circ_pump_pressure").values()
    misses = [
        values[f"heat/node/{junctions[pair[0]]['name']}/t_{side}"] + 273.15 - results[at]["t_k"]
        for pair in [*ends, (pump["flow_junction"], pump["return_junction"])]
        for side, at in zip(("supply", "return"), pair, strict=True)
    ]
    flows = [values[f"heat/pipe/{name}/flow"] for name in site.network.pipes if "pipe" in name]
    theirs = [row["mdot_from_kg_per_s"] for row in saved_table(path, "res_pipe").values()]
    flow_miss = abs(np.subtract(flows, theirs[: len(flows)])).max()
    print(f"\n{np.abs(misses).max():.2g} K; {flow_miss:.2g} kg/s in {len(flows)} pipes")
    assert np.abs(misses).max() < 0.05
    assert flow_miss < 1e-3
