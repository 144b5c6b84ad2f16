"""Every count in the results adds up to the samples that were sent."""

from collections import Counter

import mosaik
import pytest

import twin
from twin.clock import ticks
from twin.estimation.agent import Agent

ROUGH = {"delay": "20s", "jitter": "300s", "loss": 0.1, "duplicate": 0.3, "reorder": 0.2}
CASES = {
    "no link": {},
    "a wait of more than a period": {"estimation": {"wait": "7min"}},
    "a delay": {"link": [{"delay": "1s"}]},
    "a rough link": {"link": [ROUGH], "estimation": {"wait": "1min", "lag": "5min"}},
    "no lag": {"link": [ROUGH], "estimation": {"wait": "6min", "lag": "0s"}},
    "a concentrator": {"link": [ROUGH], "concentrator": [{"wait": "2min", "late": "drop"}]},
    "a dropout": {"fault": [{"kind": "dropout", "channels": "gas/node/a/*", "start": "10min"}]},
}


def check(results):
    """Gives the delivery."""
    sent, delivery = results.measurements, results.metrics["delivery"]
    assert not sent.duplicated(["time", "channel"]).any()
    assert sum(delivery.values()) == len(sent)
    assert delivery["lost"] == sent.arrival.isna().sum()
    for name, record in results.run["estimators"].items():
        expected = Counter(used=delivery["on time"] + delivery["folded in"], late=delivery["late"])
        assert Counter(record["samples"] | {"duplicate": 0}) == expected
        assert results.steps.samples[results.steps.estimator == name].sum() == delivery["on time"]
    return delivery


@pytest.fixture
def agents(monkeypatch):
    """The estimators' agents in this process, each with the samples that it was handed."""
    handed, receive = {}, Agent.receive

    def noting(agent, samples, now_s):
        handed.setdefault(agent, []).extend(zip(samples["time"], samples["channel"], strict=True))
        receive(agent, samples, now_s)

    monkeypatch.setattr(Agent, "receive", noting)
    return handed


@pytest.mark.parametrize("case", CASES)
def test_counts_add_up_in_a_run_with_a_changed_period_and_in_its_replay(
    ring, actor, run, tmp_path, case
):
    keys = ring(estimators=["wls"], **CASES[case])
    faster = actor(("actor.out", "sensors.period"), script={"600": {"gas/node/b/*": 100}})
    results = run(keys | {"simulator": [faster]})
    delivery = check(results)
    assert sum(delivery.values()) == 3 * 6 + 2 + 12
    if case == "no link":  # the two after the last estimate, and the six between two estimates
        assert delivery == {"on time": 24, "folded in": 6, "late": 2, "lost": 0}
    assert check(twin.replay(keys, results.folder, out=tmp_path / "again")) == delivery


@pytest.mark.parametrize("delay", ["0s", "7min", "1h"])
def test_a_second_copy_is_a_duplicate_however_late_it_comes(ring, run, delay):
    link = {"delay": delay, "duplicate": 1}
    results = run(ring(estimators=["wls"], link=[link], estimation={"lag": "0s"}))
    assert check(results)["late"] == (0 if delay == "0s" else 24)
    assert results.run["estimators"]["wls"]["samples"]["duplicate"] == 24


def test_an_estimator_that_fails_accounts_for_what_it_left(ring, run, monkeypatch):
    estimate = Agent.estimate
    monkeypatch.setattr(Agent, "estimate", lambda a, t: estimate(a, t) if t < ticks(600) else 1 / 0)
    counts = run(ring(estimators=["wls"])).run["estimators"]["wls"]["samples"]
    assert counts == {"used": 8, "left when it stopped": 16}


def test_an_estimator_that_steps_between_samples_is_handed_each_once(ring, run, agents):
    sent = run(ring(estimators=["wls"], estimation={"wait": "1min"})).measurements
    assert list(agents.values()) == [list(zip(sent.time, sent.channel, strict=True))]


@pytest.mark.parametrize("cache", [True, False])
def test_so_it_is_in_a_script_with_or_without_mosaik_s_cache(ring, agents, cache):
    keys = ring(estimators=["wls"], link=[{"delay": "1s"}], estimation={"wait": "1min"})
    config = {
        name: {"python": f"twin.simulators:{name}Simulator"}
        for name in ("Gas", "Sensor", "Link", "Estimator")
    }
    with mosaik.World(config, cache=cache, skip_greetings=True, configure_logging=False) as world:
        gas = world.start("Gas", scenario=keys).GasNetwork()
        sensors = world.start("Sensor", scenario=keys).Sensors()
        links = world.start("Link", scenario=keys).Links()
        agent = world.start("Estimator", scenario=keys, estimator="wls").Estimator()
        world.connect(gas, sensors, "frame")
        world.connect(gas, agent, ("frame", "reference"))
        world.connect(sensors, links, ("samples", "sent"))
        world.connect(links, agent, "samples")
        world.run(1800, print_progress=False)
    (handed,) = agents.values()
    assert len(handed) == len(set(handed)) == 24
