"""A grid as the estimators see it: its state is the real and imaginary part of each voltage."""

from collections.abc import Sequence

import numpy as np

from twin.arrays import Complexes, Floats, Ints
from twin.estimation.models.base import Linearised, NetworkModel
from twin.networks.power.channels import IMAGINARY, Readout
from twin.networks.power.circuit import Circuit


class PowerModel(NetworkModel):
    """A quasi-steady grid has no memory, so the voltages are their own drivers."""

    static = True

    def __init__(self, grid: Circuit, channels: Sequence[str]) -> None:
        self.grid, self.channels = grid, tuple(channels)
        self._readout = Readout(grid, channels)
        # Nodes without a bus, such as star points, follow from the buses around them.
        bus_of = {node: bus for bus, node in reversed(list(grid.node_of.items()))}
        self.nodes = named = np.array(sorted(bus_of))
        inner = np.setdiff1d(np.arange(len(grid.voltage)), named)
        self._spread = np.eye(len(grid.voltage), dtype=complex)[:, named]
        self._rest = np.zeros(len(grid.voltage), dtype=complex)
        if len(inner):
            rows = grid.admittance[inner].toarray()
            inverse = np.linalg.pinv(rows[:, inner])
            self._spread[inner] = -inverse @ rows[:, named]
            self._rest[inner] = inverse @ (rows @ grid.voltage)
        self._has_inner = bool(len(inner))
        self._live = np.repeat(grid.live[named], 2).astype(float)
        self.drivers = tuple(
            f"power/bus/{bus_of[n]}/{part}" for n in named for part in ("v_re", "v_im")
        )
        self.nominal_drivers = grid.voltage[named].view(float)
        self.scale = np.ones(len(self.drivers))
        self._linear = self._readout.part <= IMAGINARY
        self._slopes = self._derivative(self.nominal_drivers, np.arange(len(channels)))

    def steady(self, drivers: Floats) -> tuple[Floats, Floats]:
        return drivers * self._live, np.diag(self._live)

    def advance(self, points: Floats, drivers: Floats, step_s: float) -> Floats:
        return drivers * self._live[:, None]

    def linearise(self, state: Floats, drivers: Floats, step_s: float) -> Linearised:
        return Linearised(
            drivers * self._live, np.zeros((len(state), len(state))), np.diag(self._live)
        )

    def is_linear(self, rows: Ints) -> bool:
        return bool(self._linear[rows].all())

    def observe(self, points: Floats, rows: Ints) -> Floats:
        return self._readout.values(self._voltage(points))[rows]

    def jacobian(self, state: Floats, rows: Ints) -> Floats:
        slopes, curved = self._slopes[rows], ~self._linear[rows]
        if curved.any():
            slopes[curved] = self._derivative(state, rows[curved])
        return slopes

    def _voltage(self, points: Floats) -> Complexes:
        voltage = points[0::2] + 1j * points[1::2]
        return self._spread @ voltage + self._rest[:, None] if self._has_inner else voltage

    def _derivative(self, state: Floats, rows: Ints) -> Floats:
        slopes = self._readout.jacobian(self._voltage(state[:, None])[:, 0], rows)
        return (
            (slopes.view(complex) @ self._spread.conj()).view(float) if self._has_inner else slopes
        )
