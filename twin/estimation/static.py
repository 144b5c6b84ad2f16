"""Weighted least squares on one time's readings, under the network's steady equations."""

from collections.abc import Mapping
from typing import NamedTuple

import numpy as np

from twin.arrays import Floats
from twin.estimation.belief import Belief, Projection, correct, triangularize
from twin.estimation.models.base import NetworkModel
from twin.estimation.protocol import Estimate, NetworkView, Readings, Setup

UNKNOWN_SHARE = 0.3  # of its nominal size: how far off a driver may be, if nothing else is known


def driver_size(model: NetworkModel) -> Floats:
    if model.static:
        return model.scale
    size = abs(model.nominal_drivers)
    return np.maximum(size, 0.2 * size.mean() + 1e-9) if size.size else size


def typical_drivers(view: NetworkView) -> Belief:
    """The pseudo-measurements: the drivers' mean and covariance in the history.

    For voltages they are so wide that they only settle what the sensors cannot see.
    """
    past, size = view.past_drivers, driver_size(view.model)
    if len(past) < 2:
        return Belief(view.model.nominal_drivers, np.diag(UNKNOWN_SHARE * size))
    mean = past.mean(axis=0)
    if view.model.static:
        return Belief(mean, np.diag(UNKNOWN_SHARE * size))
    deviations = (past - mean).T / np.sqrt(len(past))
    # A short history shows too little of the range, and a constant load none.
    unseen = max(0.01, UNKNOWN_SHARE * (1 - len(past) * view.step_s / 86400))
    return Belief(mean, triangularize(deviations, diagonal=unseen * size))


class Fit(NamedTuple):
    state: Floats
    root: Floats  # (states, drivers)
    nis: float
    factor: Floats  # what each reading's variance was multiplied by


def cauchy_factor(residual: Floats, sigma: Floats) -> Floats:
    """Leaves readings within 3σ as they are, and takes the weight off those far beyond."""
    return np.maximum((residual / (3 * sigma)) ** 2, 1.0) ** 2


def fit_steady(
    model: NetworkModel, prior: Belief, readings: Readings, *, robust: bool = False
) -> Fit:
    """Gauss-Newton steps on the drivers. ``robust`` weights readings by their residuals."""
    rows, sigma = readings.rows, readings.sigma
    posterior, shift, nis, factor = prior, np.zeros(len(prior.mean)), 0.0, np.ones(len(rows))
    state, by_drivers = model.steady(prior.mean)
    for iteration in range(40 if len(rows) and len(shift) else 0):
        residual = readings.value - model.observe(state[:, None], rows)[:, 0]
        slope = model.jacobian(state, rows) @ by_drivers @ prior.root
        if robust and iteration:
            factor = cauchy_factor(residual, sigma) ** (0.25 if iteration < 12 else 1.0)
        expected = Projection(residual, slope, np.empty((len(rows), 0)))
        posterior, new_shift, nis = correct(
            prior, expected, residual + slope @ shift, sigma * np.sqrt(factor)
        )
        moved, shift = abs(slope @ (new_shift - shift) / sigma).max(), new_shift
        state, by_drivers = model.steady(posterior.mean)
        if moved < 0.05 and (not robust or iteration > 12):
            break
    return Fit(state, by_drivers @ posterior.root, nis, factor)


def outputs(model: NetworkModel, state: Floats, root: Floats) -> tuple[Floats, Floats]:
    """Every channel's value and standard deviation."""
    rows = np.arange(len(model.channels))
    slope = model.jacobian(state, rows) @ root
    return model.observe(state[:, None], rows)[:, 0], np.sqrt(np.einsum("ij,ij->i", slope, slope))


class LeastSquares:
    """The static estimator. It remembers nothing from one time to the next."""

    def __init__(self, setup: Setup) -> None:
        self.networks = setup.networks
        self.priors = {name: typical_drivers(view) for name, view in setup.networks.items()}

    def __deepcopy__(self, memo: object) -> "LeastSquares":
        return self

    def step(self, time_s: float, readings: Mapping[str, Readings]) -> dict[str, Estimate]:
        estimates = {}
        for name, samples in readings.items():
            model = self.networks[name].models.at(time_s)
            fit = fit_steady(model, self.priors[name], samples)
            estimates[name] = Estimate(*outputs(model, fit.state, fit.root))
        return estimates
