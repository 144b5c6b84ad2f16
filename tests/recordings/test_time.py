"""Time in recordings. Each truth is made here, with NumPy alone."""

import numpy as np
import pandas as pd
import pytest

import twin
from twin.recordings import resampling, spill
from twin.recordings.scans import Scan

P2, P3, LOAD = "gas/node/2/pressure", "gas/node/3/pressure", "gas/node/2/load"
SIGMA, PERIOD_S = 0.01, 300
GAS = {
    "history": "0s",
    "estimators": ["wls"],
    "gas": {"network": "gas5"},
    "sensor": [{"kind": "pressure", "at": [2], "sigma": SIGMA}],
}
HELD = GAS | {"recording": {"reporting": "exception"}}
START = pd.Timestamp("2024-03-14")


def walk(in_a_period, periods=1000, seed=1):
    """A value for each second, that moves by this much in a period."""
    steps = np.random.default_rng(seed).standard_normal(periods * PERIOD_S + 1)
    return 30 + in_a_period / PERIOD_S**0.5 * steps.cumsum()


def noisy(values, seed=2):
    return values + SIGMA * np.random.default_rng(seed).standard_normal(np.shape(values))


def long(times_s, values, channel=P2, **columns):
    stamps = START + pd.to_timedelta(np.asarray(times_s), unit="s")
    return pd.DataFrame({"time": stamps, "channel": channel, "value": values, **columns})


def errors(found, truth):
    """Of the readings, in their unit and in their σ."""
    samples = found.samples.dropna(subset="value")
    at = (samples["time"] + (found.start - START).total_seconds()).astype(int)
    error = (samples["value"] - truth[at.clip(0, len(truth) - 1)]).to_numpy()
    return error, error / samples["sigma"].to_numpy()


def rms(values):
    return np.sqrt(np.mean(np.square(values)))


def by_exception(truth, band, scan_s=10):
    times_s, values = [], []
    for time_s, value in zip(range(0, len(truth), scan_s), noisy(truth[::scan_s]), strict=True):
        if not values or abs(value - values[-1]) >= band:
            times_s.append(time_s)
            values.append(value)
    return long(times_s, values)


@pytest.mark.parametrize(("movement", "most"), [(0.0, 0.5), (0.02, 0.8), (0.3, 1.1)])
def test_five_samples_in_a_period_beat_one_and_state_their_error(aligned, movement, most):
    truth = walk(movement)
    found = aligned(GAS, long(np.arange(0, len(truth), 60), noisy(truth[::60])))
    error, in_sigma = errors(found, truth)
    assert rms(error) < most * SIGMA
    assert (0.8 if movement < 0.1 else 0.5) < rms(in_sigma) < 1.1
    assert found.counts["averaged with others of their period"] == 5001


def test_an_error_that_lasts_is_not_averaged_away(aligned):
    times_s = np.arange(0, 6000, 10)
    found = aligned(GAS, long(times_s, 30 + 0.01 * noisy(0 * times_s)))
    assert found.samples["sigma"].to_numpy() == pytest.approx(SIGMA, rel=0.01)


@pytest.mark.parametrize("movement", [0.0, 0.2])
def test_samples_at_any_time_are_all_used_and_state_their_error(aligned, movement):
    truth = walk(movement)
    times_s = np.unique(np.random.default_rng(3).integers(len(truth), size=800))
    found = aligned(GAS, long(times_s, noisy(truth[times_s])))
    assert 0.92 < np.mean(abs(errors(found, truth)[1]) < 1.96) < 0.99
    slots = np.floor((times_s - (found.start - START).total_seconds()) / PERIOD_S + 0.5)
    assert found.samples["value"].count() == len(set(slots))
    assert 'recording.reporting = "exception"' in found.warnings[0]


@pytest.mark.parametrize("band", [2 * SIGMA, 10 * SIGMA])
def test_held_values_state_their_error_whatever_the_dead_band(aligned, band):
    truth = walk(band / 2)
    found = aligned(HELD, by_exception(truth, band))
    assert found.samples["value"].notna().mean() > 0.95
    assert 0.6 < rms(errors(found, truth)[1]) < 1.1


@pytest.mark.parametrize(("process_variance", "least", "most"), [(0.0, 0.4, 0.5), (9.0, 0.9, 1.0)])
def test_a_hundred_copies_neither_convince_a_kalman_filter_nor_lose_it(
    process_variance, least, most
):
    variance, one = 1e6, np.ones(1)
    for repeats in range(100):
        scan = Scan(0.0, [P2], one, one, one, None, None, np.array([repeats]))
        sigma = scan.discounted({P2: variance**0.5}).sigma[0]
        variance = 1 / (1 / (variance + process_variance) + sigma**-2)
    assert least < variance**0.5 < most


def test_a_dead_band_is_recognised_and_said(aligned):
    table = by_exception(walk(0.05), 0.1)
    found = aligned(GAS, table)
    assert "taken to report by exception" in found.notes[0]
    pd.testing.assert_frame_equal(found.samples, aligned(HELD, table).samples)
    told = aligned(GAS | {"recording": {"reporting": "sample"}}, table)
    assert told.samples["value"].count() <= len(table)


def test_a_value_holds_from_its_report_until_the_limit_or_a_bad_mark(aligned):
    table = long(
        [0, 310, 320, 2100, 2500, 3000],
        [1.0, 2.0, 3.0, 4.0, np.nan, 5.0],
        lost_by=[None, None, None, None, "quality", None],
    )
    found = aligned(GAS | {"recording": {"reporting": "exception", "hold": "15min"}}, table)
    assert found.samples["value"].fillna(0).tolist() == [1, 1, 3, 3, 3, 0, 0, 4, 4, 0, 5]
    assert found.counts["held from an earlier report"] == 4
    assert found.counts["not held, as the silence was too long"] == 2
    assert found.counts["replaced by a later report before the next sampling time"] == 1


def test_a_dead_link_is_not_taken_for_a_steady_value(aligned):
    truth = walk(0.05)
    table = by_exception(truth, 0.1)
    dead = table["time"].between(START + pd.Timedelta("30h"), START + pd.Timedelta("50h"))
    found = aligned(HELD, table[~dead])
    assert found.samples.query("35 * 3600 < time < 50 * 3600")["value"].isna().all()
    assert abs(errors(found, truth)[1]).max() < 3.5
    assert "dead link" in found.warnings[0]


@pytest.mark.parametrize("stamped", ["end", "start"])
@pytest.mark.parametrize("interval_s", [60, 300, 900])
def test_a_mean_stands_at_its_end_and_states_its_error_there(aligned, stamped, interval_s):
    truth = walk(0.1, periods=900)
    means = noisy(truth[1:].reshape(-1, interval_s).mean(axis=1))
    table = long(interval_s * (np.arange(len(means)) + (stamped == "end")), means)
    found = aligned(GAS | {"recording": {"reporting": "mean", "stamped": stamped}}, table)
    assert 0.85 < rms(errors(found, truth)[1][10:]) < 1.2
    expected = means.reshape(-1, max(PERIOD_S // interval_s, 1)).mean(axis=1)
    assert found.samples["value"].dropna().to_numpy() == pytest.approx(expected)
    assert found.counts["taken as means over an interval"] == len(means)


def test_a_smart_meter_reports_means_without_being_told(aligned):
    meter = {"kind": "smart-meter", "network": "gas", "at": [2]}
    keys = GAS | {"sensor": [meter], "recording": {"stamped": "start"}}
    found = aligned(keys, long([0, 900, 1800], [1.0, 1.1, 1.2], LOAD))
    assert found.samples.dropna()["time"].tolist() == [900, 1800, 2700]


def pmu(period, **keys):
    sensor = {"kind": "pmu", "at": [1, 2], "branches": [], "injection": False, "period": period}
    grid = {"network": "ieee33", "step": period}
    return {"estimators": [], "power": grid, "sensor": [sensor | keys]}


@pytest.mark.parametrize(("rate", "unit"), [(30, "ms"), (60, "us"), (120, "ms")])
def test_frames_with_rounded_stamps_fall_on_their_frames(aligned, rate, unit):
    frames = np.arange(7, 3 * rate)
    table = long(frames / rate + 80_000, frames / 1000, "power/bus/1/v_re")
    found = aligned(pmu(f"1/{rate}s"), table.assign(time=table["time"].dt.floor(unit)), "1s")
    samples = found.samples.dropna(subset="value")
    assert samples["time"].tolist() == ((frames - 7 - rate) / rate).tolist()
    assert samples["value"].tolist() == (frames / 1000).tolist()
    assert "moved to the nearest sampling time" not in found.counts


@pytest.mark.parametrize("polar", [False, True])
def test_turning_phasors_keep_their_size_and_their_difference_when_averaged(aligned, polar):
    times_s = np.arange(300) / 30
    tables = []
    for bus, degrees in (1, 0.0), (2, -5.0):
        own_s = times_s if bus == 1 else times_s[times_s % 1 < 0.4]  # the second loses frames
        phasor = np.exp(1j * np.radians(170 + degrees + 72 * own_s))  # 0.2 Hz off
        parts = {"re": phasor.real, "im": phasor.imag}
        parts = {"mag": abs(phasor), "angle": np.angle(phasor, deg=True)} if polar else parts
        tables += [long(own_s, each, f"power/bus/{bus}/v_{name}") for name, each in parts.items()]
    keys = pmu("1s", polar=polar) | {"estimation": {"common_angle": True}}
    wide = (
        aligned(keys, pd.concat(tables))
        .samples.pivot(index="time", columns="channel", values="value")
        .iloc[:10]
    )
    for bus, degrees in (1, 0.0), (2, -5.0):
        first, second = (wide[f"power/bus/{bus}/v_{name}"].to_numpy() for name in parts)
        phasor = first * np.exp(1j * np.radians(second)) if polar else first + 1j * second
        expected = np.exp(1j * np.radians(170 + degrees + 72 * wide.index.to_numpy()))
        assert phasor == pytest.approx(expected, abs=1e-6)


def test_late_samples_are_folded_in_by_default(tmp_path):
    times_s = np.arange(0, 3600, 300.0)
    table = pd.DataFrame({"time": times_s, "channel": P2, "value": noisy(29.9 + 0 * times_s)})
    found = []
    for name, delay_s in ("prompt", 0), ("late", 700):
        table.assign(arrival=times_s + delay_s * (times_s == 900)).to_csv(tmp_path / "m.csv")
        found.append(twin.replay(GAS, tmp_path / "m.csv", estimators=["ekf"], out=tmp_path / name))
    assert found[1].metrics["delivery"] == {"on time": 11, "folded in": 1, "late": 0, "lost": 0}
    prompt, late = (each.estimates.set_index("time")["value"] for each in found)
    assert prompt.loc[1800:].equals(late.loc[1800:])
    assert not prompt.loc[900].equals(late.loc[900])


def test_a_sample_that_is_far_too_late_does_not_delay_the_others_of_its_period(aligned):
    table = long([0, 60, 120], [1.0, 1.0, 9.0])
    found = aligned(GAS, table.assign(arrival=table["time"] + pd.to_timedelta([0, 0, 1], "D")))
    assert found.samples[["value", "arrival"]].to_numpy().tolist() == [[1.0, 0.0]]


@pytest.mark.parametrize("reporting", ["sample", "exception", "mean"])
def test_neither_the_order_of_rows_nor_the_size_of_pieces_matters(aligned, monkeypatch, reporting):
    truth, random = walk(0.05, periods=300), np.random.default_rng(4)
    times_s = [np.unique(random.integers(len(truth), size=size)) for size in (900, 100)]
    table = pd.concat(
        long(own, noisy(truth[own]), name) for own, name in zip(times_s, (P2, P3), strict=True)
    )
    keys = GAS | {"sensor": [{"kind": "pressure"}], "recording": {"reporting": reporting}}
    whole = aligned(keys, table, "3h")
    for name, size in ("MOST_ROWS", 64), ("BLOCK_ROWS", 8), ("IN_MEMORY_BYTES", 100):
        monkeypatch.setattr(spill, name, size)
    monkeypatch.setattr(resampling, "MOST_CELLS", 100)
    cut = aligned(keys, table.sample(frac=1, random_state=1), "3h")
    pd.testing.assert_frame_equal(cut.samples, whole.samples, rtol=1e-9)
    assert cut.counts == whole.counts


def test_rows_that_come_in_many_runs_go_back_in_the_order_of_time(tmp_path, monkeypatch):
    monkeypatch.setattr(spill, "MOST_ROWS", 64)
    monkeypatch.setattr(spill, "BLOCK_ROWS", 8)
    times_s = np.random.default_rng(5).integers(500, size=2000).astype(float)
    with spill.spill_near(tmp_path) as disk:
        rows = spill.ByTime(disk, {"time": np.empty(0), "row": np.empty(0, int)})
        for own in np.array_split(np.arange(2000), 50):
            rows.add({"time": times_s[own], "row": own})
        rows.close()
        stretches = [each["row"] for each in rows.stretches()]
        assert rows.around(250.5) == (
            times_s[times_s < 250.5].max(),
            times_s[times_s > 250.5].min(),
        )
    assert np.concatenate(stretches).tolist() == times_s.argsort(kind="stable").tolist()
    assert max(map(len, stretches)) < 400
