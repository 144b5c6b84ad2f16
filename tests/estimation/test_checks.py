"""No estimator fails in silence."""

import re
import shutil
from pathlib import Path

import numpy as np
import pandas as pd
import pytest

import twin
from twin.estimation import checks
from twin.estimation.checks import Checks, is_failure
from twin.estimation.protocol import NOT_CONVERGED
from twin.pipeline.history import prepare
from twin.results.scores.ranking import overall, to_lowest
from twin.results.scores.summary import remarks
from twin.results.scoring import score
from twin.scenario.study import Study

ROOT = Path(__file__).parents[2]
CHANNELS = ["power/bus/1/v_re", "power/bus/1/v_im", "power/bus/1/v_angle"]
CHANNELS += ["gas/node/1/pressure", "heat/node/1/t_supply"]
SOUND = np.array([1.0, 0.1, 179.9, 40.0, 90.0])
READINGS = twin.Readings(np.arange(5), SOUND * [1, 1, -1, 1, 1], np.full(5, 0.1))
FIXED = {"noise": 1.0, "alpha": 1.0, "beta": 0.05, "model_noise": 1e-5}


@pytest.fixture
def pipe(tmp_path):
    (tmp_path / "n.csv").write_text("id,kind,load_kg_s,pressure_bar\nS,source,,50\nA,sink,20,\n")
    (tmp_path / "p.csv").write_text("id,from,to,length_km,diameter_m,friction\n1,S,A,40,0.5,0.01\n")
    gas = {"network": str(tmp_path / "n.csv"), "pipes": str(tmp_path / "p.csv"), "step": "5min"}
    sensors = [{"kind": "pressure"}, {"kind": "flow"}]
    return {"duration": "1h", "history": "0s", "gas": gas, "sensor": sensors}


def errors(results, ending):
    both = results.estimates.merge(results.truth, on=["time", "channel"], suffixes=("", "_true"))
    both = both[both.channel.str.endswith(ending)]
    return both.assign(error=(both.value - both.value_true).abs())


@pytest.mark.parametrize(("row", "value"), [(0, 2.5), (3, -14.0), (4, 400.0)])
def test_a_value_beyond_physics_is_an_event(row, value):
    estimate = twin.Estimate(np.where(np.arange(5) == row, value, SOUND))
    assert Checks("all", CHANNELS).failures(twin.Estimate(SOUND), READINGS) == []
    found = Checks("all", CHANNELS).failures(estimate, READINGS)
    assert [checks.NOT_PHYSICAL in found[0], found[1]] == [True, checks.MISFIT]


def test_flags_excuse_a_misfit_but_not_for_most_readings_or_for_long():
    def failures(checker, flagged):
        flagged = np.arange(5) >= 5 - flagged
        return checker.failures(twin.Estimate(SOUND + 5 * flagged, flagged=flagged), READINGS)

    checker = Checks("all", CHANNELS)
    assert [failures(checker, 2) for _ in range(12)] == [[]] * 11 + [[checks.LONG_REJECTED]]
    assert checks.MOST_REJECTED in failures(Checks("all", CHANNELS), 4)


@pytest.mark.parametrize(
    ("fields", "cause"),
    [
        ({"value": SOUND * 1e160}, "estimate of all has diverged"),
        ({"predicted": SOUND * np.inf}, "prediction of all has diverged"),
        ({"std": -SOUND}, "std for all is negative"),
        ({"nis": -1.0}, "nis for all is negative"),
    ],
)
def test_an_estimate_that_cannot_be_scored_is_refused(fields, cause):
    with pytest.raises(ValueError, match=cause):
        Checks("all", CHANNELS).failures(twin.Estimate(SOUND)._replace(**fields), READINGS)


def test_an_error_whose_square_overflows_ranks_last_in_stored_results(tmp_path):
    folder = Path(shutil.copytree(ROOT / "tests/formats/1/results", tmp_path / "copy"))
    table = pd.read_parquet(folder / "estimates.parquet")
    table.loc[(table.estimator == "tough") & (table.time > 0), "value"] = 1e160
    table.to_parquet(folder / "estimates.parquet")
    results = score(folder)
    assert results.scores.rmse["tough", "pressure"] > 1e99
    assert list(overall(to_lowest(results.metrics))) == ["wls", "tough"]


def test_a_failed_check_is_a_warning_with_its_times_at_the_top_of_the_report(pipe, run):
    wrong = {"kind": "scale", "channels": "*/A/load", "size": 20, "start": "30min", "end": "45min"}
    clean, results = (run(pipe | {"estimators": ["kf"], "fault": each}) for each in ([], [wrong]))
    assert clean.run["estimators"]["kf"]["events"] == {}
    said = [text for level, text in remarks(results.run, results.metrics) if level == "warning"]
    assert any(re.match(r"kf: gas: the estimate does not fit .*×, from 30min to", s) for s in said)
    assert "Failed checks" in (results.folder / "report.html").read_text(encoding="utf-8")


def test_only_a_check_s_own_text_is_a_failure():
    assert is_failure("power@h5: diverged and restarted")
    assert is_failure("gas: a pressure is not physical")
    assert not is_failure("power: line diverged-2 opened")


def test_a_run_without_an_estimate_or_without_a_sample_says_so(pipe, run):
    results = run(pipe | {"estimators": ["wls"], "link": [{"loss": 1.0}]})
    assert "wls got no sample in time" in str(remarks(results.run, results.metrics))
    level, text = remarks(results.run | {"estimators": {}}, results.metrics)[0]
    assert (level, text[:20]) == ("error", "wls made no estimate")


def test_least_squares_says_when_it_does_not_fit_or_converge(run, monkeypatch):
    dead = {"kind": "stuck", "channels": "*/v_mag", "value": 0.0, "start": "5min"}
    keys = {"duration": "10min", "history": "0s", "estimators": ["wls"], "fault": [dead]}
    keys |= {"power": {"network": "grid10"}, "sensor": [{"kind": "scada"}]}
    times = run(keys).run["estimators"]["wls"]["event_times"]
    assert times[f"power: {checks.MISFIT}"] == [300, 300]
    monkeypatch.setattr("twin.estimation.static.least_squares.ITERATIONS", 5)
    results = run(keys)
    assert results.run["estimators"]["wls"]["event_times"][f"power: {NOT_CONVERGED}"] == [300, 300]
    found = errors(results, "/v_mag").query("time == 300")
    assert (found.error < found["std"]).all()


def test_sigma_points_keep_the_power_flow_of_a_one_metre_cable(run, tmp_path):
    import pandapower as pp

    net = pp.create_empty_network()
    pp.create_buses(net, 4, 20)
    pp.create_ext_grid(net, 0)
    for start, length_km in enumerate([3, 0.001, 3, 3]):
        pp.create_line_from_parameters(net, start, (start + 1) % 4, length_km, 0.2, 0.12, 250, 0.4)
    pp.create_loads(net, [2, 3], [3, 2], [1, 0.5])
    pp.to_json(net, str(tmp_path / "ring.json"))
    keys = {"duration": "1h", "history": "0s", "estimators": ["ekf", "ukf", "sckf"]}
    keys |= {"power": {"network": str(tmp_path / "ring.json")}, "sensor": [{"kind": "scada"}]}
    assert errors(run(keys), "/p").error.max() < 0.15  # 2% of 5 MW is 0.1


@pytest.mark.parametrize("change", ["a fourfold gas load", "all voltages 2% higher"])
def test_a_robust_filter_gives_way_to_readings_that_agree(pipe, run, change):
    keys = pipe | {
        "event": [{"kind": "load-step", "channels": "gas/node/A", "size": "300%", "start": "1h"}]
    }
    if "voltages" in change:  # in a direction in which they never moved in the history
        keys = {
            "power": {"network": "grid10", "step": "5min"},
            "sensor": [{"kind": "pmu", "sigma": 0.002}],
            "estimation": {"voltage_noise": "learned"},
            "fault": [{"kind": "scale", "channels": "*", "size": 1.02, "start": "1h"}],
        }
    keys |= {"duration": "3h", "history": "6h", "estimators": ["robust-kf"]}
    results = run(keys | {"estimator": {"robust-kf": FIXED}})
    both = results.estimates.merge(results.measurements, on=["time", "channel"]).query("time > 7e3")
    assert (((both.value_x - both.value_y) / both.sigma) ** 2).mean() ** 0.5 < 2


@pytest.mark.parametrize("target", [np.nan, 1e30])
def test_training_refuses_a_loss_that_is_not_a_number(target):
    from twin.estimation.learning import neural

    examples = np.ones((8, 2)), np.full((8, 1), target)
    with pytest.raises(ArithmeticError, match="Training"):
        neural.train(
            lambda: neural.mlp(2, [2], 1), *examples, updates=20, seed=0, description="Training"
        )


def test_the_manual_s_estimator_runs_on_every_kind_of_network(run, tmp_path, monkeypatch):
    page = (ROOT / "docs/own-estimators.md").read_text(encoding="utf-8")
    (tmp_path / "manual.py").write_text(re.search(r"```python\n(.*?)```", page, re.S)[1])
    monkeypatch.chdir(tmp_path)
    keys = {"extends": "power-gas-heat", "duration": "5min", "history": "0s"}
    results = run(keys, estimators=["manual:Nominal"])
    assert results.run["estimators"]["manual:Nominal"]["failed"] is None
    assert results.scores.rmse["manual:Nominal", "temperature"] < 5


def test_every_model_takes_its_rows_as_a_list_or_a_range():
    sensors = [{"kind": "pmu"}, {"kind": "scada", "at": [1], "branches": []}]
    keys = {"extends": "power-gas-heat", "history": "0s", "estimators": [], "sensor": sensors}
    for view in prepare(Study(keys))[0].networks.values():
        model, every = view.model, range(len(view.model.channels))
        state = model.steady(model.nominal_drivers)[0]
        for rows in every, list(every):
            for function, at in (model.jacobian, state), (model.observe, state[:, None]):
                assert np.array_equal(function(at, rows), function(at, np.array(every)))
