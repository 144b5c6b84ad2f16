import numpy as np
import pandas as pd
import pytest
import tomli_w

import twin
from twin import InputError
from twin.pipeline.history import prepare
from twin.recordings.hold_out import groups_of, without
from twin.results.report.recording import Recording
from twin.results.scores.metrics import compute_metrics
from twin.results.scores.summary import remarks
from twin.results.scoring import metrics_only, score, unscored
from twin.results.store.folder import write_json
from twin.scenario.study import Study

GAS = {
    "duration": "2h",
    "history": "5h",
    "estimators": ["wls", "ekf"],
    "gas": {"network": "gas5"},
    "sensor": [{"kind": "pressure"}, {"kind": "flow"}],
}
GRID = {
    "duration": "20min",
    "history": "0s",
    "estimators": ["wls"],
    "power": {"network": "ieee39", "step": "5min"},
    "sensor": [
        {"kind": "scada", "accuracy_class": 0.5},
        {"kind": "pmu", "at": [4], "branches": [], "injection": False, "sigma": "0.1%"},
    ],
}
P2, P3 = "gas/node/2/pressure", "gas/node/3/pressure"


@pytest.fixture(scope="module")
def wide(tmp_path_factory):
    with unscored():
        keys = GAS | {"duration": "7h", "estimators": []}
        samples = twin.run(keys, out=tmp_path_factory.mktemp("recorded")).measurements
    table = samples.pivot(index="time", columns="channel", values="value")
    return table.set_axis(pd.Timestamp("2024-03-14") + pd.to_timedelta(table.index, unit="s"))


@pytest.fixture
def replay(tmp_path_factory):
    def replayed(table, scenario=GAS, **options):
        folder = tmp_path_factory.mktemp("replay")
        table.to_csv(folder / "export.csv")
        with metrics_only():
            return twin.replay(scenario, folder / "export.csv", out=folder / "out", **options)

    return replayed


def test_held_out_values_change_no_estimate_even_with_a_warm_cache(
    wide, replay, tmp_path, monkeypatch
):
    seen = replay(wide)  # leaves in the cache what was learnt with the sensor
    hidden = replay(wide, hold_out=[P3])
    monkeypatch.setenv("TWIN_CACHE", str(tmp_path))
    spoilt = replay(wide.assign(**{P3: 3 * wide[P3].to_numpy()[::-1]}), hold_out=[P3])
    for table in "estimates", "innovations", "steps":
        pd.testing.assert_frame_equal(
            getattr(hidden, table), getattr(spoilt, table), check_exact=True
        )
    assert not hidden.estimates.equals(seen.estimates)
    assert P3 not in set(hidden.innovations["channel"])
    assert (spoilt.held_out_scores["rmse"] > 100 * hidden.held_out_scores["rmse"]).all()
    assert seen.held_out.empty
    assert seen.held_out_scores.empty


def test_a_simulated_history_is_that_of_a_scenario_without_the_sensor():
    study = Study(GAS | {"history": "1h"})
    hidden, whole = (
        prepare(each)[0] for each in (without(study, groups_of(study, [P3], None)[0]), study)
    )
    view, others = hidden.networks["gas"], np.array(study.measured) != P3
    assert P3 not in [view.model.channels[row] for row in view.measured]
    np.testing.assert_array_equal(
        view.history.value, whole.networks["gas"].history.value[:, others]
    )
    assert hidden.key != whole.key


def test_scores_are_those_of_the_readings_and_the_estimates(wide, replay):
    results = replay(wide, hold_out="gas/node/3/pr*")
    both = results.estimates.merge(results.measurements, on=["time", "channel"])
    assert list(results.held_out_scores["estimator"]) == GAS["estimators"]
    for row in results.held_out_scores.itertuples():
        own = both[(both["estimator"] == row.estimator) & (both["channel"] == P3)]
        error = own["value_x"] - own["value_y"]
        assert row.samples == len(own) == 24
        assert row.rmse == pytest.approx(np.sqrt(np.mean(error**2)))
        assert row.bias == pytest.approx(error.mean())
        assert row.scatter == pytest.approx(error.std(ddof=0))
        assert row.coverage == np.mean(abs(error) <= 1.96 * np.hypot(own["std"], own["sigma"]))
    assert results.ranking.name == "held_out_rmse"
    assert (
        results.ranking.index[0] == results.held_out_scores.set_index("estimator")["rmse"].idxmin()
    )
    assert list(results.run["estimators"]["wls"]["samples"]) == ["used"]


def test_each_turn_scores_as_that_hold_out_alone_and_the_state_uses_all_sensors(wide, replay):
    turns = replay(wide, hold_out=[P2, P3], hold_out_each="channel")
    alone = replay(wide, hold_out=[P3])
    scores = twin.load(turns.folder).held_out_scores
    assert list(scores["group"]) == [P2, P2, P3, P3]
    pd.testing.assert_frame_equal(
        scores[2:].drop(columns="group").reset_index(drop=True),
        alone.held_out_scores.drop(columns="group"),
    )
    assert {P2, P3} <= set(turns.innovations["channel"])
    assert not list(turns.folder.glob(".*"))


def test_parts_whose_sigma_would_give_a_reading_away_are_held_out_with_it():
    study = Study(GRID)
    (group,) = groups_of(study, ["power/bus/4/v_re", "power/bus/9/p"], None)
    assert {name.removeprefix("power/bus/") for name in group.channels} == {
        "4/v_re",
        "4/v_im",
        "9/p",
        "9/q",
    }
    assert "power/bus/4/v_im, power/bus/9/q" in study.notes[-1]
    assert len(groups_of(study, ["power/bus/4/v_??"], "channel")) == 1
    devices = groups_of(study, [], "device")
    assert len(devices) == 40
    assert sorted(name for each in devices for name in each.channels) == sorted(study.measured)


def test_without_its_only_phasor_a_grid_is_estimated_against_the_slack(run, tmp_path):
    with unscored():
        truth = run(GRID | {"estimators": []})
    with metrics_only():
        results = twin.replay(GRID, truth.folder, out=tmp_path, hold_out=["*/v_re"])
    assert results.held_out_scores["rmse"].max() < 0.01
    assert results.held_out_scores["std"].max() < 0.01


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"hold_out": ["gas/node/3/presure"]}, f'matches no measured channel.*"{P3}"'),
        ({"hold_out": [P3, ""]}, '"" matches no measured channel'),
        ({"hold_out": ["gas/*"]}, "leaves nothing to estimate from"),
        ({"hold_out": ["*", P3], "hold_out_each": "pattern"}, "leaves nothing to estimate from"),
        ({"hold_out": [3]}, "give patterns as text"),
        ({"hold_out_each": "devices"}, 'did you mean "device"'),
        ({"hold_out_each": "pattern"}, "no pattern to take in turn"),
    ],
)
def test_a_bad_hold_out_is_refused_before_anything_is_written(options, message, tmp_path):
    with pytest.raises(InputError, match=message):
        twin.replay(GAS, tmp_path / "export.csv", out=tmp_path / "out", **options)
    assert not (tmp_path / "out").exists()


class Spy:
    """Gives the nominal state, and notes every number that it is handed."""

    seen = set()  # noqa: RUF012

    def __init__(self, setup):
        self.view = view = setup.networks["gas"]
        Spy.seen |= {*view.history.value.ravel(), *view.history.reference.ravel()}

    def step(self, time_s, readings):
        Spy.seen |= set(readings["gas"].value)
        model = self.view.model
        value = model.observe(self.view.typical_state[:, None], np.arange(len(model.channels)))
        return {"gas": twin.Estimate(value[:, 0])}


def test_an_estimator_of_ones_own_is_handed_no_held_out_reading(wide, replay):
    names = [f"{__name__}:Spy", "wls"]
    results = replay(wide.round(6), hold_out=[P3], estimators=names)
    assert Spy.seen.isdisjoint(wide[P3].round(6))
    assert Spy.seen.issuperset(wide[P2].round(6))
    assert list(results.ranking.index) == names[::-1]


def test_the_command_prints_the_state_first_and_names_its_options(wide, command, tmp_path):
    (tmp_path / "study.toml").write_text(tomli_w.dumps(GAS | {"estimators": ["wls"]}))
    wide.to_csv(tmp_path / "export.csv")
    words = ("replay", "study.toml", "export.csv", "--out", "out", "--hold-out")
    status, _, message = command(*words, "*")
    assert status == 2
    assert "--hold-out: " in message
    assert "--hold-out-each channel" in message
    status, shown, _ = command(*words, P3, "--hold-out-each", "device")
    assert status == 0
    titles = ("State at 2024-03-14 06:55", "Suspect sensors", "How far to trust", "Rank")
    assert sorted(titles, key=shown.index) == list(titles)
    assert max(map(len, shown.partition("note:")[0].splitlines())) <= 80
    table = pd.read_csv(tmp_path / "out" / "held_out.csv")
    pd.testing.assert_frame_equal(table, twin.load(tmp_path / "out").held_out_scores)


class Needy(Spy):
    """Cannot do without one sensor."""

    def __init__(self, setup, error="ValueError"):
        super().__init__(setup)
        if P3 not in [self.view.model.channels[row] for row in self.view.measured]:
            raise {"ValueError": ValueError, "KeyboardInterrupt": KeyboardInterrupt}[error]("no P3")


def test_an_estimator_that_fails_in_one_turn_is_not_ranked(wide, replay):
    names = [f"{__name__}:Needy", "wls"]
    results = replay(wide, hold_out=[P2, P3], hold_out_each="channel", estimators=names)
    assert list(results.ranking.index) == ["wls"]
    (error,) = [text for level, text in remarks(results.run, results.metrics) if level == "error"]
    assert f"is not ranked: without {P3} it failed" in error


def test_the_turns_before_an_interruption_can_be_reported(wide, tmp_path):
    wide.to_csv(tmp_path / "export.csv")
    options = {"use": f"{__name__}:Needy", "error": "KeyboardInterrupt"}
    keys, out = GAS | {"estimators": ["needy"], "estimator": {"needy": options}}, tmp_path / "out"
    with pytest.raises(KeyboardInterrupt):
        twin.replay(
            keys, tmp_path / "export.csv", out=out, hold_out=[P2, P3], hold_out_each="channel"
        )
    results = score(out)
    assert list(results.held_out_scores["channel"]) == [P2]
    assert "only 1 of 2 turns" in (out / "report.html").read_text("utf-8")


def test_a_replay_of_an_earlier_release_gets_the_state_and_the_suspects(wide, replay):
    results = replay(wide, estimators=["wls"])
    del results.run["sampling"]
    write_json(results.folder / "run.json", results.run)
    assert compute_metrics(results.folder)["recording"] == results.metrics["recording"]


def test_the_last_phasor_is_not_held_out_where_angles_count_from_a_clock():
    study = Study(GRID | {"estimation": {"common_angle": True}})
    with pytest.raises(InputError, match="no phasor is left"):
        groups_of(study, ["*/v_re"], None)
    assert "pmu/4" not in [group.name for group in groups_of(study, [], "device")]
    assert study.notes[-1].startswith("pmu/4 is not held out")


def test_a_held_out_phasor_does_not_turn_the_frames_of_the_others(tmp_path):
    sensor = {"kind": "pmu", "at": [2, 4], "branches": [], "injection": False, "period": "1s"}
    keys = GRID | {"sensor": [sensor], "estimation": {"common_angle": True}}
    keys["power"] = {"network": "ieee39", "step": "1s"}
    times_s, used = np.arange(0, 3, 0.1), []
    for number, speed in enumerate([0.3, -2.0]):
        phasors = {2: np.exp(1j * speed * times_s), 4: np.exp(0.3j * times_s)}
        table = {f"power/bus/{bus}/v_re": each.real for bus, each in phasors.items()}
        table |= {f"power/bus/{bus}/v_im": each.imag for bus, each in phasors.items()}
        pd.DataFrame({"time": times_s} | table).to_csv(tmp_path / "pmu.csv", index=False)
        with unscored():
            out = tmp_path / str(number)
            results = twin.replay(keys, tmp_path / "pmu.csv", out=out, hold_out=["*/2/*"])
        used.append(results.estimates)
    assert len(used[0])
    pd.testing.assert_frame_equal(*used, check_exact=True)


def test_a_tag_is_held_out_by_its_name_and_a_silent_one_takes_no_turn(wide, replay, tmp_path):
    tags = {f"PT-{node}.PV": f"gas/node/{node}/pressure" for node in range(2, 6)}
    rows = [f"{tag},{channel},bar" for tag, channel in tags.items()]
    (tmp_path / "tags.csv").write_text("\n".join(["tag,channel,unit", *rows]))
    keys = {key: GAS[key] for key in ("history", "gas")} | {"estimators": ["wls"]}
    keys["recording"] = {"tags": str(tmp_path / "tags.csv")}
    export = pd.DataFrame({tag: wide[channel] for tag, channel in list(tags.items())[:3]})
    results = replay(export, keys, hold_out=["pt-3*", "PT-5.PV"], hold_out_each="channel")
    assert list(results.held_out_scores["channel"]) == [P3]
    assert "failed" not in results.run["hold_out"]["turns"][1]
    assert Recording(results.run, results.metrics).named(P3) == f"PT-3.PV, {P3}"
    with pytest.raises(InputError, match=r'and no tag; did you mean "PT-3\.PV"'):
        replay(export, keys, hold_out=["PT3.PV"])
