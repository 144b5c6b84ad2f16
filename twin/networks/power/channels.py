"""Everything a sensor can read in a grid, as functions of the node voltages."""

from collections.abc import Sequence

import numpy as np
from scipy import sparse

from twin.arrays import Complexes, Floats, Ints
from twin.networks.power.circuit import Circuit
from twin.networks.power.flow import DENSE_NODES

# Every channel is one part of a phasor u = row · V, or of the power V · conj(u) at a node.
REAL, IMAGINARY, MAGNITUDE, ANGLE, ACTIVE, REACTIVE = range(6)
PARTS = {
    "v_re": REAL,
    "v_im": IMAGINARY,
    "v_mag": MAGNITUDE,
    "v_angle": ANGLE,
    "i_re": REAL,
    "i_im": IMAGINARY,
    "p": ACTIVE,
    "q": REACTIVE,
}
TURNS = np.array([1, 1j, 1, 1j, 1, -1j])  # by part: each second one is a quarter turn off the first


def voltage_channels(grid: Circuit) -> list[str]:
    return [f"power/bus/{bus}/{part}" for bus in grid.node_of for part in ("v_re", "v_im")]


class Readout:
    """A list of channels, ready to be evaluated.

    A bus's current is the one injected into the grid. A bus's power is the one consumed there. A
    branch's current and power enter it at the near end.
    """

    def __init__(self, grid: Circuit, channels: Sequence[str]) -> None:
        nodes = len(grid.voltage)
        phasors = sparse.vstack(
            [sparse.eye_array(nodes), grid.admittance, grid.end_admittance], format="csr"
        )
        rows, node, gain, part = [], [], [], []
        for channel in channels:
            _, element, name, ending = channel.split("/")
            quantity = ending.partition("@")[0]
            is_power = quantity in ("p", "q")
            if element in ("bus", "generator"):
                node.append(grid.node_of[name])
                rows.append(node[-1] + (0 if quantity.startswith("v") else nodes))
                sign = -1 if element == "bus" else 1
                gain.append(sign * grid.base_mva if is_power else 1.0)
            else:
                node.append(int(grid.end_node[grid.end_of[name]]))
                rows.append(2 * nodes + grid.end_of[name])
                gain.append(grid.base_mva if is_power else 1.0)
            part.append(PARTS[quantity])
        self.node, self.part = np.array(node, dtype=np.intp), np.array(part, dtype=np.intp)
        scaled = sparse.csr_array(sparse.diags_array(gain) @ phasors[rows])
        self.rows = scaled.toarray() if nodes <= DENSE_NODES else scaled
        self.grid, self.generators = (
            grid,
            np.flatnonzero(["/generator/" in name for name in channels]),
        )
        self.groups = [(kind, np.flatnonzero(self.part == kind)) for kind in set(part) - {REAL}]

    def values(self, voltage: Complexes, consumed: Complexes | None = None) -> Floats:
        """The channels at voltages (nodes,) or (nodes, k).

        A generator also feeds what is ``consumed`` at its own node: by default, the nominal demand.
        """
        phasor = self.rows @ voltage
        values = phasor.real.copy()
        for kind, at in self.groups:
            if kind == IMAGINARY:
                values[at] = phasor[at].imag
            elif kind == MAGNITUDE:
                values[at] = abs(phasor[at])
            elif kind == ANGLE:
                values[at] = np.angle(phasor[at], deg=True)
            else:
                power = voltage[self.node[at]] * phasor[at].conj()
                values[at] = power.real if kind == ACTIVE else power.imag
        if self.generators.size:
            local = (self.grid.demand if consumed is None else consumed)[self.node[self.generators]]
            values.T[..., self.generators] += local.real * self.grid.base_mva
        return values

    def jacobian(self, voltage: Complexes, at: Ints) -> Floats:
        """The derivative (len(at), 2 nodes) by the voltages' (real, imaginary) pairs."""
        slope = self.rows[at] if isinstance(self.rows, np.ndarray) else self.rows[at].toarray()
        phasor, part, node = slope @ voltage, self.part[at], self.node[at]
        size = np.maximum(abs(phasor), 1e-9)
        # A change dV moves a channel by Re(conj(slope) · dV). Each part has its own complex weight.
        is_power = part >= ACTIVE
        weight = np.where(is_power, voltage[node], np.where(part >= MAGNITUDE, phasor / size, 1))
        weight *= TURNS[part] * np.where(part == ANGLE, np.degrees(1) / size, 1)
        np.conjugate(slope, out=slope)
        slope *= weight[:, None]
        slope[np.arange(len(at)), node] += is_power * TURNS[part].conj() * phasor
        return np.ascontiguousarray(slope).view(float)
