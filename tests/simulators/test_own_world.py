"""Our adapters in a user's own mosaik script."""

import json

import mosaik
import mosaik_api_v3
import pytest

from twin import RunError

SIMULATORS = {
    name: {"python": f"twin.simulators:{name}Simulator"}
    for name in ("Power", "Gas", "Sensor", "Estimator")
}


class Listener(mosaik_api_v3.Simulator):
    def __init__(self, heard):
        models = {"Listener": {"public": True, "params": [], "attrs": [], "any_inputs": True}}
        super().__init__({"type": "time-based", "models": models})
        self.heard = heard

    def create(self, num, model):
        return [{"eid": "0", "type": model}]

    def step(self, time, inputs, max_advance):
        self.heard.append(
            {attr: next(iter(senders.values())) for attr, senders in inputs["0"].items()}
        )
        return time + 300


def listen(scenario, *, reference, until=3600):
    heard = []
    with mosaik.World(SIMULATORS, skip_greetings=True, configure_logging=False) as world:
        grid = world.start("Power", scenario=scenario).Grid()
        gas = world.start("Gas", scenario=scenario).GasNetwork()
        sensors = world.start("Sensor", scenario=scenario).Sensors()
        agent = world.start("Estimator", scenario=scenario, estimator="robust-kf").Estimator()
        listener = world.start(
            mosaik.starters.PythonStarter(Listener, args=(heard,)), "Listener"
        ).Listener()
        world.connect(grid, gas, ("frame", "coupled"))
        world.connect(sensors, agent, "samples")
        world.connect(agent, listener, "estimate", "std", "tracking_error", "rmse")
        world.connect(gas, listener, "frame")
        for network in grid, gas:
            world.connect(network, sensors, "frame")
            if reference:
                world.connect(network, agent, ("frame", "reference"))
        world.run(until, print_progress=False)
    return heard


def test_disconnecting_the_reference_changes_no_estimate(small):
    scenario = small(estimators=["robust-kf"])
    connected, blind = listen(scenario, reference=True), listen(scenario, reference=False)
    assert len(connected) == 12
    for seeing, not_seeing in zip(connected, blind, strict=True):
        assert (seeing["estimate"], seeing["std"]) == (not_seeing["estimate"], not_seeing["std"])
        assert not_seeing["tracking_error"] is None
        assert 0 < seeing["tracking_error"] < 0.1
        errors = [
            seeing["estimate"][name] - true
            for name, true in seeing["frame"].items()
            if "pressure" in name
        ]
        assert seeing["rmse"]["pressure"] == pytest.approx((sum(e * e for e in errors) / 4) ** 0.5)
    assert json.loads(json.dumps(connected, allow_nan=False)) == connected


def test_running_past_the_scenario_s_duration_is_an_error(small):
    with pytest.raises(RunError, match="past the scenario's duration, 10min"):
        listen(small(estimators=["robust-kf"], duration="10min"), reference=False)
