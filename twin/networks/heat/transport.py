"""Temperatures in the supply and return networks under given flows: pipes joined by mixing."""

import math
from collections.abc import Callable

import numpy as np
from scipy.linalg.lapack import dgetrf, dgetrs
from scipy.sparse import csc_array
from scipy.sparse.linalg import splu

from twin.arrays import Floats
from twin.networks.heat.hydraulics import Flows
from twin.networks.heat.network import CP, Edges, HeatNetwork
from twin.networks.heat.pipes import Pipes
from twin.networks.heat.upwind import SEEPAGE_KG_S

SLOT_S = 15.0  # nodes mix the water that arrives within this time
FEWEST_SLOTS = 4
MOST_DENSE = 300  # supply and return nodes; beyond this, a sparse factorisation repays its overhead


def _factorised(matrix: Floats) -> Callable[[Floats], Floats]:
    if len(matrix) > MOST_DENSE:
        entries = np.flatnonzero(matrix != 0)
        places = np.divmod(entries, len(matrix))
        return splu(csc_array((matrix.take(entries), places), shape=matrix.shape)).solve
    factors, pivots, _ = dgetrf(matrix)
    return lambda sides: dgetrs(factors, pivots, sides)[0]


class Transport:
    """Both networks as one graph: the supply nodes and pipes, and then their return twins."""

    def __init__(
        self, network: HeatNetwork, flows: Flows, node_c: Floats, edges: Edges | None = None
    ) -> None:
        """Start from steady flows and their node temperatures (2, nodes, 1)."""
        self.network, self.node_c = network, node_c
        self._ground_c = (edges or network.edges()).t_ground.item()
        nodes = len(network.nodes)
        self._size = size = 2 * nodes
        self._loads = np.stack([network.load_nodes, network.load_nodes + nodes])
        self._sources = np.stack([network.source_nodes + nodes, network.source_nodes])

        # A return pipe is drawn the other way, so that its flow has its supply pipe's sign.
        drawn = np.stack([network.from_node, network.to_node])
        ends = np.hstack([drawn, drawn[::-1] + nodes])
        numbers, is_link = np.tile(np.arange(len(network.pipes)), 2), np.tile(network.is_link, 2)
        self._link_numbers, self._link_ends = numbers[is_link], ends[:, is_link]
        self._numbers = numbers[~is_link]
        flow = flows.pipes[self._numbers, 0]
        self._direction = np.where(flow < 0, -1.0, 1.0)
        self._ends = np.where(flow < 0, ends[::-1, ~is_link], ends[:, ~is_link])  # inlet, outlet
        self._around_k = self._above_ground_k()
        inlet_k = node_c.ravel()[self._ends[0]] - self._ground_c - self._around_k
        self._pipes = Pipes(network, self._numbers, np.abs(flow), inlet_k)

        # Links alone have no water beside them, only the ground.
        beside = np.bincount(ends.ravel(), minlength=size) + is_link.all()
        self._seepage: Floats = np.diag(beside).astype(float)
        np.subtract.at(self._seepage, (self._link_ends, self._link_ends[::-1]), 1.0)
        self._seepage *= SEEPAGE_KG_S

    def stored_j(self) -> float:
        """The heat in the water and the walls, above the temperature round each pipe."""
        mass_kg = self.network.water_kg + self.network.wall_kg
        return float(CP * mass_kg[self._numbers] @ self._pipes.mean_k())

    def loss_w(self) -> float:
        return float(CP * self.network.loss_kg_s[self._numbers] @ self._pipes.mean_k())

    def step(self, step_s: float, flows: Flows, edges: Edges, heated: bool = True) -> None:
        """Hold the flows for one step. Unless it is ``heated``, water passes sources unchanged."""
        if (ground_c := edges.t_ground.item()) != self._ground_c:
            is_indoors = self.network.is_indoors[self._numbers]
            self._pipes.shift(np.where(is_indoors, 0.0, self._ground_c - ground_c))
            self._ground_c = ground_c
            self._around_k = self._above_ground_k()
        flow = flows.pipes[self._numbers, 0]
        turned = np.flatnonzero(flow * self._direction < 0)
        if turned.size:
            self._pipes.turn(turned)
            self._direction[turned] *= -1
            self._ends[:, turned] = self._ends[::-1, turned]
        flow, (inlet, outlet), size = np.abs(flow), self._ends, self._size
        matrix, fed = self._mixing(flows, edges, heated)
        node_k = np.zeros(size)

        def junctions(passing: Floats) -> Callable[[Floats], Floats]:
            np.add.at(matrix, (outlet, outlet), flow)
            np.subtract.at(matrix, (outlet, inlet), flow * passing)
            solve = _factorised(matrix)
            indoors = np.bincount(outlet, flow * (1 - passing) * self._around_k, size)

            def inlets(outlet_k: Floats) -> Floats:
                arriving = fed + indoors + np.bincount(outlet, flow * outlet_k, size)
                node_k[:] = solve(arriving)
                return node_k[inlet] - self._around_k

            return inlets

        self._pipes.move(step_s, max(FEWEST_SLOTS, math.ceil(step_s / SLOT_S)), flow, junctions)
        self.node_c = node_k.reshape(2, -1, 1) + ground_c

    def _above_ground_k(self) -> Floats:
        """Nodes count from the ground's temperature, and pipes from this much more."""
        return self.network.above_ground_k(np.array([[self._ground_c]]))[self._numbers, 0]

    def _mixing(self, flows: Flows, edges: Edges, heated: bool) -> tuple[Floats, Floats]:
        """Each node's balance, matrix @ T = fed, from everything but the flow in the pipes."""
        matrix, outlet_c = self._seepage.copy(), edges.t_outlet[:, 0]
        ends_k = self._pipes.ends_k + self._around_k
        beside = np.bincount(self._ends.ravel(), ends_k.ravel(), self._size)
        fed = SEEPAGE_KG_S * beside.astype(float)

        giver, taker = self._loads
        drawn = flows.consumers[:, 0]
        too_cold = self.node_c.ravel()[giver] < outlet_c
        matrix[taker, taker] += drawn
        matrix[taker, giver] -= drawn * too_cold
        fed[taker] += drawn * ~too_cold * (outlet_c - self._ground_c)

        giver, taker = self._sources
        pumped = flows.sources[:, 0]
        matrix[taker, taker] += pumped
        if heated:
            fed[taker] += pumped * (edges.t_source[:, 0] - self._ground_c)
        else:
            matrix[taker, giver] -= pumped

        if self._link_numbers.size:
            flow = flows.pipes[self._link_numbers, 0]
            giver, taker = np.where(flow < 0, self._link_ends[::-1], self._link_ends)
            np.add.at(matrix, (taker, taker), np.abs(flow))
            np.subtract.at(matrix, (taker, giver), np.abs(flow))
        return matrix, fed
