"""Our adapters in a user's own mosaik script."""

import cmath
import json
import math

import mosaik
import mosaik_api_v3
import pytest
from twin.simulators import SensorSimulator
from twin.simulators.base import Adapter

from twin import InputError, RunError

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


@pytest.fixture
def world():
    kinds = ("Power", "Gas", "Heat", "Sensor", "Link", "Estimator")
    config = {name: {"python": f"twin.simulators:{name}Simulator"} for name in kinds}
    with mosaik.World(config, skip_greetings=True, configure_logging=False) as world:
        yield world


def listener(world):
    heard = []
    starter = mosaik.starters.PythonStarter(Listener, args=(heard,))
    return world.start(starter, "Listener").Listener(), heard


def looped(small):
    turbine = {"kind": "gas-turbine", "bus": 33, "gas_node": "b", "full_pressure": 70}
    return small(duration="30min", history="0s", estimators=[], coupling=[turbine])


def test_an_own_script_closes_the_turbine_s_loop_as_a_run_does(small, run, world):
    power = world.start("Power", scenario=looped(small))
    grid, gas = power.Grid(), world.start("Gas", scenario=looped(small)).GasNetwork()
    world.connect(grid, gas, ("frame", "coupled"))
    world.connect(gas, grid, ("frame", "coupled"), time_shifted=True, initial_data={"frame": {}})
    ear, heard = listener(world)
    world.connect(power.Element(name="power/generator/33"), ear, "p")
    world.connect(power.Element(name="power/bus/4"), ear, "v_mag", "v_angle", "v_re", "v_im")
    world.run(1800, print_progress=False)
    truth = run(looped(small)).truth
    assert [each["p"] for each in heard] == truth.value[
        truth.channel == "power/generator/33/p"
    ].tolist()
    for each in heard:
        voltage = cmath.rect(each["v_mag"], math.radians(each["v_angle"]))
        assert voltage == pytest.approx(complex(each["v_re"], each["v_im"]))


def test_a_loop_that_is_left_open_is_an_error(small, world):
    world.start("Power", scenario=looped(small)).Grid()
    with pytest.raises(RunError, match="needs gas/node/b/pressure; connect the gas frame"):
        world.run(1800, print_progress=False)


def test_heat_sensors_and_links_work_without_the_rest(world):
    scenario = {
        "duration": "20min",
        "heat": {"network": "barry-island"},
        "sensor": [{"kind": "temperature", "at": [3], "sigma": 1e-6}],
        "link": [{"delay": "2s"}],
        "estimation": {"wait": "5min"},
    }
    heat = world.start("Heat", scenario=scenario).HeatNetwork()
    sensors = world.start("Sensor", scenario=scenario).Sensors()
    links = world.start("Link", scenario=scenario).Links()
    ear, heard = listener(world)
    world.connect(heat, sensors, "frame")
    world.connect(sensors, links, ("samples", "sent"))
    world.connect(heat, ear, "frame")
    with pytest.warns(UserWarning, match="non-persistent"):  # the listener steps by the clock
        world.connect(links, ear, "samples")
    world.run(1200, print_progress=False)
    samples = heard[1]["samples"]
    assert (samples["time"], samples["arrival"]) == ([0, 0], [2, 2])
    sent = [heard[0]["frame"][channel] for channel in samples["channel"]]
    assert samples["value"] == pytest.approx(sent, abs=1e-4)


def test_unknown_parameters_and_elements_are_rejected(ring, world):
    with pytest.raises(InputError, match='unknown parameter "senario"; did you mean "scenario"'):
        world.start("Gas", senario=ring())
    gas = world.start("Gas", scenario=ring())
    with pytest.raises(InputError, match='no element has the name "gas/node/z"'):
        gas.Element(name="gas/node/z")
    world.connect(gas.Element(name="gas/node/a"), listener(world)[0], "supply")
    with pytest.raises(RunError, match='"gas/node/a/supply" cannot be read'):
        world.run(600, print_progress=False)


def test_a_gap_in_a_frame_loses_the_sample_and_leaves_as_null(ring):
    sensors = SensorSimulator()
    sensors.init("sensors", scenario=ring())
    frame = {f"gas/node/{node}/pressure": 50.0 for node in ("in", "c")}
    frame |= {"gas/node/a/pressure": math.nan, "gas/node/b/pressure": None}
    sensors.step(0, {"Sensors": {"frame": {"outside.0": frame}}}, 0)
    sent = sensors.get_data({"Sensors": ["samples", "log"]})["Sensors"]
    assert json.loads(json.dumps(sent, allow_nan=False)) == sent
    assert sent["samples"]["channel"] == ["gas/node/in/pressure", "gas/node/c/pressure"]
    assert sent["log"]["measurements"]["value"][1:3] == [None, None]


def test_every_output_of_a_run_with_a_dead_bus_and_a_blind_estimator_is_strict_json(
    run, monkeypatch
):
    get_data, senders = Adapter.get_data, set()

    def checked(self, outputs):
        senders.add(self.sid)
        self._unchecked = set()  # as in a process of its own
        return json.loads(json.dumps(get_data(self, outputs), allow_nan=False))

    monkeypatch.setattr(Adapter, "get_data", checked)
    harmonics = {"orders": [5]}
    results = run(
        {
            "duration": "20min",
            "history": "0s",
            "estimators": ["wls"],
            "power": {"network": "ieee33", "harmonics": harmonics},
            "sensor": [{"kind": "pq", "at": [2, 18]}],
            "event": [{"kind": "line-trip", "channels": "power/branch/17-18", "start": "5min"}],
        }
    )
    assert senders == {"power", "sensors", "estimator-1"}
    assert results.estimates["std"].isna().any()
