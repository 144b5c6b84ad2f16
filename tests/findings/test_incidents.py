"""The record of what really happened, against the truth that the plants and sensors give."""

from typing import get_args

import numpy as np
import pandas as pd
import pytest

from twin.estimation.findings import EVENT_KINDS, FAULT_KINDS, KINDS
from twin.pipeline.incidents import PlantWatch
from twin.results.report.wording import SENTENCES
from twin.results.store.incidents import Incident
from twin.scenario.schema import faults as schema
from twin.scenario.study import Study

STILL = {"profile": "constant", "spread": 0, "flicker": 0, "step": "5min"}


def watched(network, table, duration="6h", overrides=None, **keys):
    """The incidents of one plant, and its channels by time."""
    study = Study({"duration": duration, "history": "0s", network: STILL | table} | keys)
    plant, found, frames = study.plant(network, study.run_span), [], {}
    watch = PlantWatch(study, plant)
    for time_s in np.arange(0, study.scenario.duration, 300.0).tolist():
        plant.overrides = (overrides or {}).get(time_s, plant.overrides)
        frames[time_s] = plant.step(time_s, {})
        found += watch.since_last(time_s)
    truth = pd.DataFrame.from_dict(frames, "index", columns=list(plant.channels))
    return pd.DataFrame(found, columns=Incident._fields), truth


def event(kind, element, **keys):
    return {"kind": kind, "channels": element, "start": "10min"} | keys


def assert_are_the_jumps_of(incidents, truth):
    jumps = truth.diff().stack()
    jumps = jumps[jumps.abs() > 1e-7]
    recorded = incidents.groupby(["time", "element"])["size"].sum()
    assert len(jumps) > 3
    assert recorded.to_dict() == pytest.approx(jumps.to_dict())


@pytest.mark.parametrize(("network", "name"), [("gas", "gas5"), ("heat", "heat8")])
def test_each_jump_of_a_load_is_recorded_with_its_size(network, name):
    step = event("load-step", f"{network}/node/*", size="-20%", end="2h")
    incidents, truth = watched(network, {"network": name, "switching": 1}, event=[step])
    loads = truth.filter(regex="/load$").rename(columns=lambda c: c.removesuffix("/load"))
    assert_are_the_jumps_of(incidents, loads)
    by_origin = incidents.groupby("origin")["time"].unique()
    assert (by_origin["event"], by_origin["ending"]) == ([600], [7200])


def test_each_jump_of_a_set_point_is_recorded_in_per_unit():
    step = event("voltage-step", "power/bus/30", size="1%", known=True)
    table = {"network": "ieee39", "set_point_steps": 0.005}
    incidents, truth = watched("power", table, "4h", event=[step])
    sizes = {
        (bus := f"power/bus/{number}"): np.hypot(truth[f"{bus}/v_re"], truth[f"{bus}/v_im"])
        for number in range(30, 40)
    }
    assert_are_the_jumps_of(incidents, pd.DataFrame(sizes))
    assert set(incidents["origin"]) == {"plant", "announced"}


def test_a_relay_s_tap_steps_have_the_sign_that_an_event_needs_to_make_them():
    dip = event("voltage-step", "power/bus/*", size="-3%")
    keys = {"duration": "1h", "event": [dip]}
    incidents, by_relay = watched("power", {"network": "ieee39", "tap_band": 0.01}, **keys)
    moves = incidents.query("kind == 'tap-step'").groupby("element")["size"].sum()
    assert moves.any()
    keys["event"] += [event("tap-step", name, size=int(size)) for name, size in moves.items()]
    scripted, by_hand = watched("power", {"network": "ieee39"}, **keys)
    assert by_hand.iloc[-1].to_numpy() == pytest.approx(by_relay.iloc[-1].to_numpy(), abs=1e-7)
    assert scripted.query("kind == 'tap-step'")["size"].tolist() == moves.tolist()


@pytest.mark.parametrize(
    ("name", "bus", "load_mw"), [("ieee33", "18", 0.09), ("ieee34-3ph", "844", 0.432)]
)
def test_a_grid_s_load_step_is_in_megawatts(name, bus, load_mw):
    step = event("load-step", f"power/bus/{bus}", size="50%")
    incidents, _ = watched("power", {"network": name}, "15min", event=[step])
    assert incidents["size"].tolist() == pytest.approx([load_mw / 2], rel=0.07)


def test_a_load_that_another_simulator_changes_has_really_stepped():
    overrides = {300: {"gas/node/3/load": 5.0}, 900: {"gas/node/3/load": 7.0}}
    incidents, _ = watched("gas", {"network": "gas5"}, "30min", overrides)
    assert incidents[["time", "size"]].fillna(0).to_numpy().tolist() == [[300, 0], [900, 2]]


def test_a_run_records_trips_their_coupled_loads_and_lasting_faults(small, run):
    faults = [
        {"kind": "outlier", "channels": "gas/*", "probability": 0.2},
        {"kind": "bias", "channels": "gas/node/a/pressure", "size": "2%", "start": "5min"},
        {"kind": "drift", "channels": "gas/node/c/pressure", "size": 0.1, "per": "10min"},
    ]
    trip = event("generator-trip", "power/generator/33", end="20min", name="the turbine")
    keys = small(duration="30min", estimators=[], fault=faults[1:] + faults[:1], event=[trip])
    results = run(keys | {"link": [{"delay": "1s"}]})
    bar = results.truth.query("time == 300 and channel == 'gas/node/a/pressure'")["value"].item()
    found = results.incidents.fillna({"size": 0})
    assert found[["time", "kind", "element", "size", "origin"]].to_numpy().tolist() == [
        [0, "drift", "gas/node/c/pressure", pytest.approx(0.6), "fault"],
        [300, "bias", "gas/node/a/pressure", pytest.approx(0.02 * bar, rel=0.03), "fault"],
        [600, "generator-trip", "power/bus/33", 1, "event"],
        [600, "load-step", "gas/node/b", 0, "plant"],
        [1200, "generator-trip", "power/bus/33", -1, "ending"],
        [1200, "load-step", "gas/node/b", 0, "plant"],
    ]
    assert found["cause"].tolist()[:3] == ["fault[2]", "fault[1]", "event[1] the turbine"]


def test_every_kind_of_a_scenario_is_known_and_has_words():
    for union, known in (schema.Event, EVENT_KINDS), (schema.Fault, FAULT_KINDS):
        tables = get_args(get_args(union)[0])
        assert {get_args(each.model_fields["kind"].annotation)[0] for each in tables} <= set(known)
    assert set(SENTENCES) == set(KINDS)
