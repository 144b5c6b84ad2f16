"""Tells a real jump from bad data, so that robust weights do not lock the sensors out."""

import numpy as np

from twin.arrays import Bools, Floats, Ints
from twin.estimation.belief import Belief, Projection, correct, triangularize
from twin.estimation.static import cauchy_factor
from twin.estimation.weights import Innovations

ODD_SIGMAS = 4.0
PATIENCE = 4  # odd innovations of one sign in a row, before a jump is considered
MANY = 0.3  # or this share of all readings at once


def streaks(before: Ints, innovations: Innovations) -> Ints:
    """How many odd innovations each channel has had in a row, signed as they are."""
    rows, value, spread, sigma = innovations
    odd = (np.sign(value) * (value**2 > ODD_SIGMAS**2 * (spread + sigma**2))).astype(np.intp)
    after = before.copy()
    after[rows] = np.where(odd * before[rows] > 0, before[rows] + odd, odd)
    return after


def suspects(streak: Ints) -> Bools:
    odd = streak != 0
    return odd if odd.sum() >= max(MANY * len(odd), 6) else abs(streak) >= PATIENCE


def widened(
    prior: Belief, reach: Floats, jacobian: Floats, streak: Ints, innovations: Innovations
) -> Belief | None:
    """The prior with room for a jump of the drivers, if one fits most suspect readings along with
    the sound ones. A bad sensor that has redundant neighbours fits no such jump.

    ``reach`` (states, drivers) is how far the largest likely jump of each driver moves the state.
    """
    suspect = suspects(streak)
    heard = suspect | (streak == 0)  # a passing outlier elsewhere must not become part of the jump
    slope = jacobian[heard] @ np.hstack([prior.root, reach])
    value, sigma, suspect = innovations.value[heard], innovations.sigma[heard], suspect[heard]
    size = slope.shape[1]
    unit, factor = Belief(np.zeros(size), np.eye(size)), np.ones(len(sigma))
    expected = Projection(np.zeros(len(sigma)), slope, np.empty((len(sigma), 0)))
    for iteration in range(8):
        shift = correct(unit, expected, value, sigma * np.sqrt(factor)).shift
        residual = value - slope @ shift
        factor = cauchy_factor(residual, sigma) ** (0.25 if iteration < 5 else 1.0)
    fits = abs(residual) < 3 * sigma
    if fits[suspect].mean() < 0.7 or fits[~suspect].sum() < 0.8 * (~suspect).sum():
        return None
    jump = shift[len(prior.mean) :]
    return Belief(prior.mean, triangularize(prior.root, reach * jump, (reach @ jump)[:, None]))
