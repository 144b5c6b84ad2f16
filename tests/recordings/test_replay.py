import numpy as np
import pandas as pd
import pytest

import twin
from twin.scenario.study import Study

GAS = {
    "duration": "3h",
    "history": "5h",
    "estimators": ["wls", "kf"],
    "gas": {"network": "gas5"},
    "sensor": [{"kind": "pressure"}, {"kind": "flow", "period": "10min"}],
}
LINKED = GAS | {
    "link": [{"delay": "4min", "jitter": "4min", "loss": 0.1}],
    "estimation": {"wait": "5min", "lag": "5min"},
    "fault": [{"kind": "outlier", "channels": "gas/node/3/*"}],
}
START = pd.Timestamp("2024-03-14 06:00")
P2, P3 = "gas/node/2/pressure", "gas/node/3/pressure"


@pytest.fixture(scope="module")
def recorded(tmp_path_factory):
    keys = GAS | {"duration": "8h", "estimators": []}
    return twin.run(keys, out=tmp_path_factory.mktemp("recorded"))


def dated(samples):
    return samples.assign(time=START + pd.to_timedelta(samples["time"], unit="s"))


def in_order(table):
    return table.sort_values(["estimator", "time", "channel"], ignore_index=True)


@pytest.mark.parametrize("scenario", [GAS, LINKED], ids=["direct", "late samples"])
def test_replaying_a_runs_measurements_gives_its_estimates(scenario, run, tmp_path):
    first = run(scenario)
    again = twin.replay(scenario, first.folder / "measurements.parquet", out=tmp_path)
    pd.testing.assert_frame_equal(
        in_order(again.estimates), in_order(first.estimates), check_exact=True
    )
    assert again.metrics["delivery"] == first.metrics["delivery"]
    assert (scenario is GAS) != all(first.metrics["delivery"].values())
    assert again.run["replay"]["history"] == "simulated"
    assert again.truth.empty


def test_a_dated_recording_trains_on_its_start_and_tracks_the_hidden_truth(recorded, tmp_path):
    wide = dated(recorded.measurements).pivot(index="time", columns="channel", values="value")
    wide.to_excel(tmp_path / "wide.xlsx")
    replay = twin.replay(GAS, tmp_path / "wide.xlsx", out=tmp_path / "out")
    assert replay.run["replay"]["history"] == "recorded"
    assert replay.run["replay"]["start"] == "2024-03-14T11:00:00"
    truth = recorded.truth.assign(time=recorded.truth["time"] - 5 * 3600)

    def error(table):
        both = table.query("channel == @P3").merge(truth, on=["time", "channel"])
        return np.std(both["value_x"] - both["value_y"])

    assert error(replay.estimates.query("estimator == 'kf'")) < error(replay.measurements) / 3
    kf = replay.estimates.query("estimator == 'kf' and time > 0").merge(
        replay.measurements, on=["time", "channel"]
    )
    missed = (kf["value_y"] - kf["predicted"])[kf["channel"].str.endswith("pressure")]
    scores = replay.scores.xs("pressure", level="quantity")["innovation_rms"]
    assert scores["kf"] == pytest.approx(np.sqrt((missed**2).mean()))
    assert scores["wls"] > 0


def test_later_samples_change_no_earlier_estimate(recorded, tmp_path):
    samples, estimates = dated(recorded.measurements)[["time", "channel", "value"]], []
    for factor in 1.0, 1.02:
        later = samples["time"] >= START + pd.Timedelta("7h")
        changed = samples.assign(value=samples["value"] * np.where(later, factor, 1))
        changed.to_parquet(path := tmp_path / f"{factor}.parquet")
        replay = twin.replay(GAS, path, estimators=["kf"], out=tmp_path / str(factor))
        estimates.append(replay.estimates.query("time < 7200"))
    pd.testing.assert_frame_equal(*estimates, check_exact=True)


def test_without_sigma_the_sensors_state_the_runs_own(recorded, aligned):
    samples = recorded.measurements
    found = aligned(GAS, samples[["time", "channel", "value"]].to_csv(index=False))
    both = found.samples.merge(samples, on=["time", "channel"])
    assert len(both) == len(samples)
    assert both["sigma_x"].to_numpy() == pytest.approx(both["sigma_y"].to_numpy(), rel=1e-12)


def test_stray_stamps_repeats_gaps_and_unknown_channels_are_counted(aligned):
    rows = [
        f"14.03.2024 06:00:02;{P2};29,91",
        f"14.03.2024 06:00:02;{P2};29,91",
        f"14.03.2024 06:04:58; {P2.upper()} ;29,92",
        f"14.03.2024 06:07:30;{P2};29,93",
        f"14.03.2024 06:15:00;{P2};29,94",
        "14.03.2024 06:15:00;valve 7;OPEN",
    ]
    found = aligned(GAS, "\n".join(["Export", "Zeit;Tag;Wert", *rows]))
    own = found.samples.query("channel == @P2")
    assert own["time"].tolist() == [0, 300, 600, 900]
    assert own["value"].fillna(0).tolist() == [29.91, 29.92, 29.93, 29.94]
    assert found.start == START
    assert found.counts["repeated, and used once"] == 1
    assert found.counts["moved to the nearest sampling time"] == 3
    assert "valve 7" in " ".join(found.warnings)


def test_time_zero_falls_on_a_sample_of_the_slowest_sensors(aligned):
    rows = [f"2024-03-14 06:{m:02},29.9,{'' if m % 10 == 2 else 1.7}" for m in range(2, 60, 5)]
    found = aligned(GAS, "\n".join([f"time,{P2},gas/node/2/load", *rows]), "20min")
    assert found.start == START + pd.Timedelta("17min")
    assert found.samples["value"].count() == 18


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("time,pressure 2\n0,30\n", 'but has "pressure 2"'),
        (f"time,{P2} (kW)\n0,3000\n", "is a unit of power"),
        (f"time,{P2}\n0,30\n300,3O\n", f"line 3, column {P2}"),
        (f"time,{P2}\n0,30\n0,31\n", "line 2 and line 3"),
        (f"time,{P2}\n2024-03-14 06:00,30\n2024-03-14 06:05,30\n", "nothing after the history"),
        (f"time,{P2}\n2024-03-14 06:00,30\n2042-03-14 06:05,30\n", "stray"),
        (f"time,channel,quality\n0,{P2},192\n", 'no column "value"'),
    ],
)
def test_a_bad_recording_is_refused_with_its_cause_and_writes_nothing(tmp_path, text, message):
    (tmp_path / "m.csv").write_text(text)
    with pytest.raises(twin.InputError, match=f"m.csv.*{message}"):
        twin.replay(GAS, tmp_path / "m.csv", out=tmp_path / "out")
    assert not (tmp_path / "out").exists()


def test_a_replay_never_overwrites_the_run_that_it_reads(recorded):
    with pytest.raises(twin.InputError, match="is replayed"):
        twin.replay(GAS, recorded.folder, out=recorded.folder, overwrite=True)


def test_a_replayed_study_is_made_without_the_yardstick():
    keys = GAS | {"estimators": ["wls", "bound"]}
    study = Study(keys, replayed=True)
    assert list(study.estimators) == study.resolved()["estimators"] == ["wls"]
    assert "bound is left out, as it needs the truth" in study.notes
