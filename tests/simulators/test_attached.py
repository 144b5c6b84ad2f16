"""Outside simulators in a scenario file."""

import json
import math
import shutil
from pathlib import Path

import pytest

import twin
from twin import InputError, RunError
from twin.scenario.study import Study


def series(table, channel):
    return table[table.channel == channel].set_index("time").value


def shifted(source, target, **more):
    return {"from": source, "to": target, "time_shifted": True, **more}


def test_set_loads_add_up_and_go_back_to_the_profile_when_released(ring, actor, run):
    tables = [
        actor(
            ("actor.out", "gas.load"), script={"0": {}, "600": {"gas/node/a/load": 5}, "1200": {}}
        ),
        actor(
            ("other.arm.out", "gas/node/a/load"), name="other", script={"900": 2, "1200": "nothing"}
        ),
    ]
    free, driven = (
        series(run(ring(simulator=each)).truth, "gas/node/a/load") for each in ([], tables)
    )
    assert driven.loc[600:1140].tolist() == pytest.approx([5] * 5 + [7] * 5)
    rest = driven.index[(driven.index < 600) | (driven.index >= 1200)]
    assert driven[rest].tolist() == pytest.approx(free[rest].tolist())


@pytest.mark.parametrize("link", [[], [{"delay": "1s"}]])
def test_a_changed_period_holds_until_released_and_every_sample_has_a_truth(ring, actor, run, link):
    script = {"0": {}, "300": {"gas/node/a/*": 100}, "900": {}}
    table = actor(shifted("actor.out", "sensors.period"), script=script)
    results = run(ring(simulator=[table], link=link, estimators=["kf"], history="6h"))
    times = series(results.measurements, "gas/node/a/pressure").index
    assert times.tolist() == [0, 300, 600, 700, 800, 900, 1200, 1500]
    assert len(series(results.measurements, "gas/node/b/pressure")) == 6
    truth = series(results.truth, "gas/node/a/pressure")
    assert truth.index.is_unique
    assert truth[700] == truth[660]
    assert results.run["estimators"]["kf"]["failed"] is None
    # Over a link, the last four arrive after the last estimate.
    assert results.run["estimators"]["kf"]["samples"]["used"] == 26 - 4 * len(link)


def test_a_listener_hears_truth_readings_and_estimates_in_its_own_time_unit(
    ring, actor, run, tmp_path
):
    channel = "gas/node/b/pressure"
    table = actor(
        (channel, "actor.a"),
        (f"sensors.{channel}", "actor.b"),
        shifted(f"wls.{channel}", "actor.c", initial=-1),
        diary=str(tmp_path / "diary.json"),
        every=5,
    )
    results = run(ring(simulator=[table | {"time_resolution": "1min"}], estimators=["wls"]))
    heard = json.loads((tmp_path / "diary.json").read_text())
    assert [(each["time"], each["resolution"]) for each in heard] == [(5 * n, 60) for n in range(6)]
    assert [each["a"] for each in heard] == series(results.truth, channel).iloc[::5].tolist()
    assert [each["b"] for each in heard] == series(results.measurements, channel).tolist()
    assert [each["c"] for each in heard] == [-1, *series(results.estimates, channel).iloc[:-1]]


def test_a_simulator_that_waits_for_events_gets_each_one_from_another_process(
    ring, actor, run, tmp_path, children
):
    echo = actor(("actor.out", "echo.a"), name="echo", diary=str(tmp_path / "diary.json"))
    echo["python"] = echo["python"].replace(":Actor", ":Echo")
    run(ring(simulator=[actor(remote=True, every=450, script={"0": 1, "900": 2}), echo]))
    heard = json.loads((tmp_path / "diary.json").read_text())
    assert [(each["time"], each["a"]) for each in heard] == [(0, 1), (450, 1), (900, 2), (1350, 2)]


def test_paths_are_relative_to_the_scenario_file(ring, run, tmp_path, children):
    shutil.copy(Path(__file__).with_name("outsiders.py"), tmp_path / "mine.py")
    (tmp_path / "study.toml").write_text(
        '[[simulator]]\nname = "here"\npython = "mine.py:Actor"\nmodel = "Actor"\n'
        'params = { diary = "./here.json" }\n'
        '[[simulator]]\nname = "there"\ncmd = "%(python)s mine.py %(addr)s"\nmodel = "Actor"\n'
        'params = { diary = "there.json" }\n'
    )
    results = run(tmp_path / "study.toml", set=ring() | {"simulator[1].params.every": 900})
    assert len(json.loads((tmp_path / "here.json").read_text())) == 2
    assert len(json.loads((tmp_path / "there.json").read_text())) == 6
    assert str(tmp_path / "mine.py") in results.run["inputs"]
    again = Study(results.run["scenario"])
    assert again.resolved() == results.run["scenario"]


def test_every_mistake_in_the_tables_is_reported_at_once_and_no_code_runs(ring, actor, tmp_path):
    (tmp_path / "trap.py").write_text("raise SystemExit('imported')")
    tables = [
        actor(
            {"from": 3, "to": "gas.load"},
            ("actor.out", "gas.laod"),
            ("actor.out", "gas/node/z/load"),
            ("wsl.rmse", "power/load/3/p"),
            ("wls.tracking_error", "actor.a"),
            ("actor.out", "sensors.period"),
            {"from": "gas.log", "to": "actor.b", "initial": 1},
        ),
        {"name": "gas", "python": "no_such_module:Thing", "model": "M", "timeot": "1s"},
        {"name": "a", "cmd": "no-such-program %(addr)s", "connect": "nowhere", "model": "M"},
        {"name": "b", "cmd": "%(python)s", "model": "M", "params": {"x": math.nan}},
        {"name": "c", "python": f"{tmp_path}/trap.py:Trap", "model": "M"},
    ]
    with pytest.raises(InputError) as caught:
        Study(ring(simulator=tables, estimators=["wls"], real_time=0))
    found = dict(each.removeprefix("scenario: ").split(": ", 1) for each in caught.value.problems)
    expected = {
        "real_time": "greater than 0",
        "simulator[1].connections[1].from": "must be a string",
        "simulator[1].connections[2].to": 'did you mean "load"?',
        "simulator[1].connections[3].to": 'gas has no input "gas/node/z/load"',
        "simulator[1].connections[4].from": 'did you mean "wls"?',
        "simulator[1].connections[4].to": "needs a [power] network",
        "simulator[1].connections[6]": "closes a loop; add time_shifted = true",
        "simulator[1].connections[7].from": 'gas has no output "log"',
        "simulator[1].connections[7].initial": "only with time_shifted",
        "simulator[2].name": "is taken",
        "simulator[2].python": 'no module "no_such_module"',
        "simulator[2].timeot": 'did you mean "timeout"?',
        "simulator[3]": "exactly one of",
        "simulator[3].cmd": "not a program",
        "simulator[3].connect": "not an address",
        "simulator[4].cmd": "has no %(addr)s",
        "simulator[4].params": "finite numbers",
    }
    assert found.keys() == expected.keys()
    assert {place: text for place, text in found.items() if expected[place] not in text} == {}


def test_wrong_models_and_attributes_are_reported_at_once_before_any_folder_is_made(
    ring, actor, tmp_path, children
):
    tables = [
        actor(("actor.uot", "gas.load"), ("actor.leg.out", "gas.load"), remote=True),
        actor(name="second") | {"model": "Actr"},
        actor(name="third") | {"model_params": {"sise": 1}},
    ]
    with pytest.raises(InputError) as caught:
        twin.run(ring(simulator=tables), out=tmp_path / "out")
    assert [each.removeprefix("scenario: simulator") for each in caught.value.problems] == [
        '[2].model: second has no model "Actr"; did you mean "Actor"?',
        '[3].model_params.sise: unknown key; did you mean "size"?',
        '[1].connections[1].from: Actor of actor has no output "uot"; did you mean "out"?',
        '[1].connections[2].from: actor has no entity "leg"; choose from arm',
    ]
    assert not (tmp_path / "out").exists()


@pytest.mark.parametrize(
    ("target", "value", "message"),
    [
        ("gas.load", 3, "sent 3; send a table"),
        ("gas.load", {"gas/node/in/load": 1}, 'sent "gas/node/in/load", which cannot be set'),
        ("gas/node/a/load", "high", "sent 'high' for"),
        ("sensors.period", {"power/*": 60}, "which matches no measured channel"),
        ("sensors.period", {"gas/*": -5}, "send a positive multiple"),
    ],
)
def test_a_senseless_value_ends_the_run_and_names_its_sender(
    ring, actor, run, target, value, message
):
    with pytest.raises(RunError, match=f"actor.0 .*{message.removeprefix('sent ')}"):
        run(ring(simulator=[actor(("actor.out", target), script={"600": value})]))
