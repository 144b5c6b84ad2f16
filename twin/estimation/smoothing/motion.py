"""How a network's drivers may move, as far as its file says. The history refines this."""

from collections.abc import Mapping, Sequence
from typing import NamedTuple

import numpy as np
from scipy import sparse
from scipy.linalg import lstsq

from twin.arrays import Complexes, Floats
from twin.estimation.filters.belief import triangularize
from twin.estimation.models.power import PowerModel
from twin.estimation.protocol import UNKNOWN_SHARE, NetworkView
from twin.networks.power.grid import Grid
from twin.networks.power.sections import hosts, whole

USUAL_STEP_S = 300.0
USUAL_CHANGE = 0.04  # in that step, as a share of the range: about 1% of a load
# The ranges, as standard deviations. A load's is UNKNOWN_SHARE of its size.
SET_POINT_PU = 0.02
SERIES_SHARE = 0.15  # of a branch's voltage drop: a wrong impedance, or one step of a tap
STRAY_SHARE = 0.01  # of the mean injection, at any node: a wrong shunt, or a load not in the file
SMALLEST_SHARE = 0.2  # of the mean injection: a small load may grow as if it were this large
HARMONIC_SHARE = 0.1  # of an injection at the fundamental


class Causes(NamedTuple):
    """Independent reasons for the drivers to move. Each is a root (drivers, any) of their range."""

    common: Floats  # (drivers,) all demand together
    others: Sequence[Floats]
    centre: Floats  # (drivers,) of the range

    @property
    def root(self) -> Floats:
        return np.column_stack([self.common, *self.others])


def pipe_causes(view: NetworkView, coupled: Mapping[str, float], usual: Floats) -> Causes:
    """Only loads follow the common demand. Set points and the weather move on their own.

    ``coupled`` has the means of the loads that other networks set, by channel.
    """
    nominal = zip(view.model.drivers, view.model.nominal_drivers, strict=True)
    centre = np.array([coupled.get(name, value) for name, value in nominal])
    is_load = view.model.is_load
    own = np.diag(np.maximum(view.unknown_drivers, UNKNOWN_SHARE * abs(centre) * is_load))
    return Causes(UNKNOWN_SHARE * centre * is_load, [own[:, is_load], own[:, ~is_load]], centre)


class GridCauses:
    """Voltages answer the injections and set points through the linearised power flow, and a
    harmonic's through its impedance matrix."""

    def __init__(
        self,
        model: PowerModel,
        fundamental: PowerModel,
        slack: Sequence[int],
        coupled_mw: Mapping[str, float],
    ) -> None:
        """``slack`` has nodes, and ``coupled_mw`` the size of what other networks put on a bus."""
        self._model, self._is_harmonic = model, model is not fundamental
        base, grid = fundamental.grid, whole(fundamental.grid)
        self._held = np.array(grid.references if isinstance(grid, Grid) else slack, dtype=np.intp)
        self._regulated = self._held[:0]
        if isinstance(grid, Grid) and not self._is_harmonic:
            self._regulated = np.setdiff1d(grid.regulated, self._held)
        self._power = base.voltage[hosts(base)] * (base.admittance @ base.voltage).conj()
        size = np.maximum(abs(self._power), abs(base.demand))
        self._mean = float(size[size > 1e-6 * size.max()].mean()) if size.any() else 1e-3
        for bus in fundamental.ratings_mw:  # a plant of unknown size
            size[base.node_of[bus]] += 2 * self._mean
        for bus, mw in coupled_mw.items():
            size[base.node_of[bus]] += mw / base.base_mva
        self._size = np.maximum(size, SMALLEST_SHARE * self._mean) * (size > 1e-6 * size.max())
        self._equations = self._linearised()

    def __call__(self, usual: Floats) -> Causes:
        grid, nodes = self._model.grid, np.eye(len(self._size))
        centre = self._model.nominal_drivers
        own = UNKNOWN_SHARE * (nodes * self._size)[:, self._size > 0]
        stray = STRAY_SHARE * self._mean * np.hstack([nodes, 1j * nodes])
        if self._is_harmonic:
            held = SET_POINT_PU * HARMONIC_SHARE * nodes[:, self._held]
            kinds = [
                self._answer(HARMONIC_SHARE * np.hstack([own, 1j * own])),
                self._answer(HARMONIC_SHARE * stray),
                self._answer(np.hstack([held, 1j * held]), sets=True),
            ]
            turn = (1j * usual.view(complex)).view(float)  # an error in the common angle
            return Causes(UNKNOWN_SHARE * usual, [*kinds, UNKNOWN_SHARE * turn[:, None]], centre)
        # By reciprocity, a voltage in series with a branch end injects that end's admittances.
        ends = grid.end_admittance.toarray()
        drop = abs(ends @ grid.voltage) / np.maximum(abs(ends).max(axis=1, initial=0.0), 1e-12)
        series = grid.voltage[hosts(grid), None] * (ends.T * SERIES_SHARE * drop).conj()
        set_points = nodes * grid.voltage
        set_points[self._regulated, self._regulated] = 1j  # their second equation is for |V|
        set_points = SET_POINT_PU * set_points[:, [*self._held, *self._regulated]]
        kinds = [self._answer(each) for each in (own, 0.5j * own, stray)]
        kinds += [
            self._answer(np.hstack([series, 1j * series])),
            self._answer(set_points, sets=True),
        ]
        return Causes(self._answer(UNKNOWN_SHARE * self._power[:, None])[:, 0], kinds, centre)

    def _linearised(self) -> Floats:
        """The voltages' answer (states, 2 nodes) to what each node's two equations hold."""
        grid = self._model.grid
        admittance, nodes = grid.admittance.toarray(), np.eye(len(grid.voltage))
        if self._is_harmonic:
            by_real, by_imaginary = admittance, 1j * admittance
        else:
            host = hosts(grid)
            direct = (admittance @ grid.voltage).conj()[:, None] * nodes[host]
            through = grid.voltage[host, None] * admittance.conj()
            by_real, by_imaginary = direct + through, 1j * (direct - through)
        given = [*self._held, *np.flatnonzero(~grid.live)]
        by_real[given], by_imaginary[given] = nodes[given], 1j * nodes[given]
        at = self._regulated
        by_real.imag[at] = nodes[at] * np.cos(np.angle(grid.voltage))
        by_imaginary.imag[at] = nodes[at] * np.sin(np.angle(grid.voltage))
        jacobian = _pairs(np.stack([by_real, by_imaginary], axis=2).reshape(len(nodes), -1))
        # A winding without a ground leaves one voltage open, so there may be no inverse.
        size = np.maximum(abs(jacobian).max(axis=1), 1e-12)
        inverse = lstsq(jacobian / size[:, None], np.diag(1 / size), 1e-11, lapack_driver="gelsy")
        shown = (2 * self._model.nodes[:, None] + np.arange(2)).ravel()
        return sparse.csr_array(self._model.possible) @ inverse[0][shown]

    def _answer(self, changes: Complexes | Floats, *, sets: bool = False) -> Floats:
        """To changes (nodes, any) of the injections, or of the set points."""
        changes = changes * self._model.grid.live[:, None].astype(complex)
        if not sets:
            changes[self._held] = 0.0
            changes.imag[self._regulated] = 0.0
        root = self._equations @ _pairs(changes)
        return triangularize(root) if root.shape[1] > len(root) else root


def _pairs(rows: Complexes) -> Floats:
    """Each row's real part, followed by its imaginary part."""
    return np.stack([rows.real, rows.imag], axis=1).reshape(2 * len(rows), rows.shape[1])
