"""The gas network in time: a steady start, then implicit steps."""

from collections.abc import Callable
from functools import partial

import numpy as np
from scipy import sparse
from scipy.sparse.linalg import splu

from twin.arrays import Floats
from twin.errors import RunError
from twin.networks.gas.equations import Equations, theta
from twin.networks.gas.network import GasNetwork

TOLERANCE = 1e-8  # of each equation, in bar or kg/s


def steady_state(equations: Equations, load_kg_s: Floats, guess: Floats | None = None) -> Floats:
    """Solve G(u) = b by damped Newton steps, or say where the pressure gives out."""
    sides = equations.boundary(load_kg_s)
    pressures = slice(equations.pressures)
    least_flow = 0.0
    if guess is None:
        guess = np.zeros(equations.size)
        guess[pressures] = equations.held.max()
        least_flow = max(abs(load_kg_s).sum(), 1.0)  # at rest, a pipe has no slope to go by
    unknowns = guess.copy()
    for _ in range(200):
        residual = equations.forces(unknowns) - sides
        if abs(residual).max() < TOLERANCE:
            return unknowns
        step = _solver(equations.jacobian(unknowns, least_flow))(residual)
        if not np.isfinite(step).all():
            break
        fall = (step[pressures] / unknowns[pressures]).max()
        unknowns -= step * (1.0 if fall < 0.5 else 0.5 / fall)
        if unknowns[pressures].min() < 1e-3:
            break
        least_flow /= 3
    raise _failure(equations, unknowns, "there is no steady state for these loads")


class GasSimulation:
    def __init__(self, network: GasNetwork, load_kg_s: Floats, cell_m: float) -> None:
        self.cell_m = cell_m
        self.switch(network)
        self.unknowns = steady_state(self.equations, load_kg_s)

    def switch(self, network: GasNetwork) -> None:
        """Go on with the same gas in a network whose links or pressures are set differently."""
        self.equations = Equations(network, self.cell_m)
        self.channels, self._readout, self._offset = self.equations.readout()
        self._step_s = 0.0
        self._solve: Callable[[Floats], Floats] | None = None

    def step(self, step_s: float, load_kg_s: Floats) -> None:
        """Advance to a time ``step_s`` later, at which the loads are as given."""
        equations, old = self.equations, self.unknowns
        if step_s != self._step_s:
            self._step_s, self._solve = step_s, None
            self._storage = equations.storage / step_s
            self._weight = np.where(equations.stored, theta(step_s), 1.0)
        storage, weight = self._storage, self._weight
        forces = equations.forces(old)
        sides = equations.boundary(load_kg_s) - (1 - weight) * forces
        new, residual, last = old.copy(), weight * forces - sides, np.inf
        for _ in range(80):
            error = abs(residual).max()
            if error < TOLERANCE:
                break
            if not np.isfinite(error):
                raise _failure(equations, old, "the pipe equations have no solution")
            if self._solve is None or error > 0.05 * last:  # the old factorisation has gone stale
                self._solve = _solver(
                    storage + sparse.diags_array(weight) @ equations.jacobian(new)
                )
            new -= self._solve(residual)
            residual = storage @ (new - old) + weight * equations.forces(new) - sides
            last = error
        else:
            raise _failure(equations, old, "the pipe equations have no solution")
        if new[: equations.pressures].min() <= 0:
            raise _failure(equations, new, "the pressure is no longer positive")
        self.unknowns = new

    def values(self) -> Floats:
        return self._readout @ self.unknowns + self._offset

    def line_pack_kg(self) -> float:
        return self.equations.line_pack_kg(self.unknowns)


def _solver(matrix: sparse.sparray) -> Callable[[Floats], Floats]:
    """SuperLU's transposed solve takes a third less time on these narrow factors."""
    try:
        return partial(splu(sparse.csc_array(matrix.T)).solve, trans="T")
    except RuntimeError:  # singular
        return lambda residual: np.full_like(residual, np.nan)


def _failure(equations: Equations, unknowns: Floats, cause: str) -> RunError:
    pressure = unknowns[: equations.pressures]
    lowest = int(pressure.argmin())
    where = equations.places[lowest]
    if lowest >= len(equations.node):
        where += f", near {equations.places[int(pressure[: len(equations.node)].argmin())]}"
    return RunError(
        f"{cause}: the pressure gives out at {where} ({pressure[lowest]:.3g} bar); "
        "lower the loads, or raise source pressures or compressor ratios"
    )
