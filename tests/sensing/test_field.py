"""What is wrong with sensors in the field, and with the history that they leave."""

from collections import Counter
from itertools import pairwise

import numpy as np
import pytest
from scipy import stats

import twin
from twin.clock import TICKS_PER_S
from twin.errors import InputError
from twin.pipeline.history import prepare
from twin.plants.draws import Span
from twin.scenario.study import Study
from twin.sensing.amount import Amount
from twin.sensing.archive import archive_faults
from twin.sensing.sensors import Probe, Sensors

TINY = Amount(1e-12)
HISTORY = Span("history", -3600.0, 0.0)
V, CURRENT = 1.02 * np.exp(2.5j), 3.0 * np.exp(2.1j)
POWER = V * CURRENT.conjugate()
PARTS = {
    "bus/{}/v_re": V.real,
    "bus/{}/v_im": V.imag,
    "bus/{}/v_mag": abs(V),
    "bus/{}/v_angle": np.angle(V, deg=True),
    "branch/{}-x/i_re": CURRENT.real,
    "branch/{}-x/i_im": CURRENT.imag,
    "branch/{}-x/i_mag": abs(CURRENT),
    "branch/{}-x/p": POWER.real,
    "branch/{}-x/q": POWER.imag,
}


def substations(count, sigma=TINY, stream="run", **keys):
    """Each reads all that can be read of one voltage and one current, each by another device."""
    places = [(f"power/{part.format(n)}", n, part) for n in range(count) for part in PARTS]
    probes = [Probe(c, c, 1.0, sigma, place=str(n), **keys) for c, n, _ in places]
    return Sensors(probes, [], 1, stream), {c: PARTS[part] for c, _, part in places}


def meters(count, sigma=TINY, period_s=1.0, **keys):
    names = [f"heat/pipe/{n}/flow" for n in range(count)]
    return [Probe(c, f"meter/{n // 2}", period_s, sigma, **keys) for n, c in enumerate(names)]


def scanned(sensors, truth, times_s):
    return [sensors.scan(t, dict.fromkeys(sensors.channels, truth(t))) for t in times_s]


def test_all_sensors_on_a_transformer_see_one_error_within_the_limits_of_its_class():
    sensors, frame = substations(500, accuracy_class=0.5)
    v_re, v_im, v_mag, v_angle, i_re, i_im, i_mag, p, q = (
        sensors.scan(0.0, frame).value.reshape(500, -1).T
    )
    voltage, current = v_re + 1j * v_im, i_re + 1j * i_im
    assert v_mag * np.exp(1j * np.radians(v_angle)) == pytest.approx(voltage, abs=1e-9)
    assert i_mag == pytest.approx(abs(current), abs=1e-9)
    assert p + 1j * q == pytest.approx(voltage * current.conj(), abs=1e-9)
    for error, minutes in ((voltage / V, 20), (current / CURRENT, 30)):
        assert 0.004 < abs(abs(error) - 1).max() <= 0.005
        assert 0.8 * minutes < 60 * abs(np.angle(error, deg=True)).max() <= minutes
    assert abs(np.corrcoef(abs(voltage), abs(current))[0, 1]) < 0.15


def test_lasting_errors_are_the_same_in_the_history_and_the_run():
    (run, frame), (history, _) = (
        substations(3, accuracy_class=1.0, stream=name) for name in ("run", "history")
    )
    assert run.scan(5.0, frame).value == pytest.approx(history.scan(-9.0, frame).value, abs=1e-9)


@pytest.mark.parametrize(
    "keys", [{"accuracy_class": 0.2}, {"accuracy": Amount(1, "%")}, {"accuracy": Amount(0.01)}]
)
def test_the_slopes_explain_the_errors_that_were_drawn(keys):
    sensors, frame = substations(400, **keys)
    errors = sensors.scan(0.0, frame).ideal - list(frame.values())
    linear = sensors.lasting_slopes(frame) @ sensors.lasting.drawn
    assert errors == pytest.approx(linear, rel=0.01, abs=3e-5)
    assert sensors.lasting.drawn.std() == pytest.approx(1, abs=0.05)


def test_the_stated_sigma_is_that_of_noise_and_accuracy_together():
    sensors, frame = substations(1500, Amount(0.001), accuracy_class=0.5)
    scan = sensors.scan(0.0, frame)
    squares = (((scan.value - list(frame.values())) / scan.sigma) ** 2).reshape(1500, -1).mean(0)
    assert squares[[2, 3, 6, 7, 8]] == pytest.approx(1, abs=0.12)
    assert (squares[[0, 4]] + squares[[1, 5]]) / 2 == pytest.approx(1, abs=0.12)
    assert np.array_equal(scan.sigma[0::9], scan.sigma[1::9])  # wherever the phasor points
    assert np.all(scan.noise_sigma == 0.001)


def test_the_stated_sigma_depends_on_the_truth_only_through_the_readings():
    class Overwrite:
        def apply(self, scan):
            scan.value[:] = 7.0

    probes = meters(2, Amount(1, "%"), accuracy=Amount(2, "%"), sigma_error=0.3)
    low, high = (
        scanned(Sensors(probes, [Overwrite()], 1, "run"), lambda _, at=truth: at, [0.0])[0]
        for truth in (5.0, 9.0)
    )
    assert np.array_equal(low.sigma, high.sigma)


def test_each_device_s_stated_sigma_is_off_by_a_lasting_factor():
    probes = meters(1000, Amount(2.0), sigma_error=0.25)
    run, history = (
        scanned(Sensors(probes, [], 1, name), lambda _: 5.0, [time_s])[0]
        for name, time_s in (("run", 0.0), ("history", -7.0))
    )
    assert np.array_equal(run.sigma, history.sigma)
    assert np.log(run.sigma / 2).std() == pytest.approx(0.25, rel=0.1)
    assert run.value.std() == pytest.approx(2, rel=0.1)


@pytest.mark.parametrize("band", [Amount(2.5), Amount(2.4, "%"), Amount(2.5e12, "sigma")])
def test_a_dead_band_repeats_the_last_report_until_the_reading_leaves_it(band):
    sensors = Sensors(meters(1, dead_band=band), [], 1, "run")
    scans = scanned(sensors, lambda t: 100 + t, np.arange(7.0))
    assert [s.value[0] - 100 for s in scans] == pytest.approx([0, 0, 0, 3, 3, 3, 6], abs=1e-9)
    assert [s.ideal[0] - 100 for s in scans] == pytest.approx(range(7), abs=1e-9)


@pytest.mark.parametrize("skew_s", [4.0, 150.0, 700.0])
def test_a_skewed_device_reads_a_ramp_late_by_its_own_lasting_time(skew_s):
    sensors = Sensors(meters(200, period_s=300.0, skew_s=skew_s), [], 1, "run", {"heat": 60.0})
    ticks = [0]
    while ticks[-1] < 1500 * TICKS_PER_S:
        ticks.append(sensors.next_tick(ticks[-1]))
    scans = scanned(sensors, lambda t: t, np.divide(ticks, TICKS_PER_S))
    lags = np.array([s.time_s - s.value for s in scans if s.due.all() and s.time_s > skew_s])
    assert np.ptp(lags, axis=0).max() < 1e-9
    assert lags[0, ::2] == pytest.approx(lags[0, 1::2], abs=1e-9)
    assert 0 < lags.min() < 0.1 * skew_s < 0.9 * skew_s < lags.max() < skew_s


def test_a_mean_weighs_each_step_by_the_time_that_it_is_held():
    sensors = Sensors(meters(1, period_s=100.0, averages=True), [], 1, "run", {"heat": 60.0})
    scans = scanned(sensors, lambda t: 1 + t // 60, [0.0, 60.0, 100.0, 120.0, 180.0, 200.0])
    means = [1, 0.6 * 1 + 0.4 * 2, 0.2 * 2 + 0.6 * 3 + 0.2 * 4]
    assert [scan.value[0] for scan in scans if scan.due[0]] == pytest.approx(means)


def test_smart_meters_report_the_truth_s_own_mean_in_a_run(run):
    networks = {"power": "ieee33", "gas": "gas7", "heat": "heat8"}
    results = run(
        {name: {"network": case, "flicker": 0.05} for name, case in networks.items()}
        | {"duration": "31min", "history": "0s"}
        | {"sensor": [{"kind": "smart-meter", "network": n, "sigma": 1e-9} for n in networks]}
    )
    truth, samples = (
        table.pivot(index="time", columns="channel", values="value")
        for table in (results.truth, results.measurements)
    )
    assert samples.index.tolist() == [0, 900, 1800]
    assert {c.rpartition("/")[2] for c in samples} == {"p", "q", "load"}
    for end_s in (900, 1800):
        mean = truth.loc[end_s - 900 : end_s - 1, samples.columns].mean()
        assert samples.loc[end_s].to_numpy() == pytest.approx(mean.to_numpy(), abs=1e-7)


def test_the_archive_has_its_shares_of_gaps_and_bad_data_and_labels_them():
    probes = meters(400, Amount(1.0), history_gaps=0.05, history_bad_data=0.06)
    sensors = Sensors(probes, archive_faults(probes, 1, "history"), 1, "history")
    scans = scanned(sensors, lambda _: 50.0, np.arange(-1000.0, 0))
    lost = np.array([scan.lost for scan in scans])
    assert lost.mean() == pytest.approx(0.05, rel=0.15)
    assert np.array_equal(lost[:, ::2], lost[:, 1::2])
    assert lost.sum() / (lost[1:] & ~lost[:-1]).sum() == pytest.approx(12, rel=0.15)
    labels = Counter(name for s in scans for each in s.faults.values() for name in each.split("+"))
    for kind in ("outlier", "stuck", "bias"):
        assert labels[kind] / lost.size == pytest.approx(0.02, rel=0.25)
    for before, scan in pairwise(scans):
        wrong = scan.lost | (abs(scan.value - scan.ideal) > 1e-6)
        assert set(np.flatnonzero(wrong)) == set(scan.faults)
        stuck = [n for n, name in scan.faults.items() if name == before.faults.get(n) == "stuck"]
        assert np.array_equal(scan.value[stuck], before.value[stuck])


def in_the_field(network, sensor, **power):
    keys = {"truth": "field", "power": {"network": network, **power}, "sensor": [sensor]}
    study = Study(keys)
    plant = study.plant("power", study.run_span)
    return study, dict(zip(plant.channels, plant.step(0.0, {}).tolist(), strict=True))


def test_field_pmus_keep_within_one_percent_tve_and_only_their_history_has_bad_data():
    study, frame = in_the_field("ieee39", {"kind": "pmu", "injection": False})
    truth = np.array([frame[channel] for channel in study.measured]).view(complex)
    errors = []
    for seed in range(40):
        sensors = Sensors(study.probes, [], seed, "run")
        errors += [sensors.scan(300.0 * n, frame).value.view(complex) / truth - 1 for n in range(5)]
    print(f"beyond 1% TVE: {np.mean(np.abs(errors) > 0.01):.2%}")
    assert np.mean(np.abs(errors) > 0.01) < 0.003
    assert study.sensors(HISTORY).faults
    assert not study.sensors(study.run_span).faults


def test_field_power_quality_meters_keep_within_class_one():
    harmonics = {"orders": [5, 13], "sources": [{"bus": 18}]}
    study, frame = in_the_field("ieee33", {"kind": "pq", "accuracy_class": 0}, harmonics=harmonics)
    sensors = study.sensors(study.run_span)
    truth = abs(np.array([frame[channel] for channel in study.measured]).view(complex))
    read = [abs(sensors.scan(300.0 * n, frame).value.view(complex)) for n in range(100)]
    rows = np.array(["/v_re@" in channel for channel in study.measured[::2]])
    shares = ((read - truth) / np.maximum(0.05 * truth, 0.0005))[:, rows]
    assert np.mean(abs(shares) > 1) < 0.01
    assert shares.std() > 0.25
    assert abs(read - truth)[:, [c.endswith("v_re") for c in study.measured[::2]]].max() < 0.01


def test_false_and_zero_turn_each_effect_off_and_the_scenario_reads_back():
    keys = ("accuracy", "dead_band", "skew", "sigma_error", "history_gaps", "history_bad_data")

    def study(truth, **own):
        sensor = {"kind": "pressure", **own}
        return Study({"truth": truth, "gas": {"network": "gas7"}, "sensor": [sensor]})

    for off in (False, 0):
        assert study("field", **dict.fromkeys(keys, off)).probes == study("finer").probes
    assert Study(study("field").resolved()).probes == study("field").probes != study("finer").probes


@pytest.mark.parametrize(
    ("sensor", "message"),
    [
        ({"kind": "pmu", "accuracy_class": 0.3}, "accuracy_class: 0.3 is no accuracy class"),
        ({"kind": "flow", "accuracy": "2sigma"}, "accuracy: must be in the channel's unit"),
        ({"kind": "flow", "dead_band": -1}, "dead_band: cannot be negative"),
        ({"kind": "flow", "history_gaps": 2}, "history_gaps: must be less"),
        ({"kind": "smart-meter", "network": "heat"}, r"needs a \[heat\] network"),
        ({"kind": "smart-meter", "network": "gas", "at": 99}, "at: node 99 is not in"),
    ],
)
def test_a_wrong_key_is_named_with_its_mend(sensor, message):
    with pytest.raises(InputError, match=message):
        Study({"gas": {"network": "gas7"}, "sensor": [sensor]})


def test_smart_meters_average_in_the_history_as_well():
    sensor = {"kind": "smart-meter", "network": "gas", "sigma": 1e-9}
    study = Study({"history": "1h", "gas": {"network": "gas7"}, "sensor": [sensor]})
    history, plant = prepare(study)[0].networks["gas"].history, study.plant("gas", HISTORY)
    rows = [plant.channels.index(channel) for channel in study.measured]
    truth = np.array([plant.step(time_s, {})[rows] for time_s in np.arange(-3600.0, -900, 60)])
    assert history.value[1:] == pytest.approx(truth.reshape(3, 15, -1).mean(axis=1), abs=1e-7)


def test_a_replay_states_a_missing_sigma_from_noise_and_accuracy(tmp_path):
    path = tmp_path / "meters.csv"
    path.write_text("time,channel,value\n0,gas/node/2/pressure,50\n300,gas/node/2/pressure,50\n")
    keys = {"truth": "field", "history": "0s", "gas": {"network": "gas7"}, "estimators": ["kf"]}
    keys["sensor"] = [{"kind": "pressure", "at": 2, "sigma": 0.3, "accuracy": "2%"}]
    stated = twin.replay(keys, path, out=tmp_path / "out").measurements["sigma"]
    lasting = stats.truncnorm(-3, 3, scale=0.02 * 50 / 3).std()
    assert stated.tolist() == pytest.approx([np.hypot(0.3, lasting)] * 2)
