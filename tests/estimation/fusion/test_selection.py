"""The decision rule against the enumeration of all sets of suspects."""

from itertools import product

import numpy as np
import pytest
from scipy.special import softmax
from scipy.stats import norm

from twin.estimation.fusion.belief import SUSPECT
from twin.estimation.fusion.selection import Explanation

ROWS, USUAL, COST = 14, 40.0, 4.0  # the usual size is so large that no prior needs to widen


def suspects_of(count):
    suspects = np.zeros(count, SUSPECT)
    suspects["at"], suspects["cost"] = range(count), COST
    suspects["usual"] = suspects["width"] = USUAL
    return suspects


def explanation(signatures, residual, suspects):
    given = np.zeros(len(suspects))
    return Explanation(signatures.T @ signatures, residual @ signatures, given, suspects)


def enumerated(signatures, residual):
    """Every set, with its log odds against the empty one and its amplitudes' moments."""
    found = []
    for chosen in product([False, True], repeat=signatures.shape[1]):
        prior = np.diag(USUAL**2 * np.array(chosen))
        spread = np.eye(ROWS) + signatures @ prior @ signatures.T
        gain = np.linalg.solve(spread, signatures @ prior).T
        misfit = residual @ np.linalg.solve(spread, residual) - residual @ residual
        odds = -(misfit + np.linalg.slogdet(spread)[1]) / 2 - COST * sum(chosen)
        found.append((chosen, odds, gain @ residual, prior - gain @ signatures @ prior))
    return map(np.array, zip(*found, strict=True))


def problem(seed, count=7):
    """Signatures that are much alike, of which up to three are in the residual."""
    random = np.random.default_rng(seed)
    signatures = (random.normal(size=(ROWS, count)) + 1.5 * random.normal(size=(ROWS, 1))) / 5
    amplitudes = random.choice([-1, 1], count) * random.uniform(6, 14, count)
    return signatures, signatures @ (amplitudes * (np.arange(count) < seed % 4)) + random.normal(
        size=ROWS
    )


def test_every_set_has_its_exact_odds_and_amplitudes():
    signatures, residual = problem(2, count=5)
    for chosen, odds, mean, _ in zip(*enumerated(signatures, residual), strict=True):
        suspects = suspects_of(5)
        suspects["active"] = chosen
        found = explanation(signatures, residual, suspects)
        assert found.gain == pytest.approx(odds, abs=1e-6)
        assert found.suspects["amplitude"] == pytest.approx(mean, abs=1e-6)


def test_the_search_nearly_always_finds_the_best_of_all_sets():
    lost = []
    for seed in range(40):
        sets, odds, *_ = enumerated(*problem(seed))
        best = explanation(*problem(seed), suspects_of(7)).best()
        lost.append(odds.max() - odds[(sets == best.suspects["active"]).all(axis=1)][0])
    assert np.mean(np.array(lost) < 0.1) >= 0.9, np.round(lost, 1)


@pytest.mark.parametrize("seed", range(4))
def test_rivals_share_the_probability_and_widen_the_amplitudes_as_all_sets_do(seed):
    random = np.random.default_rng(seed)
    signatures = random.normal(size=(ROWS, 5)) / 4
    signatures[:, 1:3] = signatures[:, :1] + 0.06 * signatures[:, 1:3]
    residual = signatures @ [12, 0, 0, 15, 0] + random.normal(size=ROWS)
    sets, odds, means, covariances = enumerated(signatures, residual)
    chances = softmax(odds)
    mean = chances @ means
    variance = chances @ (np.einsum("ijj->ij", covariances) + (means - mean) ** 2)
    best = explanation(signatures, residual, suspects_of(5)).best()
    doubt = best.doubt()
    assert doubt.probability[:3].max() < 0.9
    assert doubt.probability == pytest.approx(chances @ sets, abs=0.03)
    assert best.suspects["amplitude"] + doubt.shift == pytest.approx(mean, abs=0.3)
    assert np.linalg.norm(doubt.root, axis=1)[:4] == pytest.approx(variance[:4] ** 0.5, rel=0.2)


@pytest.mark.parametrize("sign", [-1.0, 1.0])
def test_a_suspect_of_one_sign_has_the_odds_of_half_a_normal_prior(sign):
    suspects, sizes = suspects_of(1), sign * np.linspace(0, 20, 20001)
    suspects["sign"] = sign
    ratios = np.exp(3.0 * sizes - sizes**2 / 2) * 2 * norm.pdf(sizes, scale=USUAL)
    odds = explanation(np.ones((1, 1)), np.array([3.0]), suspects).odds[0]
    assert odds == pytest.approx(np.log(ratios.sum() * 1e-3) - COST, abs=0.01)
