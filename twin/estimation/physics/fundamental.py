"""A grid at its fundamental, where loads and machines set powers: a power flow."""

import numpy as np

from twin.arrays import Complexes, Floats
from twin.estimation.models.power import PowerModel
from twin.estimation.physics.base import Entries
from twin.estimation.physics.connections import Connections
from twin.estimation.physics.grid import GridPhysics, OperatingPoint, in_balance
from twin.estimation.physics.machines import Machines
from twin.networks.power.sections import hosts

COLLAPSE_PU = 0.3  # below this a load acts as an impedance, so that its current stays finite


class FundamentalPhysics(GridPhysics):
    """The unknowns of ``Machines`` follow the voltages."""

    def __init__(
        self, model: PowerModel, nominal: PowerModel, connections: Connections, turns: bool
    ) -> None:
        self._machines = machines = Machines(model.grid, connections)
        drawn, further = connections.powers(), len(machines.start)
        super().__init__(model, nominal, connections, turns, drawn, machines.inputs, further)
        self._host, self._holders = hosts(model.grid), connections.holders
        self._always_drawn = connections.local
        self._start = np.r_[nominal.grid.voltage.view(float), machines.start]

    def start(self, inputs: Floats) -> Floats:
        return self._start.copy()

    def _taken(self, point: OperatingPoint) -> tuple[Complexes, Floats]:
        voltage, squared = self._voltages(point)
        residuals = self._machines.residuals(point.unknowns, point.own, point.live)
        return self._net(point).conj() * voltage / squared, residuals

    def _taken_slopes(self, point: OperatingPoint) -> tuple[list[Entries], list[Entries]]:
        (voltage, squared), net = self._voltages(point), self._net(point).conj()
        holds, by_power = squared > COLLAPSE_PU**2, voltage / squared
        every, holders = np.arange(self._nodes), self._holders
        made = self._further_term + np.arange(len(holders))
        weights = [
            in_balance(point, net / squared * ~holds, every, self._host),
            in_balance(point, -net * by_power**2 * holds, every, self._host, conjugated=True),
            in_balance(point, by_power, every, self._drawn_term + every, conjugated=True),
            in_balance(point, -by_power[holders], holders, made, conjugated=True),
        ]
        real = self._machines.slopes(point.unknowns, point.own, point.live, self._own_column)
        return weights, real

    def _voltages(self, point: OperatingPoint) -> tuple[Complexes, Floats]:
        """Of each node or section, and the square that its power is divided by."""
        voltage = point.voltage[self._host]
        return voltage, (abs(voltage) ** 2).clip(COLLAPSE_PU**2)

    def _net(self, point: OperatingPoint) -> Complexes:
        """The power that each node takes, less what its machines make."""
        net = point.drawn.copy()
        net[self._holders] -= self._machines.made(point.unknowns)
        return net
