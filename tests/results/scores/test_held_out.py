"""Held-out scores, suspects and the state, on tables whose right answers are known."""

import tracemalloc

import numpy as np
import pandas as pd
import pytest

from twin.results.report.recording import Recording
from twin.results.report.state import with_interval
from twin.results.results import Results
from twin.results.scores.aligned import Reader
from twin.results.scores.held_out import held_out_scores
from twin.results.scores.pairs import held_out_pairs
from twin.results.scores.recording import recording_scores
from twin.results.scores.summary import remarks
from twin.results.store import folder as store
from twin.results.store import writer

A, B, C = (f"gas/node/{node}/pressure" for node in "abc")
ANGLE = "power/bus/1/v_angle"


def stored(folder, readings, estimates, held_out=(A,), flags=(), **more):
    """Readings are (times, channel, values, σ), and estimates the same after an estimator."""

    def frame(blocks, *columns):
        parts = [pd.DataFrame(dict(zip(columns, block, strict=True))) for block in blocks]
        return pd.concat(parts).sort_values("time", kind="stable")

    tables = {
        "measurements": frame(readings, "time", "channel", "value", "sigma").eval("arrival = time"),
        "estimates": frame(estimates, "estimator", "time", "channel", "value", "std"),
    }
    if flags:
        tables["innovations"] = frame(flags, "estimator", "time", "channel", "flagged")
        tables["innovations"]["value"] = 1.0
    for name, schema in store.TABLES.items():
        table = writer.TableWriter(folder, name)
        if (rows := tables.get(name)) is not None:
            columns = {column: rows[column].to_numpy() for column in rows}
            table.add(len(rows), **dict.fromkeys(schema.names) | columns)
        table.close()
    names = list(dict.fromkeys(each[0] for each in estimates))
    scenario = {"estimators": names, "estimation": {"wait": "0s"}, "truth": "finer"}
    scenario |= {key: [] for key in ("fault", "event", "link", "concentrator")}
    run = {"format": 1, "finished": True, "lag_s": 0, "estimators": {}, "warnings": [], "notes": []}
    run |= {"scenario": scenario | {"duration": "1h"}, "replay": {"labelled": False}}
    run |= {"sampling": {"longest_period_s": 4, "means_s": {}}}
    run |= {"hold_out": {"channels": list(held_out)}} if held_out else {}
    store.write_json(folder / "run.json", run | more)
    return Results(folder)


def noise(count, seed=0):
    return np.random.default_rng(seed).normal(size=count)


@pytest.mark.parametrize(
    ("error", "std", "sigma", "offset", "coverage", "intervals"),
    [
        (1.0, 1.0, 1.0, 0.0, 0.95, "plausible"),
        (3.0, 1.0, 1.0, 0.0, 0.619, "too narrow"),  # 2Φ(1.96 √(2/10)) − 1
        (1.0, 5.0, 1.0, 0.0, 1.0, "too wide"),
        (1.0, 1.0, 5.0, 0.0, 1.0, "too wide"),
        (0.3, 0.03, 1.0, 0.0, 0.94, "untested"),  # a σ ten times too small, and yet it covers
        (1.0, 1.0, 1.0, 3.0, 0.436, "too narrow"),  # Φ(1.96 − 3/√2)
    ],
)
def test_coverage_is_the_normal_laws_and_a_wide_sigma_is_not_praised(
    tmp_path, error, std, sigma, offset, coverage, intervals
):
    times = np.arange(4000.0)
    results = stored(
        tmp_path,
        [(times, A, 50 + offset + noise(4000), sigma)],
        [("kf", times, A, 50 + error * noise(4000, 1), std)],
    )
    (row,) = results.held_out_scores.itertuples()
    assert row.coverage == pytest.approx(coverage, abs=0.02)
    assert row.intervals == intervals
    assert row.bias == pytest.approx(-offset, abs=0.12)
    assert row.scatter == pytest.approx(np.hypot(error, 1), rel=0.03)
    assert row.rmse == pytest.approx(np.hypot(row.bias, row.scatter))


def test_a_reading_meets_the_estimate_of_its_own_time_or_period(tmp_path, monkeypatch):
    monkeypatch.setattr(writer, "GROUP_ROWS", 50)
    times = np.arange(200.0)
    results = stored(
        tmp_path,
        [(times + 0.25, A, 0.0, 1.0), (times[4::4], B, 0.0, 1.0), (times + 0.5, ANGLE, 180.0, 1.0)],
        [
            *(("kf", times, channel, times, 2 * times) for channel in (A, B)),
            ("kf", times, ANGLE, 179.0 * (-1) ** times, 1.0),
        ],
        held_out=(A, B, ANGLE),
        sampling={"longest_period_s": 4, "means_s": {B: 4}},
    )
    between, means = (results.held_out[results.held_out["channel"] == name] for name in (A, B))
    np.testing.assert_allclose(between["estimate"], times[:-1] + 0.25)
    np.testing.assert_allclose(between["std"], 2 * between["estimate"])
    np.testing.assert_allclose(means["estimate"], times[4::4] - 1.5)
    assert results.held_out_scores.set_index("channel")["rmse"][ANGLE] == 0


def test_an_estimator_cannot_win_by_leaving_readings_out(tmp_path):
    times = np.arange(10.0)
    results = stored(
        tmp_path,
        [(times, A, 50.0, 1.0), (times, B, np.nan, 1.0)],
        [("shy", times, A, np.where(times < 5, 50, np.nan), 1.0), ("kf", times, A, 51.0, np.nan)],
        held_out=(A, B),
    )
    assert list(results.ranking.index) == ["kf"]
    assert results.held_out_scores["coverage"].isna().tolist() == [False, True]
    said = [text for level, text in remarks(results.run, results.metrics) if level == "warning"]
    assert said == [
        "shy is not ranked: it estimated only 5 of 10 held-out readings",
        f"held out, but with no reading and estimate to compare: {B}",
    ]


def test_one_broken_held_out_sensor_does_not_decide_the_ranking(tmp_path):
    times = np.arange(10.0)
    errors = {"rough": (2.0, 2.0), "fine": (0.0, 0.5)}  # the first leans to the broken sensor
    results = stored(
        tmp_path,
        [(times, A, 9999.0, 1.0), (times, B, 50.0, 1.0)],
        [
            (name, times, channel, 50 + error, 1.0)
            for name, own in errors.items()
            for channel, error in zip((A, B), own, strict=True)
        ],
        held_out=(A, B),
    )
    assert results.ranking.to_dict() == pytest.approx({"fine": 1, "rough": 2}, rel=1e-3)


def test_scoring_takes_no_more_memory_for_a_longer_recording(tmp_path, monkeypatch):
    monkeypatch.setattr(writer, "GROUP_ROWS", 2000)
    peaks = []
    for steps in 6000, 36_000:
        (folder := tmp_path / str(steps)).mkdir()
        times = np.arange(float(steps))
        run = stored(folder, [(times, A, 1.0, 1.0)], [("kf", times, A, 2.0, 1.0)]).run
        assert sum(map(len, held_out_pairs(folder, run))) == steps
        tracemalloc.start()
        held_out_scores(folder, run)
        recording_scores(Reader(folder), run)
        peaks.append(tracemalloc.get_traced_memory()[1])
        tracemalloc.stop()
    assert peaks[1] < 1.5 * peaks[0]


def test_suspects_are_the_faulty_sensors_and_the_state_is_not_led_by_them(tmp_path):
    times = np.arange(100.0)
    sound = [f"gas/node/{n}/pressure" for n in range(20)]
    readings = [(times, name, 50 + noise(100, n), 1.0) for n, name in enumerate(sound)]
    readings += [(times, A, 58.0, 1.0), (times, B, np.where(times < 60, 50, np.nan), 1.0)]
    readings += [(times, C, 50 + 99 * (times == 7), 1.0)]  # one outlier is no fault
    names = [*sound, A, B, C]
    estimates = [("robust", times, name, 50.0, 0.3) for name in names]
    # It follows the faulty sensor, which drags a neighbour along.
    estimates += [("plain", times, name, 58.0 if name in (A, C) else 50.0, 0.3) for name in names]
    flags = [("robust", times, A, 1.0), ("plain", times, A, np.nan)]
    results = stored(tmp_path, readings, estimates, held_out=(), flags=flags)
    results.metrics["estimators"]["plain"]["quantities"]["pressure"]["innovation_rms"] = 0.5
    recording = Recording(results.run, results.metrics)
    assert [(each.channel, each.named_by) for each in recording.suspects.sensors] == [
        (A, ["robust"]),
        (B, []),
    ]
    assert "above the estimate, by 8.00 bar" in recording.evidence(recording.suspects.sensors[0])
    assert results.ranking.index[0] == "plain"
    assert recording.state.written(A) == "50.00 ± 0.59"
    assert recording.state.reading(B) == "50.00 (40s earlier)"
    assert "No sensor was held out" in recording.about_trust()[0]


def test_a_derived_voltage_has_the_widest_interval_that_its_parts_allow(tmp_path):
    parts = {"power/bus/1/v_re": 0.8, "power/bus/1/v_im": 0.6}
    estimates = [("kf", [0.0, 1.0], name, [9.0, value], 0.01) for name, value in parts.items()]
    results = stored(tmp_path, [([0.0], A, 1.0, 1.0)], estimates, held_out=())
    latest = Recording(results.run, results.metrics).state.latest
    errors = 0.01 * noise(20_000)
    for ending, of, sign in ("v_mag", abs, 1), ("v_angle", lambda v: np.angle(v, True), -1):
        drawn = of(0.8 + 0.6j + errors * (1 + sign * 1j))
        assert latest[f"power/bus/1/{ending}"]["value"] == pytest.approx(of(0.8 + 0.6j))
        assert latest[f"power/bus/1/{ending}"]["std"] == pytest.approx(drawn.std(), rel=0.02)


@pytest.mark.parametrize(
    ("value", "std", "text"),
    [
        (29.91234, 0.0102, "29.912 ± 0.020"),
        (1234.5, 60.0, "1234 ± 118"),
        (-1e-5, 0.5, "0.00 ± 0.98"),
        (60.0, 1e-14, "60 (fixed)"),
        (1.23456789, None, "1.2346"),
        (1e30, 1e29, "1.00e+30 ± 1.96e+29"),
    ],
)
def test_a_value_has_the_digits_that_its_interval_warrants(value, std, text):
    assert with_interval(value, std) == text
