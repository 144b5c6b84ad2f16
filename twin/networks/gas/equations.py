"""The isothermal pipe equations, discretised by the box scheme.

    ∂p/∂t + (c²/A) ∂q/∂x = 0
    (1/A) ∂q/∂t + ∂p/∂x + f c² q|q| / (2 D A² p) + (g/c²) (dh/dx) p = 0

Both are averaged over each cell, and weighted θ at the new time and 1 − θ at the old. The friction
term is implicit; an explicit one diverges at steps of minutes. In the steady state a level cell
obeys p₁² − p₂² = f L c² q|q| / (D A²) exactly, however long it is.

The unknowns are pressures in bar at nodes and between cells, then flows in kg/s at cell faces,
then flows through links. The equations are M du/dt + G(u) = b, where only the cells' rows have
an M, and b holds the loads and the held pressures.

A real gas has p / Z(p) for p wherever that stands for the density. Its M is the tangent at each
pipe's usual pressure, and ``contents`` is exact.
"""

from collections.abc import Iterable
from itertools import pairwise

import numpy as np
from scipy import sparse

from twin.arrays import Floats
from twin.networks.gas.friction import Friction
from twin.networks.gas.losses import SignSlopes, smooth_sign
from twin.networks.gas.network import BAR, GasNetwork, Link, Pipe
from twin.networks.gas.stations import Stations

GRAVITY = 9.80665
LOWEST_BAR = 0.01  # friction is evaluated no lower, so that any iterate gives finite numbers
LINK_BAR_PER_KG_S = 1e-8  # shares the flow between links in parallel, at no visible loss
CREEP_KG_S = 1e-3  # q|q| turns linear below this, so that a loop at rest has one solution
CREEP_SHARE = 0.01  # or below this share of all loads, in a network as small as a laboratory's


def theta(step_s: float) -> float:
    """A little above ½, to damp sound waves that the step cannot resolve; second order still."""
    return 0.5 + min(0.1, step_s / 600)


def _matrix(entries: Iterable[tuple[int, int, float]], shape: tuple[int, int]) -> sparse.csr_array:
    table = np.array(list(entries), dtype=float).reshape(-1, 3)
    places = (table[:, 0].astype(int), table[:, 1].astype(int))
    return sparse.csr_array((table[:, 2], places), shape=shape)


def _usual_gas(network: GasNetwork, pipe: Pipe | Link) -> tuple[float, float]:
    """Z and d(p / Z)/dp at the pipe's usual pressure."""
    if not network.is_real:
        return 1.0, 1.0
    ends = [network.usual_bar.get(name, 0.0) for name in (pipe.start, pipe.end)]
    bar = np.array(sum(ends) / 2)
    return float(network.gas.z(bar)), float(network.gas.density_slope(bar))


class Equations:
    """A network cut into cells of at most ``cell_m``. Methods take (unknowns,) or (unknowns, k)."""

    def __init__(self, network: GasNetwork, cell_m: float) -> None:
        self.network = network
        self.node = node = {each.id: number for number, each in enumerate(network.nodes)}
        counts = [max(1, int(np.ceil(pipe.length_m / cell_m))) for pipe in network.pipes]
        self.cells = cells = sum(counts)
        self.pressures = len(node) + cells - len(counts)
        self.first_link = self.pressures + cells + len(counts)
        self.size = size = self.first_link + len(network.links)
        self.first_balance = 2 * cells + len(network.links)  # rows: mass, momentum, links, nodes
        c2 = network.sound_speed**2
        self.gas = network.gas if network.is_real else None
        self.creep_kg_s = min(CREEP_KG_S, CREEP_SHARE * abs(network.load_kg_s).sum() or np.inf)

        storage, linear, outflow = [], [], []  # (row, unknown, value)
        # Each resistance adds (drag q|q| / p + loss · sign q) to one row, with q and p mean values.
        resisted: list[int] = []
        mean_flow: list[tuple[int, int, float]] = []
        mean_pressure: list[tuple[int, int, float]] = []
        drag, loss = [], []
        packing: list[float] = []  # of each cell, over an ideal gas's

        def resist(
            row: int, flows: tuple[int, int], ends: tuple[int, int], k: float, dp: float
        ) -> None:
            mean_flow.extend((len(resisted), each, 0.5) for each in flows)
            mean_pressure.extend((len(resisted), each, 0.5) for each in ends)
            resisted.append(row)
            drag.append(k)
            loss.append(dp)

        self.places = [f"node {name}" for name in node]
        self.pipe_faces: list[tuple[int, int]] = []
        cell, face = 0, self.pressures
        for pipe, count in zip(network.pipes, counts, strict=True):
            inner = range(len(self.places), len(self.places) + count - 1)
            self.places += [f"pipe {pipe.id} ({pipe.start} to {pipe.end})"] * (count - 1)
            points = [node[pipe.start], *inner, node[pipe.end]]
            area, length = np.pi * pipe.diameter_m**2 / 4, pipe.length_m / count
            rise = (network.nodes[points[-1]].height_m - network.nodes[points[0]].height_m) / count
            z, density_slope = _usual_gas(network, pipe)
            packing += [density_slope] * count
            own_c2 = c2 * pipe.warmth
            weight = np.tanh(GRAVITY * rise / (2 * z * own_c2))  # exact for gas at rest
            friction = pipe.friction * length * own_c2 / (2 * pipe.diameter_m * area**2 * BAR**2)
            self.pipe_faces.append((face, face + count))
            outflow += [(points[0], face, 1.0), (points[-1], face + count, -1.0)]
            for left, right in pairwise(points):
                mass, momentum = cell, cells + cell
                storage += [(mass, p, area * length * BAR / (2 * own_c2)) for p in (left, right)]
                linear += [(mass, face, -1.0), (mass, face + 1, 1.0)]
                storage += [(momentum, q, length / (2 * area * BAR)) for q in (face, face + 1)]
                linear += [(momentum, left, weight - 1), (momentum, right, weight + 1)]
                resist(momentum, (face, face + 1), (left, right), friction, 0.0)
                cell, face = cell + 1, face + 1
            face += 1

        laws = [p.law for p, n in zip(network.pipes, counts, strict=True) for _ in range(n)]
        self._viscous = np.flatnonzero([law is not None for law in laws])
        self._friction = Friction([law for law in laws if law]) if self._viscous.size else None

        controlled = []
        for number, link in enumerate(network.links):
            row, flow = 2 * cells + number, self.first_link + number
            start, end = node[link.start], node[link.end]
            outflow += [(start, flow, 1.0), (end, flow, -1.0)]
            if not link.open:
                linear.append((row, flow, 1.0))
                continue
            if link.outlet_bar:
                linear += [(row, end, 1.0), (row, flow, LINK_BAR_PER_KG_S)]
                controlled.append((link, row, flow, start))
                continue
            weight = np.tanh(GRAVITY * link.rise_m / (2 * _usual_gas(network, link)[0] * c2))
            linear += [
                (row, start, weight - link.ratio),
                (row, end, weight + 1),
                (row, flow, LINK_BAR_PER_KG_S),
            ]
            if link.drag_per_m4 or link.loss_bar:
                k = link.drag_per_m4 * c2 / (2 * BAR**2)
                resist(row, (flow, flow), (start, end), k, link.loss_bar)

        # A station that holds its outlet counts as a resistance, at the pressure of its inlet.
        self._controlled = slice(len(resisted), None)
        self.stations = Stations(network, [each[0] for each in controlled]) if controlled else None
        for _, row, flow, start in controlled:
            resist(row, (flow, flow), (start, start), 0.0, 0.0)

        held = {node[each.id]: each.pressure_bar for each in network.held}
        linear += [(self.first_balance + at, q, -sign) for at, q, sign in outflow if at not in held]
        linear += [(self.first_balance + at, at, 1.0) for at in held]
        self.held = np.zeros(size)
        self.held[[self.first_balance + at for at in held]] = list(held.values())
        self.leaks = np.array([each.leak_kg_s for each in network.nodes])
        self._passed = np.array([0.0 if k.open else k.flow_kg_s for k in network.links])
        self.load_rows = np.array([self.first_balance + node[n.id] for n in network.loaded], int)
        moving = np.array([self.first_balance + node[name] for name in network.wandering], int)
        self.driver_rows = np.r_[self.load_rows, moving]

        self.storage, self.linear = _matrix(storage, (size, size)), _matrix(linear, (size, size))
        self._ideal_storage = self.storage
        if self.gas:
            by_row = sparse.diags_array(np.r_[packing, np.ones(size - cells)])
            self.storage = sparse.csr_array(by_row @ self.storage)
        self.outflow = _matrix(outflow, (len(node), size))  # from each node, into the network
        self.resisted = np.array(resisted, dtype=np.intp)
        self.mean_flow = _matrix(mean_flow, (len(resisted), size))
        self.mean_pressure = _matrix(mean_pressure, (len(resisted), size))
        self.drag, self.loss = np.array(drag), np.array(loss)
        self.stored = np.arange(size) < 2 * cells  # the rows with a time derivative
        self._means = sparse.vstack([self.linear, self.mean_flow, self.mean_pressure], format="csr")
        self.has_loss = bool(self.loss.any())
        self.has_kinks = self.has_loss or bool(controlled)
        self._entries = [each.tocoo() for each in (self.linear, self.mean_flow, self.mean_pressure)]
        fixed, flow, pressure = self._entries
        self._rows = np.r_[fixed.row, self.resisted[flow.row], self.resisted[pressure.row]]
        self._columns = np.r_[fixed.col, flow.col, pressure.col].astype(np.intp)

    def owner(self, row: int) -> str:
        """The pipe, link or node that an equation belongs to."""
        if row >= self.first_balance:
            return self.places[row - self.first_balance]
        if row >= 2 * self.cells:
            link = self.network.links[row - 2 * self.cells]
            return f"{link.kind.replace('_', ' ')} {link.id}"
        ends = np.cumsum([last - first for first, last in self.pipe_faces])
        return f"pipe {self.network.pipes[np.searchsorted(ends, row % self.cells, 'right')].id}"

    def forces(self, unknowns: Floats) -> Floats:
        """G(u)."""
        parts, count = self._means @ unknowns, len(self.resisted)
        forces, means = parts[: self.size], parts[self.size :]
        pressure = means[count:]
        if unknowns[: self.pressures].min() < 0:  # only a solver goes there, to prove an overload
            pressure = self.mean_pressure @ abs(unknowns)
        forces[self.resisted] += self.resistance(means[:count], pressure)
        return forces

    def resistance(self, flow: Floats, pressure: Floats) -> Floats:
        """The only nonlinear part of G: each resistance's loss at its mean flow and pressure."""
        column = (slice(None), *[None] * (flow.ndim - 1))
        resistance = flow * flow
        resistance += self.creep_kg_s**2
        np.sqrt(resistance, out=resistance)
        if self._friction:
            resistance[self._viscous] = self._friction.factors(flow[self._viscous])[0]
        resistance *= flow
        resistance *= self.drag[column]
        resistance /= np.maximum(pressure, LOWEST_BAR)
        if self.gas:
            resistance *= self.gas.z(pressure)
        if self.has_loss:
            resistance += self.loss[column] * smooth_sign(flow, self.creep_kg_s)
        if self.stations:
            at = self._controlled
            resistance[at] = self.stations.law(flow[at], pressure[at])
        return resistance

    def slopes(self, unknowns: Floats, least_flow: float = 0.0) -> tuple[Floats, Floats]:
        """Each resistance's derivatives by its mean flow and by its mean pressure."""
        return self.slopes_at(self.mean_flow @ unknowns, self.mean_pressure @ unknowns, least_flow)

    def loss_slopes(self) -> SignSlopes:
        """For ``slopes_at``, through all iterations of one solution."""
        return SignSlopes(self.creep_kg_s)

    def slopes_at(
        self,
        flow: Floats,
        pressure: Floats,
        least_flow: float = 0.0,
        losses: SignSlopes | None = None,
    ) -> tuple[Floats, Floats]:
        pressure = np.maximum(pressure, LOWEST_BAR)
        speed = np.sqrt(flow**2 + self.creep_kg_s**2)
        growth = speed + flow**2 / speed
        if self._friction:
            cells = self._viscous
            speed[cells], growth[cells] = self._friction.factors(flow[cells])
        by_flow = self.drag * np.maximum(growth, 2 * least_flow) / pressure
        by_pressure = -self.drag * flow * speed / pressure**2 * (pressure > LOWEST_BAR)
        if self.gas:
            z = self.gas.z(pressure)
            by_flow *= z
            by_pressure *= z * z * self.gas.density_slope(pressure)
        if self.has_loss:
            by_flow += self.loss * (losses or self.loss_slopes()).at(flow, least_flow)
        if self.stations:
            at = self._controlled
            by_flow[at], by_pressure[at] = self.stations.slopes(flow[at], pressure[at])
        return by_flow, by_pressure

    def jacobian(self, unknowns: Floats, least_flow: float = 0.0) -> sparse.csr_array:
        """∂G/∂u at one state. ``least_flow`` stiffens slow pipes, for a poor first guess."""
        return self.sparse_jacobian(*self.slopes(unknowns, least_flow))

    def sparse_jacobian(
        self, by_flow: Floats, by_pressure: Floats, signs: Floats | None = None
    ) -> sparse.csr_array:
        """From the resistances' slopes, and the unknowns' signs if a pressure may be negative."""
        # Built from its entries in one go, as each sparse product or sum costs as much as that.
        values = self._values(by_flow, by_pressure, signs)
        return sparse.csr_array((values, (self._rows, self._columns)), shape=self.linear.shape)

    def dense_jacobian(self, by_flow: Floats, by_pressure: Floats, signs: Floats | None) -> Floats:
        """In LAPACK's order, by columns."""
        places, size = self._columns * self.size + self._rows, self.size
        summed = np.bincount(places, self._values(by_flow, by_pressure, signs), size * size)
        return np.asarray(summed, dtype=float).reshape(size, size).T

    def _values(self, by_flow: Floats, by_pressure: Floats, signs: Floats | None) -> Floats:
        linear, flow, pressure = self._entries
        shares = pressure.data if signs is None else pressure.data * signs[pressure.col]
        return np.concatenate(
            [linear.data, by_flow[flow.row] * flow.data, by_pressure[pressure.row] * shares]
        )

    def boundary(self, drivers: Floats) -> Floats:
        """b, for (drivers,) or (drivers, k): the loads, and any wandering pressures if given."""
        sides = np.add.outer(self.held, np.zeros(drivers.shape[1:]))
        sides[self.driver_rows[: len(drivers)]] = drivers
        sides[self.first_balance :].T[...] += self.leaks
        sides[2 * self.cells : self.first_balance].T[...] += self._passed
        return sides

    def contents(self, unknowns: Floats) -> Floats:
        """Each cell's mass and then its momentum, which are M u for an ideal gas."""
        if self.gas:
            unknowns = unknowns.copy()
            unknowns[: self.pressures] /= self.gas.z(unknowns[: self.pressures])
        return self._ideal_storage @ unknowns

    def storage_at(self, unknowns: Floats) -> sparse.csr_array:
        """The derivative of ``contents``."""
        if not self.gas:
            return self.storage
        slopes, storage = np.ones(self.size), self._ideal_storage.copy()
        slopes[: self.pressures] = self.gas.density_slope(unknowns[: self.pressures])
        storage.data *= slopes[storage.indices]
        return storage

    def line_pack_kg(self, unknowns: Floats) -> float:
        return float(self.contents(unknowns)[: self.cells].sum())

    def readout(self) -> tuple[tuple[str, ...], sparse.csr_array, Floats]:
        """The channels, and the matrix and offset that give them from the unknowns."""
        network, pick = self.network, sparse.eye_array(self.size, format="csr")
        names = [f"gas/node/{name}/pressure" for name in self.node]
        names += [f"gas/node/{each.id}/load" for each in network.loaded]
        names += [f"gas/node/{each.id}/supply" for each in network.held]
        names += [f"gas/pipe/{p.id}/flow_{end}" for p in network.pipes for end in ("in", "out")]
        names += [f"gas/{link.kind}/{link.id}/flow" for link in network.links]
        rows = [
            pick[: len(self.node)],
            -self.outflow[[self.node[each.id] for each in network.loaded]],
            self.outflow[[self.node[each.id] for each in network.held]],
            pick[[face for faces in self.pipe_faces for face in faces]],
            pick[self.first_link :],
        ]
        offset = np.zeros(len(names))
        offset[len(self.node) :][: len(network.loaded)] = [
            -each.leak_kg_s for each in network.loaded
        ]
        return tuple(names), sparse.vstack(rows, format="csr"), offset
