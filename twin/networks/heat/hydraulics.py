"""Quasi-steady flows: what the consumers draw, what the sources give, and how loops divide it.

Every array has one column per case, so that a filter solves all its sigma points at once.
"""

from typing import NamedTuple

import numpy as np
from scipy.sparse import coo_array, find
from scipy.sparse.csgraph import breadth_first_order

from twin.arrays import Floats, Ints
from twin.errors import InputError, RunError
from twin.networks.heat.network import MW_PER_KG_S_K, SHORTEST_M, VISCOSITY_PA_S, Edges, HeatNetwork

PA_PER_BAR = 1e5
# A consumer's valve is fully open at twice its design flow. At part load it also stops at eight
# times the flow that the demand would need by design, so that flow vanishes with demand.
OPEN_VALVE = 2.0
OPEN_VALVE_PART_LOAD = 8.0
LEAST_RISE_K = 1.0  # bounds a source's flow when its return is as hot as its supply
MOST_ITERATIONS = 60  # Newton's method takes under ten


class Flows(NamedTuple):
    """Mass flows in kg/s. Each return pipe carries its supply pipe's flow backwards."""

    consumers: Floats  # (loads, k)
    sources: Floats  # (sources, k)
    pipes: Floats  # (pipes, k)
    unsettled: int | None  # a pipe in a loop whose pressures did not balance


class Hydraulics:
    """Continuity on a spanning tree, and Newton's method on the flows round the loops."""

    def __init__(self, network: HeatNetwork) -> None:
        self.network = network
        self._load_nodes, self._source_nodes = network.load_nodes, network.source_nodes
        metered = (*network.loads, *network.sources)
        self._flow_rows = [metered.index(node) for node in network.metered]
        self._design_drop_k = network.design_drop_k
        self._open_mw = np.maximum(OPEN_VALVE * network.load_mw, 1e-12)
        self._share = network.share[:, None].copy()
        self._share[network.slack] = 0.0

        paths, loops = _paths_and_loops(network)
        self._meshed = np.flatnonzero(loops.any(axis=0))
        self._loops = loops[:, self._meshed]
        self._members = find(self._loops)
        diameter_m = network.diameter_m[self._meshed, None]
        length_m = np.maximum(network.length_m[self._meshed, None], SHORTEST_M)
        self._resistance = 8 * length_m / (np.pi**2 * network.density_kg_m3 * diameter_m**5)
        self._reynolds_per_kg_s = 4 / (np.pi * diameter_m * VISCOSITY_PA_S)
        self._roughness = (network.roughness_m[self._meshed, None] / diameter_m / 3.7) ** 1.11

        # Newton starts from the split of a linear network, which is right for parallel pipes.
        weighted = self._loops * np.sqrt(self._resistance.T)
        circulation = np.linalg.solve(weighted @ self._loops.T, weighted @ paths[self._meshed])
        paths[self._meshed] -= self._loops.T @ circulation
        self._by_consumers = paths[:, self._load_nodes]
        self._by_sources = paths[:, self._source_nodes]

    def solve(
        self, node_c: Floats, load_mw: Floats, edges: Edges, near: Flows | None = None
    ) -> Flows:
        """The flows at node temperatures (2, nodes, k), supply first, and demand (loads, k).

        Flows that are ``near`` these only save iterations.
        """
        load_mw = np.maximum(load_mw, 0.0)
        consumers = self.drawn_kg_s(load_mw.T, node_c[0, self._load_nodes].T, edges.t_outlet.T).T

        rise_k = np.maximum(edges.t_source - node_c[1, self._source_nodes], LEAST_RISE_K)
        sources = self._share * load_mw.sum(axis=0) / (MW_PER_KG_S_K * rise_k)
        drawn, offered = consumers.sum(axis=0), sources.sum(axis=0)
        # The slack never runs backwards: the others throttle first.
        sources *= drawn / np.maximum(np.maximum(offered, drawn), 1e-300)
        sources[self.network.slack] = np.maximum(drawn - offered, 0.0)

        pipes = self._by_consumers @ consumers - self._by_sources @ sources
        if near is not None and self._meshed.size:
            linear = self._by_consumers @ near.consumers - self._by_sources @ near.sources
            growth = drawn / np.maximum(near.consumers.sum(axis=0), 1e-30)
            pipes += growth * (near.pipes - linear)  # a circulation, which keeps continuity
        unsettled = self._balance_loops(pipes, drawn)
        pipes[np.abs(pipes) < 1e-12 * drawn] = 0.0  # rounding must not stir a stagnant pipe
        return Flows(consumers, sources, pipes, unsettled)

    def drawn_kg_s(self, load_mw: Floats, supply_c: Floats, outlet_c: Floats) -> Floats:
        """What each consumer's valve lets through. Here the consumers are the last axis."""
        opening = np.minimum(load_mw / self._open_mw, 1 / OPEN_VALVE)
        least_drop_k = self._design_drop_k * np.maximum(opening, 1 / OPEN_VALVE_PART_LOAD)
        drop_k = np.maximum(supply_c - outlet_c, least_drop_k)
        drop_k = np.where(self.network.is_by_flow, self._design_drop_k, drop_k)
        kg_s: Floats = load_mw / (MW_PER_KG_S_K * drop_k)
        if (cutoff := self.network.cutoff_kg_s) is None:
            return kg_s
        # A smooth ramp: a filter that stood on a kink at the cut-off would take its slope for real.
        ramp = np.minimum(np.maximum(kg_s / np.where(cutoff > 0, cutoff, 1.0) - 1, 0.0), 1.0)
        return kg_s * np.where(cutoff > 0, ramp**2 * (3 - 2 * ramp), 1.0)

    def imbalance(self, pipes: Floats) -> tuple[Floats, Floats]:
        """The sum of pressure drops round each loop in bar, and its slopes at ``loop_pattern``."""
        drop_pa, slope = self._pressure_drop(pipes[self._meshed, None])
        loop, pipe, sign = self._members
        sums_pa = np.bincount(loop, sign * drop_pa[pipe, 0], self._loops.shape[0])
        return sums_pa / PA_PER_BAR, sign * slope[pipe, 0] / PA_PER_BAR

    @property
    def loop_pattern(self) -> tuple[Ints, Ints]:
        """Each loop with each of its pipes."""
        return self._members[0], self._meshed[self._members[1]]

    def check(self, flows: Flows) -> Flows:
        if flows.unsettled is not None:
            raise RunError(
                f"{self.network.name}: the solver did not converge on the flows round the loop "
                f"through heat pipe {self.network.pipes[flows.unsettled]}; check its pipes' sizes"
            )
        return flows

    def delivered_mw(self, node_c: Floats, flows: Flows, edges: Edges) -> Floats:
        """The heat that consumers get. Water colder than their outlet passes through unused."""
        drop_k = np.maximum(node_c[0, self._load_nodes] - edges.t_outlet, 0.0)
        return MW_PER_KG_S_K * flows.consumers * drop_k

    def supplied_mw(self, node_c: Floats, flows: Flows, edges: Edges) -> Floats:
        rise_k = edges.t_source - node_c[1, self._source_nodes]
        return MW_PER_KG_S_K * flows.sources * rise_k * self.network.heated

    def at_nodes(self, flows: Flows) -> Floats:
        """Through the network's ``metered`` nodes."""
        return np.concatenate([flows.consumers, flows.sources])[self._flow_rows]

    def computed(self, node_c: Floats, flows: Flows, edges: Edges) -> Floats:
        """The values of the network's ``computed``, in rows."""
        parts = [
            *node_c,
            self.delivered_mw(node_c, flows, edges),
            *(getattr(edges, name) for name in self.network.varying),
            self.supplied_mw(node_c, flows, edges),
            flows.pipes,
            self.at_nodes(flows),
        ]
        return np.concatenate(parts)

    def _balance_loops(self, pipes: Floats, total_kg_s: Floats) -> int | None:
        """Add to ``pipes`` the circulation that makes each loop's pressure drops sum to zero."""
        if not self._meshed.size:
            return None
        loops, flow = self._loops, pipes[self._meshed]
        tolerance = 1e-6 * total_kg_s  # Newton leaves about the square of its last correction
        for _ in range(MOST_ITERATIONS):
            drop_pa, slope = self._pressure_drop(flow)
            jacobian = (loops * slope.T[:, None, :]) @ loops.T
            correction = np.linalg.solve(jacobian, (drop_pa.T @ loops.T)[:, :, None])[:, :, 0]
            change = loops.T @ correction.T
            flow -= change
            if settled := (np.abs(change) <= tolerance).all():
                break
        pipes[self._meshed] = flow
        return None if settled else int(self._meshed[np.abs(change).max(axis=1).argmax()])

    def _pressure_drop(self, flow: Floats) -> tuple[Floats, Floats]:
        """Darcy-Weisbach with Haaland's friction factor, or the laminar one where it is larger."""
        size = np.abs(flow)
        if self.network.friction is None:
            viscous = 6.9 / np.maximum(size * self._reynolds_per_kg_s, 100.0)
            both = self._roughness + viscous
            logarithm = np.log(both)
            turbulent = size * (np.log(10) / 1.8) ** 2 / logarithm**2
            exponent = 2 + 2 * viscous / (both * logarithm)
        else:
            turbulent = size * self.network.friction[self._meshed, None]
            exponent = np.full_like(size, 2.0)
        laminar = 64 / self._reynolds_per_kg_s
        pa_per_kg_s = self._resistance * np.maximum(turbulent, laminar)
        return pa_per_kg_s * flow, pa_per_kg_s * np.where(turbulent > laminar, exponent, 1.0)


def _paths_and_loops(network: HeatNetwork) -> tuple[Floats, Floats]:
    """Signed routes from the first node to each node (pipes, nodes), and loops (loops, pipes)."""
    nodes, pipes = len(network.nodes), len(network.pipes)
    start, end = network.from_node, network.to_node
    graph = coo_array((np.ones(pipes), (start, end)), shape=(nodes, nodes))
    order, parent = breadth_first_order(graph.tocsr(), 0, directed=False)
    if len(order) < nodes:
        apart = network.nodes[np.setdiff1d(np.arange(nodes), order)[0]]
        raise InputError(f"{network.name}: no pipes join node {apart} to node {network.nodes[0]}")

    joining = {}
    for pipe in range(pipes):
        joining[start[pipe], end[pipe]] = pipe, 1.0
        joining[end[pipe], start[pipe]] = pipe, -1.0
    paths = np.zeros((pipes, nodes))
    for node in order[1:]:
        pipe, sign = joining[parent[node], node]
        paths[:, node] = paths[:, parent[node]]
        paths[pipe, node] = sign

    chords = np.flatnonzero(~paths.any(axis=1))
    loops = (paths[:, start[chords]] - paths[:, end[chords]]).T
    loops[np.arange(len(chords)), chords] = 1.0
    return paths, loops
