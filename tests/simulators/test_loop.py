"""A turbine whose output falls with its gas pressure ties the two networks into a loop."""

import pytest

from twin.plants.system import frames
from twin.scenario.study import Study

FULL_BAR = 70
OUTPUT, PRESSURE, DRAW = "power/generator/33/p", "gas/node/b/pressure", "gas/node/b/load"


@pytest.fixture
def loop(small):
    def keys(full_pressure=FULL_BAR, profile="constant", **changes):
        turbine = {"kind": "gas-turbine", "bus": 33, "gas_node": "b", "mj_per_kg": 20}
        demand = {"profile": profile} | ({"spread": 0} if profile == "constant" else {})
        limit = {"full_pressure": full_pressure} if full_pressure else {}
        base = small(duration="30min", history="0s", estimators=[], coupling=[turbine | limit])
        return base | {name: base[name] | demand for name in ("power", "gas")} | changes

    return keys


def wide(results):
    return results.truth.pivot(index="time", columns="channel", values="value")


@pytest.mark.parametrize("load_mw", ["nothing", 900])
def test_step_zero_is_the_steady_state_with_the_limit_active(loop, actor, run, load_mw):
    driver = [actor(("actor.out", "power/load/4/p"), script={"0": load_mw})]
    limited = wide(run(loop(simulator=driver, truth="matched")))
    free = wide(run(loop(None, simulator=driver, truth="matched")))
    first = limited.loc[0]
    assert first[PRESSURE] < 0.9 * FULL_BAR
    assert first[OUTPUT] == pytest.approx(free[OUTPUT][0] * first[PRESSURE] / FULL_BAR, rel=1e-7)
    assert first[DRAW] == pytest.approx(first[OUTPUT] / 20)
    for channel in OUTPUT, PRESSURE:
        assert limited[channel].tolist() == pytest.approx([first[channel]] * 6, rel=1e-7)


def test_mosaik_gives_what_stepping_without_it_gives(loop, run):
    keys = loop(profile="daily")
    study, truth = Study(keys), wide(run(keys))
    span, steps_s = study.run_span, {name: study.step_s(name) for name in study.sites}
    direct = dict(frames(study.plants(span), steps_s, study.at_rest(span), span, [300]))
    assert len(direct) == truth[OUTPUT].nunique() == 6
    for time_s, frame in direct.items():
        assert truth.loc[time_s].to_dict() == frame
