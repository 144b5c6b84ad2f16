"""A grid at one frequency: Kirchhoff's current law at every node, and the channels."""

from abc import abstractmethod
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from scipy import sparse

from twin.arrays import Bools, Complexes, Floats, Ints, assembled, summed
from twin.channels import order_of
from twin.estimation.models.power import PowerModel
from twin.estimation.physics.base import Entries, Inputs, Physics
from twin.estimation.physics.branches import Branches, Currents
from twin.estimation.physics.connections import Connections, Drawn
from twin.networks.power.sections import whole

NEWTON_PU = 0.5  # the most that a voltage moves in one iteration
PARTS = np.array([1, -1j])  # a phasor times these has its two parts as real parts


class OperatingPoint(NamedTuple):
    unknowns: Floats
    own: Floats  # the inputs that only the subclass knows
    live: Bools  # by node
    voltage: Complexes  # and then the currents of metered busbar sections
    currents: Currents
    switched: Complexes  # the admittance that each bank has beyond the file's
    phasors: Complexes  # voltages, currents into the grid, currents into branch ends
    drawn: Complexes  # by node: a power, or at a harmonic a current
    turn: complex  # from the slack's frame to the clock's


class GridPhysics(Physics):
    """The branches and shunts. A subclass says which current is taken from each node.

    The first unknowns are the voltages in the slack's frame, as pairs of parts. Slopes go by way of
    complex *terms*: the point's phasors, what is drawn, and any further pairs of unknowns. Every
    row is the real part of a weighted sum of those, plus a few real entries.
    """

    def __init__(
        self,
        model: PowerModel,
        fundamental: PowerModel,
        connections: Connections,
        turns: bool,
        drawn: Sequence[Drawn],
        own: Sequence[Inputs],
        further_unknowns: int = 0,
    ) -> None:
        """``fundamental`` is the nominal one. With ``turns``, the phasors turn against a clock."""
        self.circuit = circuit = model.grid
        self.channels, self._readout = model.channels, model.readout
        self._order, self._turns = order_of(model.channels[0]), turns
        self._branches, self._banks = Branches(model, fundamental), connections.banks
        self._nodes = nodes = len(circuit.voltage)
        ends = np.arange(len(circuit.end_node))
        gather = assembled([(1.0, circuit.end_node, ends)], (nodes, len(ends)))
        self._shunts = sparse.coo_array(circuit.admittance - gather @ circuit.end_admittance)
        self.scale = np.full(2 * nodes + further_unknowns, np.inf)
        self.scale[: 2 * len(whole(circuit).voltage)] = NEWTON_PU

        angle = Inputs("common-angle", ["power"] * turns, np.zeros(int(turns)), np.ones(int(turns)))
        groups = (
            self._branches.inputs,
            [connections.shunts],
            [d.inputs for d in drawn],
            own,
            [angle],
        )
        self.inputs = [each for group in groups for each in group]
        cuts = np.cumsum([0, *(sum(len(each.size) for each in group) for group in groups)])
        self._of_branches, self._of_shunts, *others = map(slice, cuts, cuts[1:])
        self._of_drawn, self._of_own, self._of_angle = others
        self._own_column = len(self.scale) + self._of_own.start
        self._drawn_node = np.concatenate([each.nodes for each in drawn])
        self._effect = np.concatenate([each.effect * np.ones(len(each.nodes)) for each in drawn])
        self._always_drawn = np.zeros(nodes, dtype=complex)
        self._drawn_term = 2 * nodes + len(ends)
        self._further_term = self._drawn_term + nodes

    @abstractmethod
    def _taken(self, point: OperatingPoint) -> tuple[Complexes, Floats]:
        """The current that is taken from each node, and the further unknowns' residuals."""

    @abstractmethod
    def _taken_slopes(self, point: OperatingPoint) -> tuple[list[Entries], list[Entries]]:
        """Of both: the weights of terms, and the real entries."""

    def evaluate(self, unknowns: Floats, before: Floats, inputs: Floats, step_s: float) -> Floats:
        point, nodes, readout = self._point(unknowns, inputs), self._nodes, self._readout
        taken, further = self._taken(point)
        balance = np.where(point.live, point.phasors[nodes : 2 * nodes] + taken, point.voltage)
        channels = readout.parts(*self._against_the_clock(point), point.drawn)
        return np.concatenate([balance.view(float), further, channels])

    def slopes(
        self, unknowns: Floats, before: Floats, inputs: Floats, step_s: float
    ) -> sparse.coo_array:
        point, nodes = self._point(unknowns, inputs), np.arange(self._nodes)
        shape = len(unknowns) + len(self.channels), len(unknowns) + len(inputs)
        dead = np.flatnonzero(np.repeat(~point.live, 2))
        (taken, taken_real), (read, read_real) = self._taken_slopes(point), self._read_slopes(point)
        weights = [in_balance(point, 1.0, nodes, len(nodes) + nodes), *taken, *read]
        terms = self._term_slopes(point, shape[1])
        product = (assembled(weights, (shape[0], terms.shape[0])).tocsr() @ terms).tocoo()
        by_terms = product.data.real, product.row, product.col
        return assembled([by_terms, (1.0, dead, dead), *taken_real, *read_real], shape)

    def _point(self, unknowns: Floats, inputs: Floats) -> OperatingPoint:
        nodes, branches, shunts = self._nodes, self._branches, self._shunts
        voltage = np.ascontiguousarray(unknowns[: 2 * nodes]).view(complex)
        currents, end_node = branches.at(inputs[self._of_branches]), self.circuit.end_node
        switched = 1j * self._order * inputs[self._of_shunts].astype(complex)
        at_ends = summed(branches.end, currents.admittance * voltage[branches.node], len(end_node))
        at_nodes = summed(end_node, at_ends, nodes)
        at_nodes += summed(shunts.row, shunts.data * voltage[shunts.col], nodes)
        at_nodes[self._banks] += switched * voltage[self._banks]
        drawn = summed(self._drawn_node, self._effect * inputs[self._of_drawn], nodes)
        return OperatingPoint(
            unknowns,
            inputs[self._of_own],
            branches.live(inputs[self._of_branches]),
            voltage,
            currents,
            switched,
            np.concatenate([voltage, at_nodes, at_ends]),
            drawn + self._always_drawn,
            np.exp(1j * self._order * inputs[self._of_angle].sum()),
        )

    def _against_the_clock(self, point: OperatingPoint) -> tuple[Complexes, Complexes]:
        """The voltages, and each channel's own phasor."""
        own = self._readout.gain * point.phasors[self._readout.picked]
        return point.voltage * point.turn, own * point.turn

    def _read_slopes(self, point: OperatingPoint) -> tuple[list[Entries], list[Entries]]:
        """Of the channels: the weights of terms, and the real entries."""
        readout, size, every = self._readout, len(self.scale), np.arange(len(self.channels))
        voltage, phasor = self._against_the_clock(point)
        by_phasor, by_voltage = (each.conj() for each in readout.weights(voltage, phasor, every))
        node, share = np.reshape([each[:2] for each in readout.generated], (-1, 2)).T
        local = self._drawn_term + node.astype(np.intp)  # a generator also feeds its own node
        weights: list[Entries] = [
            (by_phasor * readout.gain * point.turn, size + every, readout.picked),
            (by_voltage * point.turn, size + every, readout.node),
            (share * self.circuit.base_mva, size + readout.generators, local),
        ]
        if not self._turns:
            return weights, []
        turning = -self._order * (by_phasor * phasor + by_voltage * voltage[readout.node]).imag
        return weights, [(turning, size + every, np.full(len(every), size + self._of_angle.start))]

    def _term_slopes(self, point: OperatingPoint, columns: int) -> sparse.csr_array:
        nodes, branches, shunts, banks = self._nodes, self._branches, self._shunts, self._banks
        size, every = len(self.scale), np.arange(nodes)
        further = np.arange(size // 2 - nodes)
        by_pairs: list[Entries] = [
            (1.0, every, every),
            (shunts.data, nodes + shunts.row, shunts.col),
            (point.switched, nodes + banks, banks),
            (1.0, self._further_term + further, nodes + further),
        ]
        found: list[Entries] = [
            (self._effect, self._drawn_term + self._drawn_node, size + np.r_[self._of_drawn]),
            (1j * self._order * point.voltage[banks], nodes + banks, size + np.r_[self._of_shunts]),
        ]
        slopes, entries, inputs = branches.slopes(point.currents)
        slopes = slopes * point.voltage[branches.node[entries]]
        for rows in nodes + branches.near, 2 * nodes + branches.end:
            by_pairs.append((point.currents.admittance, rows, branches.node))
            found.append((slopes, rows[entries], size + inputs))
        for value, rows, at in by_pairs:
            found += [(value, rows, 2 * at), (1j * value, rows, 2 * at + 1)]
        return assembled(found, (self._further_term + len(further), columns)).tocsr()


def in_balance(
    point: OperatingPoint,
    weight: Complexes | float,
    nodes: Ints,
    terms: Ints,
    *,
    conjugated: bool = False,
) -> Entries:
    """Adds weight · term, or weight · conj(term), to both rows of each live one of these nodes."""
    both = np.multiply.outer(weight * point.live[nodes], PARTS)
    rows = np.add.outer(2 * nodes, [0, 1])
    return (both.conj() if conjugated else both).ravel(), rows.ravel(), terms.repeat(2)
