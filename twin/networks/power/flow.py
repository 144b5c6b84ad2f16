"""Power flow for a long series of nearby cases."""

import copy
from collections.abc import Callable
from contextlib import suppress
from functools import lru_cache
from typing import Protocol

import numpy as np
from scipy import sparse
from scipy.linalg import lapack
from scipy.sparse.linalg import splu

from twin.arrays import Complexes, Floats
from twin.errors import RunError
from twin.networks.power.convert import runpp
from twin.networks.power.grid import Grid

DENSE_NODES = 150  # below this, a dense product is quicker than a sparse one
TOLERANCE_PU = 1e-10
# These may first take effect at some load far from the nominal one, where no check would see it.
RUNPP_OPTIONS = ("enforce_q_lims", "enforce_p_lims", "distributed_slack")


class PowerFlow(Protocol):
    def solve(self, demand: Complexes, generation: Floats) -> Complexes:
        """Node voltages for a demand and a generation at each node. Dead nodes are at zero."""


class Newton:
    """Newton's method in polar form, which keeps its factorisation while that converges well."""

    def __init__(self, grid: Grid) -> None:
        self.grid = grid
        free = grid.live.copy()
        free[grid.slack] = False
        self.angles = np.flatnonzero(free)
        free[grid.regulated] = False
        self.magnitudes = np.flatnonzero(free)
        # Where the unknowns lie in (magnitude, angle) pairs, and their equations in (P, Q) pairs.
        self.unknowns = np.concatenate([2 * self.angles + 1, 2 * self.magnitudes])
        self.equations = np.concatenate([2 * self.angles, 2 * self.magnitudes + 1])
        self.polar = np.column_stack(
            [abs(grid.voltage) * grid.live, np.angle(grid.voltage)]
        ).ravel()
        dense = grid.nodes <= DENSE_NODES
        self.admittance = grid.admittance.toarray() if dense else grid.admittance
        self.correction: Callable[[Floats], Floats] | None = None

    def solve(self, demand: Complexes, generation: Floats) -> Complexes:
        polar, last = self.polar.copy(), np.inf
        magnitude, angle = polar[0::2], polar[1::2]
        injection = generation - demand
        for _ in range(60):
            voltage = magnitude * np.exp(1j * angle)
            if self.grid.voltage_dependent:
                injection = generation - self.grid.consumption(demand, magnitude)
            mismatch = voltage * self.admittance.dot(voltage).conj() - injection
            residual = mismatch.view(float)[self.equations]
            if self.correction is None:
                self.correction = self._factorise(voltage)
            step = self.correction(residual)
            size = float(step.dot(step)) ** 0.5
            if size < TOLERANCE_PU:
                self.polar = polar
                return voltage
            if not size < 10:
                break
            polar[self.unknowns] -= step
            if size > 0.05 * last:
                self.correction = None
            last = size
        self.correction = None
        raise self._failure(demand)

    def jacobian(self, voltage: Complexes) -> sparse.csc_array:
        """The derivative of the (P, Q) equations by the unknown angles and magnitudes."""
        admittance, diagonal = self.grid.admittance, sparse.diags_array
        current, direction = admittance @ voltage, np.exp(1j * np.angle(voltage))
        across = diagonal(voltage) @ admittance.conj()
        by_angle = 1j * (diagonal(voltage * current.conj()) - across @ diagonal(voltage.conj()))
        by_size = diagonal(direction * current.conj()) + across @ diagonal(direction.conj())
        both = sparse.hstack(
            [by_angle.tocsc()[:, self.angles], by_size.tocsc()[:, self.magnitudes]], format="csr"
        )
        return sparse.vstack([both[self.angles].real, both[self.magnitudes].imag], format="csc")

    def _factorise(self, voltage: Complexes) -> Callable[[Floats], Floats]:
        if not len(self.unknowns):
            return lambda residual: residual
        if self.grid.nodes <= DENSE_NODES:
            factors, pivots, singular = lapack.dgetrf(self._dense_jacobian(voltage))
            if not singular:
                return lapack.dgetri(factors, pivots)[0].dot
        else:
            with suppress(RuntimeError):  # singular
                return splu(self.jacobian(voltage)).solve
        return lambda residual: np.full_like(residual, np.inf)

    def _dense_jacobian(self, voltage: Complexes) -> Floats:
        """On a small grid, assembling the sparse one costs as much as dozens of power flows."""
        drawn, direction = (self.admittance @ voltage).conj(), np.exp(1j * np.angle(voltage))
        across = voltage[:, None] * self.admittance.conj()
        by_angle = 1j * (np.diag(voltage * drawn) - across * voltage.conj())
        by_size = np.diag(direction * drawn) + across * direction.conj()
        both = np.hstack([by_angle[:, self.angles], by_size[:, self.magnitudes]])
        return np.vstack([both[self.angles].real, both[self.magnitudes].imag])

    def _failure(self, demand: Complexes) -> RunError:
        grid, magnitude = self.grid, self.polar[0::2]
        weakest = min(
            (bus for bus, node in grid.node_of.items() if grid.live[node]),
            key=lambda bus: magnitude[grid.node_of[bus]],
        )
        return RunError(
            f"the power flow has no solution for {demand.real.sum() * grid.base_mva:.6g} MW of "
            f"demand; the lowest voltage before was {magnitude[grid.node_of[weakest]]:.3f} pu, at "
            f"bus {weakest}"
        )


class Runpp:
    """pandapower's own solver, for devices that the admittance matrix does not describe."""

    def __init__(self, grid: Grid) -> None:
        import pandapower

        self.grid, self.net = grid, copy.deepcopy(grid.net)
        bus_of = {node: int(bus) for bus, node in grid.node_of.items()}
        self.nodes = list(bus_of)
        self.generators = [grid.node_of.get(str(bus), grid.nodes) for bus in self.net.gen.bus]
        # One static generator at each node carries the difference from the nominal case.
        self.rows = pandapower.create_sgens(self.net, list(bus_of.values()), p_mw=0.0)

    def solve(self, demand: Complexes, generation: Floats) -> Complexes:
        from pandapower import LoadflowNotConverged

        grid = self.grid
        less_demand = (grid.demand - demand)[self.nodes] * grid.base_mva
        # Generators change their own output, so that their limits apply to it.
        change = (generation - grid.generation) / np.where(grid.dispatchable, grid.dispatchable, 1)
        self.net.gen["p_mw"] = grid.net.gen.p_mw * (1 + np.append(change, 0)[self.generators])
        self.net.sgen.loc[self.rows, "p_mw"] = less_demand.real
        self.net.sgen.loc[self.rows, "q_mvar"] = less_demand.imag
        try:
            try:
                runpp(self.net, grid.net.get("first_guess", "auto"))
            except LoadflowNotConverged:
                runpp(self.net, "dc")
        except LoadflowNotConverged as error:
            raise RunError(f"pandapower's power flow has no solution: {error}") from error
        return np.array(self.net._ppc["internal"]["V"])


@lru_cache(maxsize=8)
def newton_agrees(grid: Grid) -> bool:
    """Whether the quick solver matches ``runpp`` on this grid, at and off the nominal case."""
    if any(map(grid.net.user_pf_options.get, RUNPP_OPTIONS)):
        return False
    try:
        lighter = (0.99 * grid.demand, grid.generation - 0.01 * grid.dispatchable)
        nominal = Newton(grid).solve(grid.demand, grid.generation) - grid.voltage
        off = Newton(grid).solve(*lighter) - Runpp(grid).solve(*lighter)
    except RunError:
        return False
    return bool(max(abs(nominal).max(), abs(off).max()) < 1e-7)
