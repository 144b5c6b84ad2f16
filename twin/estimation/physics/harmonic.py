"""A grid at one harmonic order, where loads and machines are current sources with an admittance."""

import numpy as np
from scipy import sparse

from twin.arrays import Complexes, Floats, summed
from twin.estimation.models.power import PowerModel
from twin.estimation.physics.base import Entries
from twin.estimation.physics.connections import Connections
from twin.estimation.physics.grid import GridPhysics, OperatingPoint, in_balance


class HarmonicPhysics(GridPhysics):
    """Its own inputs are a factor on each node's admittance to ground."""

    def __init__(
        self, model: PowerModel, fundamental: PowerModel, connections: Connections, turns: bool
    ) -> None:
        inputs, nodes = zip(*connections.damping(model), strict=True)
        super().__init__(
            model, fundamental, connections, turns, connections.currents(model), inputs
        )
        self._damping = sparse.coo_array(model.damping if model.damping is not None else (1, 1))
        damped, number = np.concatenate(nodes), np.zeros(self._nodes, dtype=np.intp)
        number[damped] = np.arange(len(damped))
        self._factor = number[self._damping.row]  # each entry's, among its own inputs

    def start(self, inputs: Floats) -> Floats:
        return np.zeros(len(self.scale))

    def _taken(self, point: OperatingPoint) -> tuple[Complexes, Floats]:
        damping = self._damping
        grounded = point.own[self._factor] * damping.data * point.voltage[damping.col]
        return point.drawn + summed(damping.row, grounded, self._nodes), np.empty(0)

    def _taken_slopes(self, point: OperatingPoint) -> tuple[list[Entries], list[Entries]]:
        row, column, admittance = self._damping.row, self._damping.col, self._damping.data
        every, factors = np.arange(self._nodes), self._own_column + self._factor
        weights = [
            in_balance(point, 1.0, every, self._drawn_term + every),
            in_balance(point, point.own[self._factor] * admittance, row, column),
        ]
        values, rows, columns = in_balance(point, admittance * point.voltage[column], row, factors)
        return weights, [(values.real, rows, columns)]
