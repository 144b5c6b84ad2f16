"""A gas network as the estimators see it: one cell to a pipe."""

import copy
from collections.abc import Callable
from contextlib import suppress
from functools import cached_property

import numpy as np
from scipy import sparse
from scipy.linalg import qr

from twin.arrays import Floats, Ints, assembled
from twin.errors import RunError
from twin.estimation.models.base import Linearised, NetworkModel
from twin.estimation.models.gas_step import GasStep
from twin.networks.gas.control import LOAD_SHARES
from twin.networks.gas.equations import LOWEST_BAR, Equations, theta
from twin.networks.gas.network import GasNetwork
from twin.networks.gas.newton import PressureGivesOut, factorised
from twin.networks.gas.simulation import steady_state

MOST_STEPS = 8  # lengths of step whose matrices are kept
SOURCE_STRAY = 0.03  # of its nominal pressure: how far off a source may be, if nothing is known


class GasModel(NetworkModel):
    """The state is every node's pressure and the flow at both ends of every pipe.

    The flow through a link is part of it only where the balance at junctions leaves it open.
    """

    def __init__(self, network: GasNetwork) -> None:
        self.equations = equations = Equations(network, cell_m=np.inf)
        self.channels, readout, offset = equations.readout()
        self.drivers = tuple(f"gas/node/{node.id}/load" for node in network.loaded)
        self.drivers += tuple(f"gas/node/{name}/pressure" for name in network.wandering)
        self.nominal_drivers = np.r_[network.load_kg_s, network.wandering_bar]
        self.strays = SOURCE_STRAY * network.wandering_bar
        self._kept, self._expand, leaked = _independent_unknowns(equations)
        self._offset = offset + readout @ leaked
        self._readout = sparse.csr_array(readout @ self._expand)
        is_pressure = self._kept < equations.pressures
        self.scale = np.where(
            is_pressure, equations.held.max(), max(abs(network.load_kg_s).mean(), 1e-3)
        )
        self.parameters, self._drag = len(network.pipes), equations.drag
        self._steps: dict[float, GasStep] = {}  # shared with the copies for other friction

    @cached_property
    def matrix(self) -> Floats:  # type: ignore[override]
        return self._readout.toarray()

    def steady(self, drivers: Floats) -> tuple[Floats, Floats]:
        """Loads that the network cannot carry are met by extrapolating from smaller ones,
        and from source pressures that are nearer to the nominal ones."""
        idle = np.where(self.is_load, 0.0, self.nominal_drivers)
        for share in LOAD_SHARES:
            try:
                unknowns = self._steady_unknowns(idle + share * (drivers - idle))
                break
            except RunError:
                if share == 0:
                    raise
        slopes = self._steady_slopes(unknowns, self.equations.driver_rows)
        return unknowns[self._kept] + slopes @ ((1 - share) * (drivers - idle)), slopes

    def advance(self, points: Floats, drivers: Floats, step_s: float) -> Floats:
        return self.stepper(points.mean(axis=1), drivers.mean(axis=1), step_s)(points, drivers)

    def stepper(
        self, state: Floats, loads: Floats, step_s: float
    ) -> Callable[[Floats, Floats], Floats]:
        """``advance`` for points near one state, with all that they can share done once."""
        return self._step(step_s).stepper(self.equations, state, loads)

    def linearise(self, state: Floats, drivers: Floats, step_s: float) -> Linearised:
        step, weight = self._step(step_s), theta(step_s)
        new, by_state, by_sides = step.linearised(self.equations, state, drivers)
        friction = weight * self._friction(self._expand @ new)
        friction += (1 - weight) * self._friction(self._expand @ state)
        by_friction = -by_sides[:, : self.parameters] * friction
        return Linearised(new, by_state, by_sides[:, step.loads], by_friction)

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
        return -self._steady_slopes(unknowns, rows) * self._friction(unknowns)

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
        flow = self.equations.mean_flow @ unknowns
        pressure = np.maximum(self.equations.mean_pressure @ unknowns, LOWEST_BAR)
        if self.equations.gas:
            pressure = pressure / self.equations.gas.z(pressure)
        return (self._drag * flow * abs(flow) / pressure)[: self.parameters]

    def observe(self, points: Floats, rows: Ints) -> Floats:
        return (self._readout @ points)[rows] + self._offset[rows, None]

    def spread(self, state: Floats, rows: Ints, root: Floats) -> Floats:
        return (self._readout @ root)[rows]

    def _step(self, step_s: float) -> GasStep:
        if (key := round(step_s, 6)) not in self._steps:
            if len(self._steps) >= MOST_STEPS:
                del self._steps[next(iter(self._steps))]
            self._steps[key] = GasStep(self.equations, self._kept, self._expand, key)
        return self._steps[key]

    @cached_property
    def _nominal(self) -> Floats | None:
        with suppress(RunError):
            return steady_state(self.equations, self.nominal_drivers)
        return None

    def _steady_unknowns(self, loads: Floats) -> Floats:
        if self._nominal is not None:
            try:
                return steady_state(self.equations, loads, self._nominal)
            except PressureGivesOut:
                raise  # it would from any other start too
            except RunError:
                pass
        return steady_state(self.equations, loads)

    def _steady_slopes(self, unknowns: Floats, rows: Ints) -> Floats:
        """The steady state's derivative by the right-hand sides of these equations."""
        right = np.zeros((len(unknowns), len(rows)))
        right[rows, np.arange(len(rows))] = 1.0
        return factorised(self.equations, *self.equations.slopes(unknowns))(right)[self._kept]


def _independent_unknowns(equations: Equations) -> tuple[Ints, sparse.csr_array, Floats]:
    """Which unknowns are states, and the matrix and offset that give all unknowns from those."""
    junctions = [n for n, node in enumerate(equations.network.nodes) if node.kind == "junction"]
    balance = sparse.csr_array(equations.outflow[junctions])
    links = balance[:, equations.first_link :].toarray()
    linked = np.flatnonzero(links.any(axis=1))  # only these junctions need dense algebra
    balance, links = balance[linked], links[linked]
    implied = np.empty(0, dtype=np.intp)
    if links.size:
        _, upper, order = qr(links, mode="economic", pivoting=True)
        implied = equations.first_link + order[: np.count_nonzero(abs(upper.diagonal()) > 1e-9)]
    kept = np.setdiff1d(np.arange(equations.size), implied)
    offset, inverse = np.zeros(equations.size), -np.linalg.pinv(balance[:, implied].toarray())
    offset[implied] = inverse @ equations.leaks[junctions][linked]
    weights = inverse @ balance[:, kept]
    rows, columns = np.nonzero(abs(weights) > 1e-12)
    entries = [(1.0, kept, np.arange(len(kept))), (weights[rows, columns], implied[rows], columns)]
    return kept, assembled(entries, (equations.size, len(kept))).tocsr(), offset
