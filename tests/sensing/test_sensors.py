import numpy as np
import pytest
from scipy import stats

from twin.clock import seconds
from twin.sensing.amount import Amount
from twin.sensing.sensors import Probe, Sensors

CHANNELS = [f"gas/node/{n}/pressure" for n in range(40)]
FRAME = dict.fromkeys(CHANNELS, 50.0)


def scans(channels=CHANNELS, count=500, sigma=Amount(0.5), **keys):  # noqa: B008
    sensors = Sensors([Probe(c, c, 1.0, sigma, **keys) for c in channels], [], 1, "run")
    return [sensors.scan(float(time), FRAME) for time in range(count)]


def errors(**keys):
    return np.array([scan.value for scan in scans(**keys)]) - 50


@pytest.mark.parametrize(
    ("keys", "law"),
    [
        ({}, stats.norm(0, 0.5)),
        ({"sigma": Amount(2, "%")}, stats.norm(0, 1.0)),
        ({"noise": "biased", "bias": Amount(1, "sigma")}, stats.norm(0.5, 0.5)),
        ({"noise": "laplace"}, stats.laplace(0, 0.5 / 2**0.5)),
        ({"noise": "cauchy"}, stats.cauchy(0, 0.5)),
    ],
)
def test_noise_follows_its_distribution(keys, law):
    assert stats.kstest(errors(**keys).ravel(), law.cdf).pvalue > 0.01


def test_noise_is_independent_across_channels_and_times():
    noise = errors(count=2000)
    assert abs(np.corrcoef(noise.T) - np.eye(40)).max() < 0.1
    assert abs(np.corrcoef(noise[1:].ravel(), noise[:-1].ravel())[0, 1]) < 0.015


def test_adding_a_sensor_changes_no_other():
    assert np.array_equal(errors(channels=CHANNELS[5:7]), errors()[:, 5:7])


def test_a_relative_sigma_neither_reveals_the_truth_nor_biases_a_weighted_mean():
    taken = scans(sigma=Amount(5, "%"))
    value, sigma = (
        np.array([getattr(scan, name) for scan in taken]) for name in ("value", "sigma")
    )
    assert not np.isclose(sigma, 2.5, rtol=1e-9).any()
    # By each reading's own 5%, the weighted mean would be 0.25 too low.
    assert np.average(value, weights=sigma**-2) == pytest.approx(50, abs=0.1)


def test_each_sensor_keeps_its_own_period():
    probes = [Probe(CHANNELS[0], "a", 45.0, Amount(1)), Probe(CHANNELS[1], "b", 60.0, Amount(1))]
    sensors, tick, due = Sensors(probes, [], 1, "run"), 0, {}
    while seconds(tick) <= 180:
        due[seconds(tick)] = np.flatnonzero(sensors.scan(seconds(tick), FRAME).due).tolist()
        tick = sensors.next_tick(tick)
    assert due == {0: [0, 1], 45: [0], 60: [1], 90: [0], 120: [1], 135: [0], 180: [0, 1]}
