"""A grid as the estimators see it: its state is the real and imaginary part of each voltage."""

from collections.abc import Sequence

import numpy as np

from twin.arrays import Complexes, Floats, Ints
from twin.estimation.models.base import Linearised, NetworkModel
from twin.networks.power.channels import IMAGINARY, Readout
from twin.networks.power.circuit import Circuit

HARMONIC_PU = 0.05  # the size of a large harmonic voltage


class PowerModel(NetworkModel):
    """A quasi-steady grid has no memory, so the voltages are their own drivers."""

    static = True
    fed_buses: Sequence[str] = ()  # where plants feed in that the grid's own tables do not have

    def __init__(
        self, grid: Circuit, channels: Sequence[str], order: int = 1, pinned: Sequence[int] = ()
    ) -> None:
        """The nodes ``pinned`` keep their nominal angle, as the reference for all others."""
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
        ending = "" if order == 1 else f"@h{order}"
        self.drivers = tuple(
            f"power/bus/{bus_of[n]}/{part}{ending}" for n in named for part in ("v_re", "v_im")
        )
        self.nominal_drivers = grid.voltage[named].view(float)
        self.scale = np.full(len(self.drivers), 1.0 if order == 1 else HARMONIC_PU)
        # Projects onto possible voltages: dead nodes at zero, pinned ones at their angle.
        self._possible = np.diag(np.repeat(grid.live[named], 2).astype(float))
        for at in 2 * np.flatnonzero(np.isin(named, pinned)):
            nominal = self.nominal_drivers[at : at + 2]
            self._possible[at : at + 2, at : at + 2] = np.outer(nominal, nominal) / (
                nominal @ nominal
            )
        self._linear = self._readout.part <= IMAGINARY
        self._slopes = self._derivative(self.nominal_drivers, np.arange(len(channels)))

    def steady(self, drivers: Floats) -> tuple[Floats, Floats]:
        return self._possible @ drivers, self._possible

    def advance(self, points: Floats, drivers: Floats, step_s: float) -> Floats:
        return self._possible @ drivers

    def linearise(self, state: Floats, drivers: Floats, step_s: float) -> Linearised:
        return Linearised(self._possible @ drivers, np.zeros_like(self._possible), self._possible)

    def is_linear(self, rows: Ints) -> bool:
        return bool(self._linear[rows].all())

    def observe(self, points: Floats, rows: Ints) -> Floats:
        return self._readout.values(self.voltage(points))[rows]

    def jacobian(self, state: Floats, rows: Ints) -> Floats:
        curved = ~self._linear[rows]
        if 2 * np.count_nonzero(curved) > len(rows):  # quicker than merging the two kinds
            return self._derivative(state, rows)
        slopes = self._slopes[rows]
        if curved.any():
            slopes[curved] = self._derivative(state, rows[curved])
        return slopes

    def voltage(self, points: Floats) -> Complexes:
        voltage = points[0::2] + 1j * points[1::2]
        return self._spread @ voltage + self._rest[:, None] if self._has_inner else voltage

    def _derivative(self, state: Floats, rows: Ints) -> Floats:
        slopes = self._readout.jacobian(self.voltage(state[:, None])[:, 0], rows)
        return (
            (slopes.view(complex) @ self._spread.conj()).view(float) if self._has_inner else slopes
        )
