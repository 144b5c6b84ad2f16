"""A large grid's channels as a function of its loads, with derivatives that stay factored."""

from collections.abc import Callable
from functools import cached_property

import numpy as np
from scipy import sparse
from scipy.sparse.linalg import splu

from twin.arrays import Complexes, Floats, Ints
from twin.estimation.fusion.grid import Flow
from twin.estimation.fusion.members import FITTED_STEPS, GRID_PARAMETER_STD, LEAST_STEPS
from twin.estimation.protocol import NetworkView

Solver = Callable[[Floats], Floats]


def saddle_solver(top: sparse.sparray, across: sparse.sparray, bottom: sparse.sparray) -> Solver:
    """For [[top, acrossᵀ], [across, −bottom]], whose entries span many orders of magnitude."""
    matrix = sparse.block_array([[top, across.T], [across, -bottom]], format="csc")
    columns, scale = np.repeat(np.arange(matrix.shape[1]), np.diff(matrix.indptr)), np.ones((1, 1))
    for _ in range(3):  # Ruiz's scaling, which SuperLU's choice of pivots needs
        step = np.maximum.reduceat(abs(matrix.data), matrix.indptr[:-1])[:, None] ** -0.5
        matrix.data *= step[matrix.indices, 0] * step[columns, 0]
        scale = scale * step
    solve = splu(matrix, diag_pivot_thresh=0.1).solve
    return lambda right: scale * solve(scale * right)


class SolvedGrid:
    """The power flow for some loads. If Newton's method fails, its first step stands in."""

    def __init__(
        self, flow: Flow, loads: Floats, factors: Floats, opened: frozenset[int], guess: Complexes
    ) -> None:
        self.flow, live = flow, flow.layout.live(opened)
        factors = factors * ~np.isin(np.arange(len(factors)), list(opened))
        self._live = np.repeat(live, 2).astype(float)
        equations, self._outputs = flow.equations.at(factors), flow.outputs.at(factors)
        target = np.zeros(len(self._live))
        target[flow.free] = loads
        voltage, first = np.where(guess == 0, flow.model.grid.voltage, guess) * live, None
        for _ in range(12):
            self._jacobian = equations.sparse_jacobian(voltage)
            if not live.all():
                alive = sparse.diags_array(self._live)
                self._jacobian = alive @ self._jacobian + sparse.diags_array(1 - self._live)
            self._factored = splu(sparse.csc_array(self._jacobian))
            step = self._factored.solve((equations.values(voltage) - target) * self._live)
            voltage = voltage - step.view(complex)
            first = first or (voltage, self._jacobian, self._factored)
            if flow.harmonic or abs(step).max() < 3e-5:  # what is left is the square of that
                break
            if not abs(step).max() < 10:
                voltage, self._jacobian, self._factored = first
                break
        else:
            assert first
            voltage, self._jacobian, self._factored = first
        self.voltage, self.values = voltage, self._outputs.values(voltage)

    def forward(self, changes: Floats, rows: Ints | None = None) -> Floats:
        """The channels' changes for changes (loads, k)."""
        right = np.zeros((len(self._live), changes.shape[1]), order="F")
        right[self.flow.free] = changes * self._live[self.flow.free, None]
        return (self._slopes if rows is None else self._slopes[rows]) @ self._factored.solve(right)

    def backward(self, weights: Floats, rows: Ints) -> Floats:
        """The transpose of ``forward``."""
        return self._multipliers(weights, rows)[self.flow.free]

    def by_branches(self, weights: Floats, rows: Ints) -> Floats:
        """The same for changes of the branches' factors, in place of the loads."""
        direct = self.flow.outputs.by_factors(self.voltage)[rows].T @ weights
        through = self.flow.equations.by_factors(self.voltage).T @ self._multipliers(weights, rows)
        return direct - through

    def inverse(self, rows: Ints, sigma: Floats, own: sparse.csr_array) -> Solver:
        """Applies (I + A own Aᵀ)⁻¹, where A is ``forward`` in units of σ.

        A is dense, but the least squares problem in the voltages that gives this product is sparse.
        """
        slopes = sparse.csr_array(self._slopes[rows].multiply(1 / sigma[:, None]))
        place = sparse.diags_array(self._live, format="csr")[:, self.flow.free]
        solve, size = (
            saddle_solver(slopes.T @ slopes, self._jacobian, place @ own @ place.T),
            len(self._live),
        )

        def apply(errors: Floats) -> Floats:
            right = np.zeros((2 * size, errors.shape[1]), order="F")
            right[:size] = slopes.T @ errors
            return errors - slopes @ solve(right)[:size]

        return apply

    @cached_property
    def _slopes(self) -> sparse.csr_array:
        return self._outputs.sparse_jacobian(self.voltage)

    def _multipliers(self, weights: Floats, rows: Ints) -> Floats:
        return self._factored.solve(self._slopes[rows].T @ weights, "T") * self._live[:, None]


def branch_factors(flow: Flow, view: NetworkView) -> Floats:
    """On each branch's admittance, so that the grid's equations fit its history."""
    past, unit = view.history.reference, np.ones(flow.layout.branches)
    if len(past) < LEAST_STEPS:
        return unit
    misses, slopes = flow.misfits(past[:: max(len(past) // FITTED_STEPS, 1)], view.driver_rows)
    if abs(misses).max(initial=0.0) < 1e-6:
        return unit
    prior, noise = (
        sparse.diags_array(unit / GRID_PARAMETER_STD**2),
        1e-3 * np.sqrt(np.mean(misses**2)),
    )
    for _ in range(2):  # the first fit tells how well the equations can hold at all
        information = sparse.csc_array(slopes.T @ slopes / noise**2 + prior)
        change = splu(information).solve(-misses @ slopes / noise**2)
        noise = max(3 * np.sqrt(np.mean((misses + slopes @ change) ** 2)), 0.01 * noise)
    return unit + change if np.quantile(abs(change), 0.75) > 0.1 * GRID_PARAMETER_STD else unit
