"""Static weighted least squares for a large grid."""

import numpy as np
from scipy import sparse
from scipy.sparse.linalg import splu

from twin.arrays import Floats
from twin.estimation.functions import Measurement
from twin.estimation.models.power import PowerModel
from twin.estimation.protocol import NO_READINGS, NetworkView, Readings

MEMBERS = 100  # fits to random errors, so that a standard deviation is right to 7%


def fit_voltages(
    view: NetworkView,
    model: PowerModel,
    readings: Readings,
    random: np.random.Generator,
    usual: Floats | None = None,
) -> tuple[Floats, Floats, bool]:
    """Every channel's value, as ``fit_steady`` gives it, its standard deviation, and whether the
    fit converged. The prior's mean is ``usual``, or else the history's.

    The covariance is dense, so the standard deviations are those of fits to random errors.
    """
    rows, sigma, every = readings.rows, readings.sigma, np.arange(len(model.channels))
    measurement = Measurement(model, readings, view.angles)
    reach = model.possible @ sparse.diags_array(view.unknown_drivers)
    state = usual = model.settled(view.mean_drivers if usual is None else usual)
    shift, unit = np.zeros(len(state)), sparse.eye_array(len(state))
    for _ in range(40):
        slope = sparse.diags_array(1 / sigma) @ model.sparse_jacobian(state)[rows] @ reach
        residual = (readings.value - measurement(state[:, None])[:, 0]) / sigma
        solve = splu(
            sparse.csc_array(slope.T @ slope + unit),
            permc_spec="MMD_AT_PLUS_A",
            diag_pivot_thresh=0.0,
            options={"SymmetricMode": True},
        ).solve
        step = solve(residual @ slope - shift)
        shift += step
        state = usual + reach @ shift
        if abs(slope @ step).max(initial=0.0) < 0.05:
            break
    else:
        return *fit_voltages(view, model, NO_READINGS, random, usual)[:2], False
    noise, doubt = (random.standard_normal((size, MEMBERS), np.float32) for size in slope.shape)
    errors = model.sparse_jacobian(state) @ (reach @ solve(slope.T @ noise + doubt))
    std = np.sqrt(np.einsum("ij,ij->i", errors, errors) / MEMBERS)
    return model.observe(state[:, None], every)[:, 0], std, True
