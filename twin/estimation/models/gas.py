"""A gas network as the estimators see it: one cell to a pipe."""

import copy
from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from scipy.linalg import lapack, qr

from twin.arrays import Floats, Ints
from twin.errors import RunError
from twin.estimation.models.base import Linearised, NetworkModel
from twin.networks.gas.equations import LOWEST_BAR, Equations, theta
from twin.networks.gas.network import GasNetwork
from twin.networks.gas.simulation import steady_state

TOLERANCE = 1e-6  # bar or kg/s; far below any meter's noise


class Solution(NamedTuple):
    unknowns: Floats
    inverse: Floats  # of the step's Jacobian
    linearised_at: Floats


class GasModel(NetworkModel):
    """The state is every node's pressure and the flow at both ends of every pipe.

    The flow through a link is part of it only where the balance at junctions leaves it open.
    """

    matrix: Floats

    def __init__(self, network: GasNetwork) -> None:
        self.equations = equations = Equations(network, cell_m=np.inf)
        self.channels, readout, offset = equations.readout()
        self.drivers = tuple(f"gas/node/{node.id}/load" for node in network.loaded)
        self.nominal_drivers = network.load_kg_s
        self._kept, self._expand, leaked = _independent_unknowns(equations)
        self._implied = np.setdiff1d(np.arange(equations.size), self._kept)
        self._offset = offset + readout @ leaked
        self.matrix = readout @ self._expand
        is_pressure = self._kept < equations.pressures
        self.scale = np.where(
            is_pressure, equations.held.max(), max(abs(network.load_kg_s).mean(), 1e-3)
        )
        self.parameters, self._drag = len(network.pipes), equations.drag
        self._storage, self._linear = equations.storage.toarray(), equations.linear.toarray()
        self._mean_flow, self._mean_pressure = (
            equations.mean_flow.toarray(),
            equations.mean_pressure.toarray(),
        )

    def steady(self, drivers: Floats) -> tuple[Floats, Floats]:
        """Loads that the network cannot carry are met by extrapolating from smaller ones."""
        for share in (1.0, 0.9, 0.7, 0.4, 0.0):
            try:
                unknowns = steady_state(self.equations, share * drivers)
                break
            except RunError:
                if share == 0:
                    raise
        slopes = np.linalg.inv(self._jacobian(unknowns))[
            np.ix_(self._kept, self.equations.load_rows)
        ]
        return unknowns[self._kept] + slopes @ ((1 - share) * drivers), slopes

    def advance(self, points: Floats, drivers: Floats, step_s: float) -> Floats:
        return self.stepper(points.mean(axis=1), drivers.mean(axis=1), step_s)(points, drivers)

    def stepper(
        self, state: Floats, loads: Floats, step_s: float
    ) -> Callable[[Floats, Floats], Floats]:
        """``advance`` for points near one state: Newton's method with that state's Jacobian.

        Only friction is nonlinear. So the iteration runs on each resistance's excess over its
        tangent, a third as many numbers as there are unknowns, and the rest follows linearly.
        """
        equations, weight = self.equations, self._weight(step_s)
        centre, inverse, linearised_at = self._solve(self._expand @ state, loads, step_s)
        met = self._storage @ centre / step_s + weight * equations.forces(centre)
        by_flow, by_pressure = (each[:, None] for each in equations.slopes(linearised_at))
        by_excess = inverse[:, equations.resisted] * weight[equations.resisted]
        flow_by_excess = self._mean_flow @ by_excess
        pressure_by_excess = self._mean_pressure @ by_excess
        implied_by_state = self._expand[self._implied]
        reach = abs(by_excess).max(axis=0)  # the most that each excess moves any unknown

        def beyond_tangent(flow: Floats, pressure: Floats) -> Floats:
            return equations.resistance(flow, pressure) - by_flow * flow - by_pressure * pressure

        at_centre = beyond_tangent(
            self._mean_flow @ centre[:, None], self._mean_pressure @ centre[:, None]
        )

        def advance(points: Floats, drivers: Floats) -> Floats:
            old = np.empty((equations.size, points.shape[1]))
            old[self._kept], old[self._implied] = points, implied_by_state @ points
            tangent = centre[:, None] + inverse @ (self._sides(old, drivers, step_s) - met[:, None])
            flow, pressure = equations.mean_flow @ tangent, equations.mean_pressure @ tangent
            excess, at, last, far = np.zeros_like(flow), np.arange(old.shape[1]), np.inf, []
            trial = excess
            for _ in range(50):
                better = beyond_tangent(
                    flow - flow_by_excess @ trial, pressure - pressure_by_excess @ trial
                )
                better -= at_centre
                size = reach @ abs(better - trial)
                trial, going = better, ~(size <= TOLERANCE)
                astray = going & ~(size < last)
                # Setting points aside costs as much as an iteration, so it waits for many.
                if astray.any() or 2 * np.count_nonzero(going) < len(at):
                    far += at[astray].tolist()
                    excess[:, at], going = trial, going & ~astray
                    at, size = at[going], size[going]
                    if not len(at):
                        break
                    flow, pressure, trial = (
                        each.compress(going, axis=1) for each in (flow, pressure, trial)
                    )
                last = size
            new = tangent - by_excess @ excess
            for point in [*far, *at]:  # too far from the centre for its Jacobian
                new[:, point] = self._solve(old[:, point], drivers[:, point], step_s).unknowns
            return np.where(np.isfinite(new), new, tangent)[self._kept]

        return advance

    def linearise(self, state: Floats, drivers: Floats, step_s: float) -> Linearised:
        old = self._expand @ state
        new, inverse, _ = self._solve(old, drivers, step_s)
        by_old = self._storage / step_s - (1 - self._weight(step_s))[:, None] * self._jacobian(old)
        stored, inverse = self.equations.stored, inverse[self._kept]
        # The rows with a memory hold no link flow, so the old state enters as it is.
        by_state = inverse[:, stored] @ by_old[stored][:, self._kept]
        friction = theta(step_s) * self._friction(new) + (1 - theta(step_s)) * self._friction(old)
        by_friction = -inverse[:, self.equations.resisted[: self.parameters]] * friction
        return Linearised(
            new[self._kept], by_state, inverse[:, self.equations.load_rows], by_friction
        )

    def with_parameters(self, factors: Floats) -> "GasModel":
        """With a factor on each pipe's friction."""
        if (factors == 1).all():
            return self
        model = copy.copy(self)
        model.equations = copy.copy(self.equations)
        model.equations.drag = (
            self._drag * np.r_[factors.clip(0.1, 10), np.ones(len(self._drag) - len(factors))]
        )
        return model

    def steady_by_parameters(self, state: Floats) -> Floats:
        unknowns, rows = self._expand @ state, self.equations.resisted[: self.parameters]
        return -np.linalg.inv(self._jacobian(unknowns))[np.ix_(self._kept, rows)] * self._friction(
            unknowns
        )

    def momentum_misses(self, channels: Floats) -> tuple[Floats, Floats]:
        """By how many bar each pipe misses its steady law at these values of all channels, and the
        derivative of that by its friction factor."""
        equations = self.equations
        unknowns = np.r_[
            channels[: equations.pressures], channels[equations.pressures - equations.size :]
        ]
        return equations.forces(unknowns)[equations.resisted[: self.parameters]], self._friction(
            unknowns
        )

    def _friction(self, unknowns: Floats) -> Floats:
        """Each pipe's pressure loss at a factor of one."""
        flow, pressure = (
            self._mean_flow @ unknowns,
            np.maximum(self._mean_pressure @ unknowns, LOWEST_BAR),
        )
        return (self._drag * flow * abs(flow) / pressure)[: self.parameters]

    def observe(self, points: Floats, rows: Ints) -> Floats:
        return self.matrix[rows] @ points + self._offset[rows, None]

    def _solve(self, old: Floats, drivers: Floats, step_s: float) -> Solution:
        """One implicit step and its inverse Jacobian. Where none exists, the linearised step."""
        weight, storage = self._weight(step_s), self._storage / step_s
        sides = self._sides(old, drivers, step_s)

        def inverse_at(unknowns: Floats) -> Floats:
            factors, pivots, _ = lapack.dgetrf(storage + weight[:, None] * self._jacobian(unknowns))
            return lapack.dgetri(factors, pivots, lwork=64 * len(factors), overwrite_lu=1)[0]

        new, inverse, last, first = old, inverse_at(old), np.inf, None
        linearised_at = old
        for _ in range(30):
            step = inverse @ (storage @ new + weight * self.equations.forces(new) - sides)
            new, size = new - step, abs(step).max()
            first = first or Solution(new, inverse, linearised_at)
            if size < TOLERANCE:
                return Solution(new, inverse, linearised_at)
            if not size < 1e9:
                break
            if size > 0.3 * last:
                inverse, linearised_at = inverse_at(new), new
            last = size
        assert first
        return first

    def _weight(self, step_s: float) -> Floats:
        return np.where(self.equations.stored, theta(step_s), 1.0)

    def _sides(self, old: Floats, drivers: Floats, step_s: float) -> Floats:
        """Everything in the step's equations that does not depend on the new state."""
        equations = self.equations
        memory = (
            equations.storage @ old / step_s
            - ((1 - self._weight(step_s)) * equations.forces(old).T).T
        )
        return equations.boundary(drivers) + memory

    def _jacobian(self, unknowns: Floats) -> Floats:
        by_flow, by_pressure = self.equations.slopes(unknowns)
        jacobian = self._linear.copy()
        jacobian[self.equations.resisted] += (
            by_flow[:, None] * self._mean_flow + by_pressure[:, None] * self._mean_pressure
        )
        return jacobian


def _independent_unknowns(equations: Equations) -> tuple[Ints, Floats, Floats]:
    """Which unknowns are states, and the matrix and offset that give all unknowns from those."""
    junctions = [n for n, node in enumerate(equations.network.nodes) if node.kind == "junction"]
    balance = equations.outflow[junctions].toarray()
    links = balance[:, equations.first_link :]
    implied = np.empty(0, dtype=np.intp)
    if links.size:
        _, upper, order = qr(links, mode="economic", pivoting=True)
        implied = equations.first_link + order[: np.count_nonzero(abs(upper.diagonal()) > 1e-9)]
    kept = np.setdiff1d(np.arange(equations.size), implied)
    expand = np.eye(equations.size)[:, kept]
    offset, inverse = np.zeros(equations.size), -np.linalg.pinv(balance[:, implied])
    expand[implied], offset[implied] = (
        inverse @ balance[:, kept],
        inverse @ equations.leaks[junctions],
    )
    return kept, expand, offset
