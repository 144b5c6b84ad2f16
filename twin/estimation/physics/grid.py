"""A grid, or one harmonic order of it: Kirchhoff's current law at every node."""

from typing import Any, NamedTuple

import numpy as np
from scipy import sparse

from twin.arrays import Bools, Complexes, Floats, Ints, assembled, summed
from twin.channels import order_of
from twin.estimation.models.power import PowerModel
from twin.estimation.physics.base import Inputs, Physics
from twin.estimation.physics.branches import Branches, Currents
from twin.estimation.physics.connections import Connections
from twin.networks.power.grid import Grid
from twin.networks.power.sections import hosts, whole

COLLAPSE_PU = 0.3  # below this a load acts as an impedance, so that its current stays finite
NEWTON_PU = 0.5  # the most that a voltage moves in one iteration
PARTS = np.array([1, -1j])  # a phasor times these has its two parts as real parts


class _Point(NamedTuple):
    voltage: Complexes  # and then the currents of metered busbar sections
    currents: Currents
    switched: Complexes  # the admittance that each bank has beyond the file's
    phasors: Complexes  # voltages, currents into the grid, currents into branch ends
    drawn: Complexes  # by node: a power, or at a harmonic a current
    turn: complex  # from the slack's frame to the clock's


class GridPhysics(Physics):
    """The unknowns are the voltages in the slack's frame. At the fundamental, P and Q of each node
    that holds a voltage follow, and last the imbalance that the machines share among them."""

    def __init__(
        self, model: PowerModel, fundamental: PowerModel, connections: Connections, turns: bool
    ) -> None:
        """``fundamental`` is the nominal one. The phasors may turn against the clock."""
        self.circuit = circuit = model.grid
        self.channels, self._readout = model.channels, model.readout
        self._order, self._host = order_of(model.channels[0]), hosts(circuit)
        self._branches, self._connections = Branches(model, fundamental), connections
        self._nodes = nodes = len(circuit.voltage)
        gather = assembled(
            [(1.0, circuit.end_node, np.arange(len(circuit.end_node)))],
            (nodes, len(circuit.end_node)),
        )
        self._shunts = sparse.coo_array(circuit.admittance - gather @ circuit.end_admittance)
        is_fundamental = self._order == 1
        self._holders = connections.holders[: None if is_fundamental else 0]
        drawn = connections.powers() if is_fundamental else connections.currents(model)
        damping = [] if is_fundamental else connections.damping(model)
        groups = [
            self._branches.inputs,
            [connections.shunts],
            [each.inputs for each in drawn],
            self._machine_inputs() if is_fundamental else [inputs for inputs, _ in damping],
            [Inputs("common-angle", ["power"] * turns, *np.array([[0.0], [1.0]])[:, :turns])],
        ]
        self.inputs = [each for group in groups for each in group]
        ends = np.cumsum([0, *(sum(len(each.size) for each in group) for group in groups)])
        self._of_branches, self._of_shunts, *others = map(slice, ends, ends[1:])
        self._of_drawn, self._of_own, self._of_angle = others
        self._drawn_node = np.concatenate([each.nodes for each in drawn])
        self._effect = np.concatenate([each.effect * np.ones(len(each.nodes)) for each in drawn])
        self._damping = sparse.coo_array(model.damping if model.damping is not None else (1, 1))
        self._damped = np.zeros(nodes, dtype=np.intp)  # each node's factor among its own inputs
        for node_list in [np.concatenate([each for _, each in damping])] if damping else ():
            self._damped[node_list] = np.arange(len(node_list))
        self.scale = np.full(2 * nodes + (2 * len(self._holders) + 1) * is_fundamental, np.inf)
        self.scale[: 2 * len(whole(circuit).voltage)] = NEWTON_PU
        self._start = fundamental.grid.voltage if is_fundamental else 0 * circuit.voltage
        # Near enough the reactance that a machine sees, which only scales its equation.
        self._reactance = 2 / abs(
            fundamental.grid.admittance.diagonal()[self._host[self._holders]]
        ).clip(1.0)

    def _machine_inputs(self) -> list[Inputs]:
        connections, grid = self._connections, whole(self.circuit)
        names, slacks, at = (
            connections.names(self._holders),
            connections.slacks,
            self._host[self._holders],
        )
        ones, voltage = np.ones(len(names)), self.circuit.voltage[at]
        runs = np.isin(at, grid.regulated) if isinstance(grid, Grid) else ones
        output_mw = connections.generated.real * self.circuit.base_mva
        return [
            Inputs("generation", names, output_mw, connections.capacity_mva),
            Inputs("set-point", names, abs(voltage), ones),
            Inputs(
                "supply-angle",
                names[:slacks],
                np.angle(voltage[:slacks]),
                np.arange(slacks).clip(0, 1.0),
            ),
            Inputs("generator", names[slacks:], 1.0 * runs[slacks:], ones[slacks:]),
        ]

    def start(self, inputs: Floats) -> Floats:
        made = self._connections.generated[: len(self._holders)]
        return np.r_[self._start.view(float), made.view(float), 0.0][: len(self.scale)]

    def evaluate(self, unknowns: Floats, before: Floats, inputs: Floats, step_s: float) -> Floats:
        point, nodes, readout = self._point(unknowns, inputs), self._nodes, self._readout
        live, own = self._branches.live(inputs[self._of_branches]), inputs[self._of_own]
        if self._order == 1:
            at_node = point.voltage[self._host]
            taken = (
                self._net(point, unknowns).conj()
                * at_node
                / (abs(at_node) ** 2).clip(COLLAPSE_PU**2)
            )
            machines = self._machines(unknowns, own, live[self._holders])[0]
        else:
            damping, machines = self._damping, np.empty(0)
            grounded = own[self._damped[damping.row]] * damping.data * point.voltage[damping.col]
            taken = point.drawn + summed(damping.row, grounded, nodes)
        balance = np.where(live, point.phasors[nodes : 2 * nodes] + taken, point.voltage)
        channels = readout.parts(
            point.voltage * point.turn,
            readout.gain * point.phasors[readout.picked] * point.turn,
            point.drawn,
        )
        return np.concatenate([balance.view(float), machines, channels])

    def slopes(
        self, unknowns: Floats, before: Floats, inputs: Floats, step_s: float
    ) -> sparse.coo_array:
        """Every row is the real part of a sum of weighted phasors, plus a few real terms."""
        point, nodes, size = self._point(unknowns, inputs), self._nodes, len(unknowns)
        live, own = self._branches.live(inputs[self._of_branches]), inputs[self._of_own]
        every, readout, drawn_at = np.arange(nodes), self._readout, len(point.phasors)
        shape = (size + len(self.channels), size + len(inputs))

        def balance(
            weight: Complexes | Floats, at: Ints, phasor: Ints, conjugated: bool = False
        ) -> tuple[Complexes, Ints, Ints]:
            both = np.multiply.outer(weight * live[at], PARTS)
            rows = np.add.outer(2 * at, [0, 1])
            return (both.conj() if conjugated else both).ravel(), rows.ravel(), phasor.repeat(2)

        dead = np.flatnonzero(np.repeat(~live, 2))
        weights = [balance(np.ones(nodes), every, nodes + every)]
        direct: list[tuple[Floats | float, Ints, Ints]] = [(1.0, dead, dead)]
        if self._order == 1:
            at_node, net = point.voltage[self._host], self._net(point, unknowns).conj()
            squared = (abs(at_node) ** 2).clip(COLLAPSE_PU**2)
            holds = squared > COLLAPSE_PU**2
            by_power, holders = at_node / squared, self._holders
            weights += [
                balance(net / squared * ~holds, every, self._host),
                balance(-net * by_power**2 * holds, every, self._host, True),
                balance(by_power, every, drawn_at + every, True),
                balance(
                    -by_power[holders], holders, drawn_at + nodes + np.arange(len(holders)), True
                ),
            ]
            direct += self._machines(unknowns, own, live[holders])[1]
        else:
            row, column, admittance = self._damping.row, self._damping.col, self._damping.data
            weights += [
                balance(np.ones(nodes), every, drawn_at + every),
                balance(own[self._damped[row]] * admittance, row, column),
            ]
            factors = size + self._of_own.start + self._damped[row]
            values, *places = balance(admittance * point.voltage[column], row, factors)
            direct.append((values.real, places[0], places[1]))

        rows, voltage = size + np.arange(len(self.channels)), point.voltage * point.turn
        phasor = readout.gain * point.phasors[readout.picked] * point.turn
        by_phasor, by_voltage = (
            each.conj() for each in readout.weights(voltage, phasor, rows - size)
        )
        made = np.array([each[:2] for each in readout.generated]).reshape(-1, 2).T
        weights += [
            (by_phasor * readout.gain * point.turn, rows, readout.picked),
            (by_voltage * point.turn, rows, readout.node),
            (
                made[1] * self.circuit.base_mva + 0j,
                size + readout.generators,
                drawn_at + made[0].astype(np.intp),
            ),
        ]
        if self._of_angle.start < self._of_angle.stop:
            turning = -self._order * (by_phasor * phasor + by_voltage * voltage[readout.node]).imag
            direct.append((turning, rows, np.full(len(rows), shape[1] - 1)))
        changes = self._changes(point, size, shape[1])
        product = (assembled(weights, (shape[0], changes.shape[0])).tocsr() @ changes).tocoo()
        return assembled([(product.data.real, product.row, product.col), *direct], shape)

    def _point(self, unknowns: Floats, inputs: Floats) -> _Point:
        nodes, branches, shunts = self._nodes, self._branches, self._shunts
        voltage = np.ascontiguousarray(unknowns[: 2 * nodes]).view(complex)
        currents = branches.at(inputs[self._of_branches])
        end_node = self.circuit.end_node
        at_ends = summed(branches.end, currents.admittance * voltage[branches.node], len(end_node))
        at_nodes = summed(end_node, at_ends, nodes) + summed(
            shunts.row, shunts.data * voltage[shunts.col], nodes
        )
        banks, switched = self._connections.banks, 1j * self._order * inputs[self._of_shunts]
        at_nodes[banks] += switched * voltage[banks]
        drawn = summed(self._drawn_node, self._effect * inputs[self._of_drawn], nodes)
        if self._order == 1:
            drawn += self._connections.local
        turn = np.exp(1j * self._order * inputs[self._of_angle].sum())
        phasors = np.concatenate([voltage, at_nodes, at_ends])
        return _Point(voltage, currents, switched, phasors, drawn, turn)

    def _changes(self, point: _Point, size: int, columns: int) -> sparse.csr_array:
        """The derivative of the point's phasors, of what is drawn, and of what is generated."""
        nodes, branches, shunts = self._nodes, self._branches, self._shunts
        every, drawn_at, made = np.arange(nodes), len(point.phasors), np.arange(len(self._holders))
        slopes, entries, inputs = point.currents.by_inputs
        slopes = slopes * point.voltage[branches.node[entries]]
        banks = self._connections.banks
        by_voltage: list[tuple[Any, Any, Any]] = [
            (point.switched, nodes + banks, banks),
            (1.0, every, every),
            (shunts.data, nodes + shunts.row, shunts.col),
            (1.0, drawn_at + nodes + made, nodes + made),
        ]
        found: list[tuple[Any, Any, Any]] = [
            (self._effect, drawn_at + self._drawn_node, size + np.r_[self._of_drawn]),
            (1j * self._order * point.voltage[banks], nodes + banks, size + np.r_[self._of_shunts]),
        ]
        for rows in nodes + branches.near, 2 * nodes + branches.end:
            by_voltage.append((point.currents.admittance, rows, branches.node))
            found.append((slopes, rows[entries], size + inputs))
        for value, rows, at in by_voltage:
            found += [(value + 0j, rows, 2 * at), (1j * value, rows, 2 * at + 1)]
        return assembled(found, (drawn_at + nodes + len(made), columns)).tocsr()

    def _net(self, point: _Point, unknowns: Floats) -> Complexes:
        """The power that each node takes, less what its machines make."""
        net = point.drawn.copy()
        net[self._holders] -= np.ascontiguousarray(unknowns[2 * self._nodes : -1]).view(complex)
        return net

    def _machines(
        self, unknowns: Floats, own: Floats, live: Bools
    ) -> tuple[Floats, list[tuple[Floats | float, Ints, Ints]]]:
        """Residuals and slopes. A generator has its P and holds its voltage, or has tripped and
        makes nothing. A slack holds its angle too, and the first one's P fixes the imbalance."""
        count, slacks, shares = (
            len(self._holders),
            self._connections.slacks,
            self._connections.shares,
        )
        first, last, each = 2 * self._nodes, len(unknowns) - 1, np.arange(count)
        p_at, v_at, own_at = (
            first + 2 * each,
            2 * self._host[self._holders],
            last + 1 + self._of_own.start + each,
        )
        p, q, voltage = unknowns[p_at], unknowns[p_at + 1], unknowns[v_at] + 1j * unknowns[v_at + 1]
        is_slack, base = each < slacks, self.circuit.base_mva
        output, set_point, last_own = own.reshape(3, count)  # a slack's angle, or a switch
        runs = np.where(is_slack, 1.0, last_own) * live
        scheduled, size = output / base + shares * unknowns[last], abs(voltage).clip(1e-9)
        along = np.exp(-1j * last_own) * is_slack
        residuals = np.column_stack(
            [
                np.where(is_slack, (voltage * along).imag, p - runs * scheduled),
                runs * (size - set_point) + (1 - runs) * self._reactance * q,
            ]
        )
        p_row = np.r_[last, p_at[1:]]  # where each schedule stands; further slacks have none
        follows = (each == 0) | ~is_slack
        slopes = [
            (1.0 * follows, p_row, p_at),
            (-runs * follows / base, p_row, own_at),
            (-runs * follows * shares, p_row, np.full(count, last)),
            (along.imag, p_at, v_at),
            (along.real, p_at, v_at + 1),
            (
                np.where(is_slack, -(voltage * along).real, -scheduled * live),
                p_at,
                own_at + 2 * count,
            ),
            (runs * voltage.real / size, p_at + 1, v_at),
            (runs * voltage.imag / size, p_at + 1, v_at + 1),
            ((1 - runs) * self._reactance, p_at + 1, p_at + 1),
            (-runs, p_at + 1, own_at + count),
            (
                (size - set_point - self._reactance * q) * live * ~is_slack,
                p_at + 1,
                own_at + 2 * count,
            ),
        ]
        return np.r_[residuals.ravel(), p[0] - scheduled[0]], slopes
