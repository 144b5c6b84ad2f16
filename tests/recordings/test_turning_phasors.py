"""Real PMUs need no setting: a replay notices phasors that turn, and takes a σ however small."""

import numpy as np
import pandas as pd
import pytest

import twin
from twin.recordings.turning import all_turn

STEPS = np.arange(30)


def samples(turn_deg):
    phasor = np.exp(1j * np.radians(turn_deg * STEPS))
    swinging = 30.0 * np.sin(STEPS)  # a far bus, whose angle follows the load
    columns = {"1/v_re": phasor.real, "1/v_im": phasor.imag, "2/v_angle": swinging}
    return pd.DataFrame({f"power/bus/{k}": v for k, v in columns.items()}).melt(var_name="channel")


@pytest.mark.parametrize(("turn_deg", "turns"), [(0.0, False), (0.7, True), (37.0, True)])
def test_phasors_turn_only_if_all_of_them_do(turn_deg, turns):
    assert all_turn(samples(turn_deg)) == turns


def test_readings_with_a_tiny_sigma_are_followed_from_the_first_on(tmp_path):
    keys = {
        "duration": "15min",
        "history": "0s",
        "estimators": ["robust-kf", "fusion"],
        "power": {"network": "grid10", "step": "5min"},
        "sensor": [{"kind": "pmu", "sigma": 1e-12}],
    }
    results = twin.run(keys, out=tmp_path / "run")
    assert results.scores.rmse.xs("voltage", level="quantity").max() < 1e-6
    assert not any(each["events"] for each in results.metrics["estimators"].values())
