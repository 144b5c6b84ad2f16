"""Everything a sensor can read in a grid, as functions of the node voltages."""

from collections.abc import Collection, Sequence
from typing import NamedTuple

import numpy as np
from scipy import sparse

from twin.arrays import Complexes, Floats, Ints
from twin.networks.power.circuit import Circuit
from twin.networks.power.flow import DENSE_NODES
from twin.networks.power.grid import Grid
from twin.networks.power.sections import hosts, whole

# Every channel is one part of a phasor u = row · V, or of the power V · conj(u) at a node.
REAL, IMAGINARY, MAGNITUDE, ANGLE, ACTIVE, REACTIVE = range(6)
PARTS = {
    "v_re": REAL,
    "v_im": IMAGINARY,
    "v_mag": MAGNITUDE,
    "v_angle": ANGLE,
    "i_re": REAL,
    "i_im": IMAGINARY,
    "i_mag": MAGNITUDE,
    "p": ACTIVE,
    "q": REACTIVE,
}
TURNS = np.array([1, 1j, 1, 1j, 1, -1j])  # by part: each second one is a quarter turn off the first


def voltage_channels(grid: Circuit) -> list[str]:
    return [f"power/bus/{bus}/{part}" for bus in grid.node_of for part in ("v_re", "v_im")]


class Generated(NamedTuple):
    """A bus's active generation, as a share of that of all machines at a node, plus an offset."""

    node: int
    share: float
    offset: float


def _generated(circuit: Circuit, bus: str) -> Generated:
    grid = whole(circuit)
    if not isinstance(grid, Grid):
        return Generated(circuit.node_of[bus], 1.0, 0.0)
    bus, machines = grid.generator_bus(bus), grid.machines
    node, own, power = circuit.node_of[bus], machines.at(bus), machines.power.real
    here = np.array([circuit.node_of[each] == node for each in machines.buses])
    moving = machines.is_slack if machines.is_slack[here].any() else power * grid.follows
    share = float(moving[own].sum() / moving[here].sum()) if moving[here].sum() else 1.0
    return Generated(node, share, float(power[own].sum() - share * power[here].sum()))


class Readout:
    """A list of channels, ready to be evaluated.

    A bus's current is the one injected into the grid. A bus's power is the one consumed there. A
    branch's current and power enter it at the near end.
    """

    def __init__(self, grid: Circuit, channels: Sequence[str], idle: Collection[str] = ()) -> None:
        """The channels ``idle`` are known to be zero, whatever the voltages."""
        nodes = len(grid.voltage)
        phasors = sparse.vstack(
            [sparse.eye_array(nodes), grid.admittance, grid.end_admittance], format="csr"
        )
        rows, node, gain, part, host = [], [], [], [], hosts(grid).tolist()
        generated = []
        for channel in channels:
            _, element, name, ending = channel.split("/")
            quantity = ending.partition("@")[0]
            is_power = quantity in ("p", "q")
            if element == "generator":
                generated.append(_generated(grid, name))
                node.append(host[generated[-1].node])
                rows.append(nodes + generated[-1].node)
                gain.append(generated[-1].share * grid.base_mva)
            elif element == "bus":
                node.append(host[grid.node_of[name]])
                rows.append(node[-1] if quantity.startswith("v") else nodes + grid.node_of[name])
                gain.append(-grid.base_mva if is_power else 1.0)
            else:
                node.append(int(grid.end_node[grid.end_of[name]]))
                rows.append(2 * nodes + grid.end_of[name])
                gain.append(grid.base_mva if is_power else 1.0)
            gain[-1] *= channel not in idle
            part.append(PARTS[quantity])
        self.node, self.part = np.array(node, dtype=np.intp), np.array(part, dtype=np.intp)
        scaled = sparse.csr_array(sparse.diags_array(gain) @ phasors[rows])
        self.rows = scaled.toarray() if nodes <= DENSE_NODES else scaled
        self.grid, self.generators = (
            grid,
            np.flatnonzero(["/generator/" in name for name in channels]),
        )
        self.generated, self.picked, self.gain = (
            generated,
            np.array(rows, dtype=np.intp),
            np.array(gain),
        )
        self._polar = [
            (kind, np.flatnonzero(self.part == kind)) for kind in {MAGNITUDE, ANGLE} & set(part)
        ]
        self._powers = np.flatnonzero(self.part >= ACTIVE)
        self._is_second = np.isin(self.part, (IMAGINARY, REACTIVE))

    def values(self, voltage: Complexes, consumed: Complexes | None = None) -> Floats:
        """The channels at voltages (nodes,) or (nodes, k).

        A generator also feeds what is ``consumed`` at its own node: by default, the nominal demand.
        """
        return self.parts(voltage, self.rows @ voltage, consumed)

    def parts(self, voltage: Complexes, phasor: Complexes, consumed: Complexes | None) -> Floats:
        """The same from each channel's own phasor, which is overwritten."""
        if len(at := self._powers):
            phasor[at] = voltage[self.node[at]] * phasor[at].conj()
        values = np.where(self._is_second, phasor.imag.T, phasor.real.T).T
        for kind, at in self._polar:
            values[at] = abs(phasor[at]) if kind == MAGNITUDE else np.angle(phasor[at], deg=True)
        for row, (node, share, offset) in zip(self.generators, self.generated, strict=True):
            local = (self.grid.demand if consumed is None else consumed)[node]
            values[row] += (share * local.real + offset) * self.grid.base_mva
        return values

    def jacobian(self, voltage: Complexes, at: Ints) -> Floats:
        """The derivative (len(at), 2 nodes) by the voltages' (real, imaginary) pairs."""
        slope = self.rows[at] if isinstance(self.rows, np.ndarray) else self.rows[at].toarray()
        weight, at_node = self.weights(voltage, slope @ voltage, at)
        np.conjugate(slope, out=slope)
        slope *= weight[:, None]
        slope[np.arange(len(at)), self.node[at]] += at_node
        return np.ascontiguousarray(slope).view(float)

    def changes(
        self, voltage: Complexes, moved: Complexes, at_ends: Complexes, consumed: Complexes | None
    ) -> Floats:
        """(channels, k), to first order, from k changes of the voltages, of the ends' currents
        beyond what those explain, and of what is consumed at the nodes."""
        at_nodes = np.zeros_like(moved)
        np.add.at(at_nodes, self.grid.end_node, at_ends)
        direct = np.vstack([np.zeros_like(moved), at_nodes, at_ends])[self.picked]
        phasor = self.rows @ moved + self.gain[:, None] * direct
        weight, at_node = self.weights(voltage, self.rows @ voltage, np.arange(len(self.part)))
        found = (weight.conj()[:, None] * phasor).real
        at = self._powers
        found[at] += (at_node[at].conj()[:, None] * moved[self.node[at]]).real
        for row, (node, share, _) in zip(self.generators, self.generated, strict=True):
            assert consumed is not None
            found[row] += share * consumed[node].real * self.grid.base_mva
        return found

    def sparse_jacobian(self, voltage: Complexes) -> sparse.csr_array:
        """The same for all channels, as a sparse matrix."""
        rows, every = sparse.csr_array(self.rows), np.arange(len(self.part))
        weight, at_node = self.weights(voltage, rows @ voltage, every)
        scaled = rows.data.conj() * np.repeat(weight, np.diff(rows.indptr))
        both = sparse.csr_array((scaled, rows.indices, rows.indptr), rows.shape)
        both += sparse.csr_array((at_node, self.node, np.append(every, len(every))), rows.shape)
        columns = (2 * both.indices[:, None] + np.arange(2, dtype=both.indices.dtype)).ravel()
        shape = (len(every), 2 * len(voltage))
        return sparse.csr_array((both.data.view(float), columns, 2 * both.indptr), shape)

    def weights(
        self, voltage: Complexes, phasor: Complexes, at: Ints
    ) -> tuple[Complexes, Complexes]:
        """A change dV moves a channel by Re(conj(slope) · dV). The slope is the channel's row,
        conjugated, times the first weight, plus the second weight at its own node."""
        part = self.part[at]
        is_power, turn = part >= ACTIVE, TURNS[part]
        weight = np.where(is_power, voltage[self.node[at]], 1.0)
        for kind, _ in self._polar:
            own = np.flatnonzero(part == kind)
            size = np.maximum(abs(phasor[own]), 1e-9)
            weight[own] = phasor[own] / (size if kind == MAGNITUDE else np.radians(size * size))
        return weight * turn, is_power * turn.conj() * phasor
