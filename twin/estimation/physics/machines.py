"""The equations of the supplies and generators that hold a grid's voltages."""

from typing import NamedTuple

import numpy as np

from twin.arrays import Bools, Complexes, Floats
from twin.estimation.physics.base import Entries, Inputs
from twin.estimation.physics.connections import Connections
from twin.networks.power.circuit import Circuit
from twin.networks.power.grid import Grid
from twin.networks.power.sections import hosts, whole


class _Operation(NamedTuple):
    """Each by holder, in per unit."""

    voltage: Complexes
    made: Complexes
    runs: Floats
    scheduled: Floats  # its active power, with its share of the imbalance
    excess: Floats  # of its voltage over the set point
    along: Complexes  # turns a slack's set angle to zero; zero for a generator


class Machines:
    """A generator has its P and holds its voltage, or has tripped and makes nothing. A slack holds
    its angle too, and the first one's P fixes the imbalance that all share among them.

    Their unknowns and rows follow the nodes': P and Q of each holder, and last that imbalance.
    """

    def __init__(self, circuit: Circuit, connections: Connections) -> None:
        holders, slacks, grid = connections.holders, connections.slacks, whole(circuit)
        at, names, ones = hosts(circuit)[holders], connections.names(holders), np.ones(len(holders))
        self._holders, self._shares, self._base_mva = holders, connections.shares, circuit.base_mva
        self._is_slack = np.arange(len(holders)) < slacks
        self._v_at, self._p_at = 2 * at, 2 * (len(circuit.voltage) + np.arange(len(holders)))
        # Near enough the reactance that a machine sees, which only scales its equation.
        self._reactance = 2 / abs(connections.circuit.admittance.diagonal()[at]).clip(1.0)
        self.start = np.r_[connections.generated.view(float), 0.0]

        voltage, output_mw = circuit.voltage[at], connections.generated.real * circuit.base_mva
        runs = np.isin(at, grid.regulated).astype(float) if isinstance(grid, Grid) else ones
        is_free = (np.arange(slacks) > 0).astype(float)  # the first one's angle is the reference
        self.inputs = [
            Inputs("generation", names, output_mw, connections.capacity_mva),
            Inputs("set-point", names, np.abs(voltage), ones),
            Inputs("supply-angle", names[:slacks], np.angle(voltage[:slacks]), is_free),
            Inputs("generator", names[slacks:], runs[slacks:], ones[slacks:]),
        ]

    def made(self, unknowns: Floats) -> Complexes:
        return unknowns[self._p_at] + 1j * unknowns[self._p_at + 1]

    def residuals(self, unknowns: Floats, inputs: Floats, live: Bools) -> Floats:
        voltage, made, runs, scheduled, excess, along = self._operation(unknowns, inputs, live)
        active = np.where(self._is_slack, (voltage * along).imag, made.real - runs * scheduled)
        reactive = runs * excess + (1 - runs) * self._reactance * made.imag
        return np.append(np.column_stack([active, reactive]), made.real[0] - scheduled[0])

    def slopes(self, unknowns: Floats, inputs: Floats, live: Bools, first: int) -> list[Entries]:
        """The columns of their inputs begin at ``first``."""
        voltage, made, runs, scheduled, excess, along = self._operation(unknowns, inputs, live)
        count, last, v_at, p_at = len(runs), len(unknowns) - 1, self._v_at, self._p_at
        q_at, direction = p_at + 1, voltage / abs(voltage).clip(1e-9)
        output_at, set_point_at, third_at = first + np.arange(3 * count).reshape(3, count)
        can_run = live[self._holders] & ~self._is_slack
        # Further slacks have no schedule, and the first one's is the last row.
        has_schedule, schedule_at = ~self._is_slack | (np.arange(count) == 0), np.r_[last, p_at[1:]]
        return [
            (1.0 * has_schedule, schedule_at, p_at),
            (-runs * has_schedule / self._base_mva, schedule_at, output_at),
            (-runs * has_schedule * self._shares, schedule_at, np.full(count, last)),
            (along.imag, p_at, v_at),
            (along.real, p_at, v_at + 1),
            (-(voltage * along).real - scheduled * can_run, p_at, third_at),
            (runs * direction.real, q_at, v_at),
            (runs * direction.imag, q_at, v_at + 1),
            ((1 - runs) * self._reactance, q_at, q_at),
            (-runs, q_at, set_point_at),
            ((excess - self._reactance * made.imag) * can_run, q_at, third_at),
        ]

    def _operation(self, unknowns: Floats, inputs: Floats, live: Bools) -> _Operation:
        output_mw, set_point, angle_or_switch = inputs.reshape(3, -1)
        voltage = unknowns[self._v_at] + 1j * unknowns[self._v_at + 1]
        return _Operation(
            voltage,
            self.made(unknowns),
            np.where(self._is_slack, 1.0, angle_or_switch) * live[self._holders],
            output_mw / self._base_mva + self._shares * unknowns[-1],
            abs(voltage) - set_point,
            np.exp(-1j * angle_or_switch) * self._is_slack,
        )
