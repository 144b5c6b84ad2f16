import tomllib
from dataclasses import replace

import numpy as np
import pytest

from twin.errors import InputError, RunError
from twin.networks.gas.checks import check_cells, with_held_pressures
from twin.networks.gas.network import GasNetwork, Link, Node, Pipe
from twin.networks.gas.operation import with_default_settings
from twin.networks.gas.simulation import GasSimulation
from twin.scenario.study import Study


def scenario(reference, size, **gas):
    path = reference / f"gas/gaslib-{size}/GasLib-{size}.net"
    return {"duration": "24h", "history": "0s", "estimators": [], "gas": {"network": path, **gas}}


def settings(study):
    """The keys that the notes give."""
    lines = [note.partition("bounds: ")[2] for note in study.notes if " = " in note]
    return tomllib.loads("\n".join(lines))


def two_stations():
    """A 40 bar field, a 60 bar trunk and a 5 bar town. Both stations have a bypass valve."""
    nodes = (
        Node("field", "source", -60.0, min_bar=30.0, max_bar=40.0),
        Node("head", "junction", max_bar=70.0),
        Node("plant", "sink", 58.0, min_bar=50.0, max_bar=70.0),
        Node("gate", "junction", max_bar=6.0),
        Node("town", "sink", 2.0, min_bar=4.0, max_bar=6.0, height_m=300.0),
    )
    pipes = (Pipe("a", "head", "plant", 60e3, 0.7, 0.01), Pipe("b", "gate", "town", 5e3, 0.4, 0.01))
    links = (
        Link("up", "compressor", "field", "head"),
        Link("round_up", "valve", "field", "head"),
        Link("down", "control_valve", "plant", "gate"),
        Link("round_down", "valve", "plant", "gate"),
    )
    return GasNetwork("two", nodes, pipes, links, 350.0)


def test_default_settings_shut_the_bypasses_and_keep_the_bounds():
    network, _ = with_held_pressures(two_stations())
    network, _ = with_default_settings(network, {k.id for k in network.links}, {"field"})
    assert [link.open for link in network.links] == [True, False, True, False]
    for level in 0.65, 1.05:
        pressures = GasSimulation(network, level * network.load_kg_s, 5e3).values()
        for node, bar in zip(network.nodes, pressures, strict=False):
            assert node.bounds_bar[0] <= bar <= node.bounds_bar[1]


def test_too_many_cells_are_refused():
    network = two_stations()
    with pytest.raises(InputError, match="limit of 1,000,000 cells"):
        check_cells(replace(network, pipes=(replace(network.pipes[0], length_m=1e10),)), 5.0)


@pytest.mark.parametrize(("size", "beyond"), [(24, 0.0), (40, 0.0), (582, 0.05)])
def test_a_gaslib_network_runs_a_day_near_its_bounds(reference, size, beyond):
    study = Study(scenario(reference, size))
    plant, network = study.plant("gas", study.run_span), study.sites["gas"].network
    day = np.array([plant.step(60.0 * minute, {}) for minute in range(1441)])
    low, high = np.array([node.bounds_bar for node in network.nodes]).T
    bar, flows = day[:, : len(low)], day[:, len(low) :]
    excess = np.maximum(1 - bar / low, bar / high - 1).max(axis=0).clip(0)
    print(f"GasLib-{size}: {(excess > 0).sum()} nodes leave their bounds, by {excess.max():.1%}")
    assert excess.max() <= beyond
    assert abs(flows).max() < sum(max(node.load_kg_s, 0) for node in network.nodes)
    through = day[:, -len(network.links) :].min(axis=0)
    assert min(q for q, k in zip(through, network.links, strict=True) if k.ratio != 1) > -1.0


def test_the_noted_defaults_give_the_same_network_as_keys(reference):
    chosen = Study(scenario(reference, 24))
    stated = Study(scenario(reference, 24, defaults="open", **settings(chosen)))
    assert stated.sites["gas"].network.links == chosen.sites["gas"].network.links
    assert stated.sites["gas"].network.nodes == chosen.sites["gas"].network.nodes


def test_keys_stand_and_the_defaults_fit_around_them(reference):
    keys = {"pressure": {"entry01": 31.0}, "ratio": {"CS2": 1.05}, "open": ["CV01"]}
    study = Study(scenario(reference, 24, **keys))
    network = study.sites["gas"].network
    ratios = {link.id: link.ratio for link in network.links}
    assert (network.held[0].pressure_bar, ratios["CS2"], ratios["CV01"]) == (31.0, 1.05, 1.0)
    assert ratios["CS1"] > 1  # the exits need 30 bar
    assert "CS2" not in settings(study)["ratio"]


def test_an_overloaded_network_names_where_the_pressure_fails(reference, run):
    keys = scenario(reference, 24, load_scale=30)
    assert any("gives out at" in note for note in Study(keys).notes)
    with pytest.raises(RunError, match=r"t = 0s.*no steady state.*gives out at (node|pipe)"):
        run(keys)


def test_a_leak_in_gaslib582_passes_no_meter_and_comes_from_the_held_source(reference, run):
    keys = scenario(reference, 582, profile="constant", spread=0, step="10min", load_scale=0.8)
    keys["sensor"] = [{"kind": "flow", "at": "all", "pipes": ["pipe_1"], "period": "6h"}]
    keys["event"] = [
        {"kind": "gas-leak", "channels": "gas/node/sink_9", "start": "1h", "size": 5.0}
    ]
    results = run(keys)
    truth = results.truth.pivot(index="time", columns="channel", values="value")
    change = truth.iloc[-1] - truth.iloc[0]
    assert change.filter(like="/supply").sum() == pytest.approx(5.0, abs=0.05)
    assert abs(change.filter(like="/load")).max() < 1e-5
    assert results.measurements.channel.nunique() == 31 + 129 + 2
