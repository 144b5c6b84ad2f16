"""The implicit upwind scheme for temperatures, and the steady state that it gives exactly."""

from itertools import pairwise

import numpy as np
from scipy.sparse import csr_array

from twin.arrays import Floats, Ints
from twin.errors import RunError
from twin.networks.heat.hydraulics import Flows, Hydraulics
from twin.networks.heat.network import Edges, HeatNetwork

# A node without flow takes the temperature of the water beside it, through this weak exchange.
SEEPAGE_KG_S = 1e-10


class Upwind:
    """Temperatures (2, volumes, k): supply then return, the nodes and then each pipe's cells.

    A cell of mass M (water and wall), flow m and loss g to the ground obeys

        M (T - T_old) / dt = m B(g / m) (T_upstream - T) - g (T - T_ground),

    where B(z) = z / (exp(z) - 1) makes the steady loss exact for any cell length. A node is a cell
    without mass or loss, so the same line is its mixing rule.
    """

    def __init__(self, network: HeatNetwork, cells: Ints) -> None:
        self.network = network
        self._load_nodes, self._source_nodes = network.load_nodes, network.source_nodes
        self._nodes = nodes = len(network.nodes)
        cells = np.where(network.is_link, 0, cells)
        pipes = len(cells)
        pipe = np.repeat(np.arange(pipes), cells)
        self.volumes = nodes + len(pipe)
        self._mass_kg = ((network.water_kg + network.wall_kg)[pipe] / cells[pipe])[:, None]
        self._cell_loss_kg_s = np.maximum(network.loss_kg_s / np.maximum(cells, 1), 1e-18)[:, None]
        self._pipe = pipe

        # Water may cross each face either way. Each crossing is (taker, giver, row of its inflow).
        self._crossings = []
        for number, first in enumerate(nodes + np.cumsum(cells) - cells):
            inside = range(first, first + cells[number])
            chain = [int(network.from_node[number]), *inside, int(network.to_node[number])]
            for left, right in pairwise(chain):
                for backward, (taker, giver) in enumerate([(right, left), (left, right)]):
                    row = (2 * (taker >= nodes) + backward) * pipes + number
                    self._crossings.append((taker, giver, row))
        takers, _, rows = np.array(self._crossings, dtype=np.intp).reshape(-1, 3).T
        self._sum_by_taker = csr_array(
            (np.ones(len(rows)), (takers, rows)), shape=(self.volumes, 4 * pipes)
        )
        self._order = _elimination_order(self.volumes, self._crossings)

    def step(
        self, old_c: Floats, flows: Flows, edges: Edges, step_s: float, losses: Floats | None = None
    ) -> Floats:
        """The temperatures one step on. An infinite step gives the steady state of these flows.

        ``losses`` (pipes, k) are factors on the pipes' losses.
        """
        network, nodes, k = self.network, self._nodes, old_c.shape[2]
        loss_kg_s = self._cell_loss_kg_s if losses is None else self._cell_loss_kg_s * losses
        inflow = self._inflows(flows.pipes, loss_kg_s)
        diagonal = (self._sum_by_taker @ inflow).reshape(self.volumes, 2, k)
        if self.volumes == nodes:  # links alone have no water beside them, only the ground
            diagonal += SEEPAGE_KG_S
        diagonal[nodes:] += (self._mass_kg / step_s + loss_kg_s[self._pipe])[:, None]
        known = np.empty_like(diagonal)
        np.subtract(old_c.swapaxes(0, 1), edges.t_ground, out=known)
        known[:nodes] = 0.0
        known[nodes:] *= self._mass_kg[:, None] / step_s
        known[nodes:] += (loss_kg_s * network.above_ground_k(edges.t_ground))[self._pipe, None]

        sources, loads = self._source_nodes, self._load_nodes
        fed_c = edges.t_source if network.heated else old_c[1, sources]
        diagonal[sources, 0] += flows.sources
        known[sources, 0] += flows.sources * (fed_c - edges.t_ground)
        returned_c = np.minimum(edges.t_outlet, old_c[0, loads])
        diagonal[loads, 1] += flows.consumers
        known[loads, 1] += flows.consumers * (returned_c - edges.t_ground)

        # Supply and return share one pattern, so they are solved side by side as 2k columns.
        side_by_side = (self.volumes, 2 * k)
        self._eliminate(diagonal.reshape(side_by_side), inflow, known.reshape(side_by_side))
        known += edges.t_ground
        return known.swapaxes(0, 1)

    def _inflows(self, flow: Floats, loss_kg_s: Floats) -> Floats:
        """Rows: into nodes or cells, forward or backward, by pipe. Columns: supply, return."""
        pipes, k = flow.shape
        inflow = np.empty((2, 2, pipes, 2, k))
        into_nodes, into_cells = inflow
        into_nodes[0, :, 0] = into_nodes[1, :, 1] = np.maximum(flow, 0.0)
        into_nodes[1, :, 0] = into_nodes[0, :, 1] = np.maximum(-flow, 0.0)
        z = np.minimum(loss_kg_s / np.maximum(np.abs(flow), 1e-30), 100.0)
        np.multiply(into_nodes, (z / np.expm1(z))[:, None], out=into_cells)
        into_nodes += SEEPAGE_KG_S
        return inflow.reshape(4 * pipes, 2 * k)

    def _eliminate(self, diagonal: Floats, inflow: Floats, known: Floats) -> None:
        """Solve diagonal T - sum(inflow T_giver) = known for all columns, leaving T in ``known``.

        Flow directions differ between columns but the pattern does not, and a diagonally dominant
        matrix needs no pivoting. So one sparse elimination serves every column.
        """
        weight: dict[tuple[int, int], Floats] = {}
        for i, j, row in self._crossings:
            weight[i, j] = weight[i, j] + inflow[row] if (i, j) in weight else inflow[row]
        pivots, rows = list(diagonal), list(known)
        for volume, neighbours in self._order:
            for i in neighbours:
                factor = weight[i, volume] / pivots[volume]
                rows[i] += factor * rows[volume]
                for j in neighbours:
                    fill = factor * weight[volume, j]
                    if i == j:
                        pivots[i] -= fill
                    else:
                        weight[i, j] = weight[i, j] + fill if (i, j) in weight else fill
        for volume, neighbours in reversed(self._order):
            for j in neighbours:
                rows[volume] += weight[volume, j] * rows[j]
            rows[volume] /= pivots[volume]


def _elimination_order(
    volumes: int, crossings: list[tuple[int, int, int]]
) -> list[tuple[int, list[int]]]:
    """Volumes by least degree, each with the neighbours it has when its turn comes."""
    left: dict[int, set[int]] = {volume: set() for volume in range(volumes)}
    for taker, giver, _ in crossings:
        left[taker].add(giver)
    order = []
    while left:
        volume = min(left, key=lambda candidate: len(left[candidate]))
        neighbours = left.pop(volume)
        for other in neighbours:
            left[other] = (left[other] | neighbours) - {other, volume}
        order.append((volume, sorted(neighbours)))
    return order


def steady_state(hydraulics: Hydraulics, scheme: Upwind, load_mw: Floats, edges: Edges) -> Floats:
    """The temperatures (2, volumes, 1) that agree with the flows they cause."""
    network = scheme.network
    start_c = [edges.t_source.max(), edges.t_outlet.min()]
    now_c = np.full((2, scheme.volumes, 1), edges.t_ground.item(), dtype=float)
    if network.heated:
        now_c[:] = np.reshape(start_c, (2, 1, 1))
    relaxation, last = 1.0, np.zeros_like(now_c)
    for _ in range(2000):
        flows = hydraulics.check(hydraulics.solve(now_c, load_mw[:, None], edges))
        change = scheme.step(now_c, flows, edges, np.inf) - now_c
        if np.abs(change).max() < 1e-9:
            return now_c + change
        # At low load, warmer water throttles the flow so much that plain iteration overshoots.
        overshot = np.vdot(change, last) < -0.5 * np.vdot(last, last)
        relaxation = relaxation / 2 if overshot else min(1.0, 1.1 * relaxation)
        now_c, last = now_c + relaxation * change, change
    worst = np.abs(change[:, : len(network.nodes)]).max(axis=(0, 2)).argmax()
    raise RunError(
        f"{network.name}: the solver did not converge on a steady state: the temperature at heat "
        f"node {network.nodes[worst]} still moves by {np.abs(change).max():.3g} K"
    )
