import json

import numpy as np
import pandas as pd
import pytest

from twin.cases.gas import gas_case
from twin.errors import RunError
from twin.networks.gas.equations import GRAVITY, theta
from twin.networks.gas.network import GasNetwork, Link, Node, Pipe
from twin.networks.gas.simulation import GasSimulation


def line(load=100.0, length=50e3, *, rise=0.0, backwards=False):
    ends = ("out", "in") if backwards else ("in", "out")
    nodes = (Node("in", "source", pressure_bar=60.0), Node("out", "sink", load, height_m=rise))
    return GasNetwork("line", nodes, (Pipe("1", *ends, length, 0.8, 0.01),), (), 350.0)


def channels(simulation):
    return dict(zip(simulation.channels, simulation.values(), strict=True))


def steady(network, cell_m=5e3):
    return channels(GasSimulation(network, network.load_kg_s, cell_m))


def sound_speed(kelvin, gravity):
    return np.sqrt(8.314 * kelvin / (0.02896 * gravity))


def test_the_yamal_transient_matches_an_independent_code(reference):
    nodes = (Node("1", "source", pressure_bar=84.0), Node("2", "sink", 401.52))
    pipe = Pipe("1", "1", "2", 122e3, 1.422, 0.01065)
    network = GasNetwork("yamal", nodes, (pipe,), (), sound_speed(285.11, 0.553365))
    simulation = GasSimulation(network, network.load_kg_s, 5e3)
    hours = np.arange(1, 1441) / 60
    pressures = []
    for load in np.interp(hours, [6, 7, 15, 16], [401.52, 602.28, 602.28, 401.52]):
        simulation.step(60.0, np.array([load]))
        pressures.append(channels(simulation)["gas/node/2/pressure"])
    published = pd.read_csv(reference / "gas/yamal/gastransim.csv").query("time >= 2")
    error = abs(np.interp(published.time, hours, pressures) - published.outlet_pressure).max()
    print(f"Yamal: {error:.4f} bar")
    assert error < 0.02


def test_the_gaslib40_steady_state_matches_an_independent_code(reference):
    def load(name):
        return json.loads((reference / "gas/gaslib-40-steady" / f"{name}.json").read_text())

    tables, flows = load("network"), load("bc_steady")["boundary_nonslack_flow"]
    nodes = [Node(name, "sink", flow) for name, flow in flows.items()]
    network = GasNetwork(
        "gaslib40",
        (Node("38", "source", pressure_bar=50.0), *nodes),
        tuple(
            Pipe(
                n,
                str(p["fr_node"]),
                str(p["to_node"]),
                p["length"],
                p["diameter"],
                p["friction_factor"],
            )
            for n, p in tables["pipes"].items()
        ),
        tuple(
            Link(n, "compressor", str(c["fr_node"]), str(c["to_node"]), 1.5)
            for n, c in tables["compressors"].items()
        ),
        sound_speed(288.71, 0.6),
    )
    ours = steady(network)
    published = load("steady_solution")["nodal_pressure"]
    error = max(abs(ours[f"gas/node/{n}/pressure"] - pa / 1e5) for n, pa in published.items())
    print(f"GasLib-40: {error:.5f} bar")
    assert error < 0.01


@pytest.mark.parametrize("backwards", [False, True])
@pytest.mark.parametrize("load", [100.0, 0.0, -60.0])
def test_a_steady_pipe_follows_the_closed_form_in_any_direction(load, backwards):
    drop = 0.01 * 50e3 * 350**2 * load * abs(load) / (0.8 * (np.pi * 0.16) ** 2)
    ours = steady(line(load, backwards=backwards))
    assert ours["gas/node/out/pressure"] == pytest.approx(np.sqrt(60e5**2 - drop) / 1e5, abs=1e-6)
    assert ours["gas/pipe/1/flow_in"] == pytest.approx(-load if backwards else load, abs=1e-6)


def test_gas_at_rest_follows_the_barometric_formula():
    expected = 60 * np.exp(-GRAVITY * 800 / 350**2)
    assert steady(line(0.0, rise=800))["gas/node/out/pressure"] == pytest.approx(expected, abs=1e-7)


def test_a_meshed_network_at_rest_starts_and_stops():
    nodes = (Node("s", "source", pressure_bar=50.0), Node("a", "sink"), Node("b", "sink"))
    pipes = tuple(Pipe(a + b, a, b, 20e3, 0.5, 0.01) for a, b in ("sa", "ab", "bs"))
    simulation = GasSimulation(GasNetwork("ring", nodes, pipes, (), 350.0), np.zeros(2), 5e3)
    for loads in [[20.0, 0.0]] * 120 + [[0.0, 20.0]] * 120:
        simulation.step(60.0, np.array(loads))
    # Two paths of one and two lengths share the flow as √2 to 1.
    assert channels(simulation)["gas/pipe/ab/flow_in"] == pytest.approx(20 / (1 + 2**0.5), rel=1e-3)
    for _ in range(600):
        simulation.step(60.0, np.zeros(2))
    assert channels(simulation)["gas/node/a/pressure"] == pytest.approx(50.0, abs=1e-3)


def test_line_pack_balances_inflow_and_outflow():
    network, random = gas_case("gaslib40"), np.random.default_rng(1)
    simulation = GasSimulation(network, network.load_kg_s, 5e3)

    def net_inflow():
        sign = {"supply": 1, "load": -1}
        return sum(sign.get(name.split("/")[-1], 0) * x for name, x in channels(simulation).items())

    start, gained = simulation.line_pack_kg(), 0.0
    for minute in range(240):
        before = net_inflow()
        simulation.step(60.0, network.load_kg_s * random.normal(1 - minute / 1500, 0.01, 29))
        gained += 60 * (theta(60.0) * net_inflow() + (1 - theta(60.0)) * before)
    print(f"Line pack: {abs((simulation.line_pack_kg() - start) / gained - 1):.0e} of the gain")
    assert gained > 1e5
    assert simulation.line_pack_kg() - start == pytest.approx(gained, rel=1e-8)


def test_the_error_falls_with_the_square_of_cell_and_step():
    def outlet(refinement):
        simulation, step = (
            GasSimulation(line(), np.array([100.0]), 12.5e3 / refinement),
            60 / refinement,
        )
        for time in np.arange(1, 30 * refinement + 1) * step:
            simulation.step(step, np.array([100 + 50 * np.sin(np.pi * time / 2400) ** 4]))
        return channels(simulation)["gas/node/out/pressure"]

    errors = abs(np.array([outlet(1), outlet(2), outlet(4)]) - outlet(32))
    print(f"Order: {np.log2(errors[:-1] / errors[1:]).round(2)}")
    assert np.log2(errors[:-1] / errors[1:]) == pytest.approx(2, abs=0.2)


def test_links_follow_their_own_laws():
    names = ["s", "a", "b", "c", "d", "e"]
    nodes = (
        Node("s", "source", pressure_bar=50.0),
        *(Node(n, "junction") for n in names[1:]),
        Node("f", "sink", 40.0),
    )
    links = (
        Link("up", "compressor", "s", "a", 1.2),
        Link("short", "short_pipe", "a", "b"),
        Link("parallel", "valve", "a", "b"),
        Link("down", "control_valve", "b", "c", 0.5),
        Link("drag", "resistor", "c", "d", drag_per_m4=300.0),
        Link("fixed", "resistor", "d", "e", loss_bar=2.0),
        Link("shut", "valve", "s", "e", open=False),
    )
    ours = steady(GasNetwork("chain", nodes, (Pipe("1", "e", "f", 1e3, 1.0, 0.01),), links, 350.0))
    after_drag = np.sqrt(30e5**2 - 300 * 350**2 * 40**2) / 1e5  # Δp = ζ ρ v² / 2
    pressures = [ours[f"gas/node/{name}/pressure"] for name in names]
    assert pressures == pytest.approx([50, 60, 60, 30, after_drag, after_drag - 2], abs=1e-4)
    assert ours["gas/valve/shut/flow"] == pytest.approx(0, abs=1e-9)


def test_a_load_beyond_the_pipe_names_the_node():
    with pytest.raises(RunError, match=r"no steady state.*node out"):
        steady(line(2000.0))
    simulation = GasSimulation(line(), np.array([100.0]), 5e3)
    with pytest.raises(RunError, match="node out"):
        for _ in range(600):
            simulation.step(60.0, np.array([600.0]))
