"""A small share of the random mixes, and the measures that judge them."""

import importlib
from pathlib import Path

import numpy as np
import pytest

QUICK = (1, 8, 21, 25, 32)  # of seed 1: small networks of each kind


@pytest.fixture
def mixes(monkeypatch):
    monkeypatch.syspath_prepend(Path(__file__).parent)
    return importlib.import_module("mixes")


@pytest.mark.parametrize("number", QUICK)
def test_fusion_neither_diverges_nor_stays_confidently_wrong(mixes, number):
    outcome = mixes.run_mix(1, number)
    assert not outcome.complaints, outcome.label
    assert outcome.counts["covered"] > 0.8 * outcome.counts["errors"] > 0


def test_only_settled_and_inexact_errors_count(mixes):
    error = np.array([[9.0, 9.0, 9.0, 9.0], [0.0, 1.0, -3.0, 6.0], [0.0, 1.0, 1.0, np.nan]])
    track = mixes.stepping.Track(np.arange(3), np.ones((3, 4)), error, np.ones((3, 4)))
    assert mixes.tally(track, settled_s=1) == {"errors": 6, "gross": 2, "covered": 3}


@pytest.mark.parametrize(("error", "is_lost"), [(20, False), (-400, True), (np.nan, True)])
def test_an_estimate_far_beyond_all_true_and_read_values_has_diverged(mixes, error, is_lost):
    track = mixes.stepping.Track(np.zeros(1), *np.array([30.0, error, 1.0]).reshape(3, 1, 1))
    assert bool(mixes.divergence(track, ["gas/node/1/pressure"], np.array([31.0]))) == is_lost
