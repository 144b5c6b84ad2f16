"""What fusion learns as it runs, against the values that made the data."""

import numpy as np
import pytest

from tests.estimation.fusion.worlds import World
from twin.estimation.fusion.learning import Scales


@pytest.mark.parametrize("noise", [0.01, 2.0])
def test_each_variance_is_recovered_through_a_reading_s_noise(noise):
    true, random = np.repeat([0.5, 4.0, 30.0], 20), np.random.default_rng(0)
    scales = Scales(np.repeat([0, 1, 1], 20), np.ones(60), 0.01, 1e4)
    for _ in range(1000):
        reading = np.sqrt(true + noise) * random.normal(size=60)
        share = scales.values / (scales.values + noise)
        scales.learn((share * reading) ** 2 / scales.values, share)
    assert (scales.values / true).reshape(3, 20).mean(axis=1) == pytest.approx(1, abs=0.2)


def test_what_no_reading_sees_follows_its_group_and_stays_within_its_limits():
    scales, random = Scales(np.array([0, 0, 1]), np.ones(3), 0.01, 100.0), np.random.default_rng(0)
    seen = np.array([1.0, 0.0, 1.0])
    for _ in range(300):
        scales.learn(seen * [9.0, 9.0, 1e6] * random.normal(size=3) ** 2 / scales.values, seen)
    assert 2 < scales.values[1] < scales.values[0]
    assert scales.values[2] == pytest.approx(100)


@pytest.mark.parametrize("stated", [0.5, 2.0])
def test_a_misstated_sigma_is_learnt(stated):
    sensors = [{"kind": "pressure"}, {"kind": "flow"}]
    world = World({"duration": "5h", "gas": {"network": "gas5"}, "sensor": sensors})
    for _, readings in world.steps:
        readings["gas"].sigma[:] *= stated
    ratios = [
        (step["gas"].innovation_std / readings["gas"].sigma * stated)[readings["gas"].rows < 5]
        for step, (_, readings) in zip(world.filtered.estimates, world.steps, strict=True)
    ]
    # The pressures move far less than their meters' noise.
    assert np.mean(ratios[-10:]) == pytest.approx(1, abs=0.2)
    assert not world.filtered.findings
