"""Which valves to shut and which stations to run, where a network's file leaves that open.

In squared pressures π a steady pipe obeys π₁ − π₂ = R q|q|. For one set of shut links, the gas is
left to find its own way, so nothing circulates. That fixes π within each zone of pipes up to a
constant, and a small linear programme picks the constants: a station may raise or lower π only
along its flow. Links are then shut or reopened one at a time, for as long as that lowers the cost.
Bounds are soft, so a network that cannot keep them gets the settings that come closest.
"""

from collections.abc import Collection, Sequence
from dataclasses import replace
from typing import NamedTuple

import numpy as np
from scipy import sparse
from scipy.optimize import Bounds, LinearConstraint, milp
from scipy.sparse.csgraph import connected_components
from scipy.sparse.linalg import spsolve

from twin.arrays import Bools, Floats, Ints
from twin.networks.gas.equations import GRAVITY
from twin.networks.gas.network import BAR, MAX_RATIO, SWITCHES, GasNetwork, Link, Pipe

MAX_TRIALS = 1000  # a count, since a time limit would make results vary by machine
# Costs by the share of π: a pressure 1 % beyond a bound costs 10, more than any one switch.
BEYOND, NEAR, SLIGHT = 500.0, 5.0, 0.01
SHUT, THROTTLED, RUNNING, BACKWARDS = 0.3, 1.0, 5.0, 20.0
ZONE = 2.0  # a reward, which outweighs shutting a bypass and throttling its station
IDLE_KG_S = 1e-3
SEEP = 1e-6  # bar² per kg/s; shares the flow between links in parallel, as the simulator does

Terms = Sequence[tuple[int, float]]  # of a sum over nodes' π


class _Plan(NamedTuple):
    cost: float
    is_open: Bools  # by connection, as are the flows and ratios
    flows: Floats
    ratios: Floats
    bar: Floats


def planned(
    network: GasNetwork, links: Collection[str], sources: Collection[str], load_level: float
) -> GasNetwork:
    """The network with the states of these links, and the pressures of these sources, chosen."""
    planner = _Planner(network, links, sources, load_level)
    is_open = np.array([isinstance(each, Pipe) or each.open for each in network.connections])
    best = planner.plan(is_open, np.zeros(len(is_open)))
    switches, untried = np.flatnonzero(planner.free), int(planner.free.sum())
    for trial in range(MAX_TRIALS):
        if best is None or not untried:
            break
        is_open, untried = best.is_open.copy(), untried - 1
        is_open[switches[trial % len(switches)]] ^= True
        found = planner.plan(is_open, best.flows)
        if found and found.cost < best.cost - 1e-3:
            best, untried = found, len(switches)
    if best is None:
        return network
    return replace(
        network,
        nodes=tuple(
            replace(node, pressure_bar=min(float(bar), node.bounds_bar[1]))
            if node.id in sources
            else node
            for node, bar in zip(network.nodes, best.bar, strict=True)
        ),
        links=tuple(
            replace(link, open=bool(best.is_open[n]), ratio=float(best.ratios[n]))
            if link.id in links
            else link
            for n, link in enumerate(network.links, len(network.pipes))
        ),
    )


class _Planner:
    """Here π is reduced to sea level, which takes gravity out of the pipes' law."""

    def __init__(
        self, network: GasNetwork, links: Collection[str], sources: Collection[str], level: float
    ) -> None:
        nodes, connections, c2 = network.nodes, network.connections, network.sound_speed**2
        number = {node.id: n for n, node in enumerate(nodes)}
        self.start = np.array([number[each.start] for each in connections])
        self.end = np.array([number[each.end] for each in connections])
        pick = sparse.eye_array(len(nodes), format="csr")
        self.across = sparse.csr_array(pick[self.start] - pick[self.end])
        self.lift = np.exp([2 * GRAVITY * node.height_m / c2 for node in nodes])
        self.resistance = np.array([_drag(each) for each in connections]) * c2 / BAR**2
        self.resistance *= np.sqrt(self.lift[self.start] * self.lift[self.end])
        self.load = level * np.array([node.load_kg_s for node in nodes])
        self.held = self.lift * np.array([node.pressure_bar or 0.0 for node in nodes]) ** 2
        self.given = [number[node.id] for node in network.held if node.id not in sources]
        highest = max(max(node.max_bar or 0, node.pressure_bar or 0) for node in nodes)
        capped = [replace(node, max_bar=node.max_bar or highest) for node in nodes]
        self.bounds = self.lift * np.array([node.bounds_bar for node in capped]).T ** 2
        self.band = self.lift * np.array([node.band_bar for node in capped]).T ** 2
        self.free = np.array([isinstance(k, Link) and k.id in links for k in connections])
        # Each pays for its worst nodes. They are the same whatever is shut, so costs compare.
        district = self._parts(
            np.array([getattr(k, "kind", "") not in SWITCHES for k in connections])
        )
        self.districts = [np.flatnonzero(district == n) for n in range(district.max() + 1)]
        self.stations = {
            n: link
            for n, link in enumerate(network.links, len(network.pipes))
            if link.kind in ("compressor", "control_valve")
        }

    def plan(self, is_open: Bools, guess: Floats) -> _Plan | None:
        """None if some node is shut off from every held pressure."""
        parts = self._parts(is_open)
        if not np.isin(parts, parts[self.held > 0]).all():
            return None
        flows, shape = self._flows(is_open, guess)
        inside = is_open.copy()
        inside[list(self.stations)] = False
        levels = _Levels(self._parts(inside), shape)
        self._ask_for_bounds(levels)
        # Shutting a station's bypass makes a zone, whose pressure can then be trimmed by itself.
        cost = SHUT * np.count_nonzero(self.free & ~is_open) - ZONE * levels.zone.max()
        for n, link in self.stations.items():
            if is_open[n]:
                self._ask_of_station(levels, n, flows[n])
                cost += BACKWARDS * (flows[n] < -IDLE_KG_S and not link.reversible)
        if (solved := levels.solve()) is None:
            return None
        square = np.maximum(solved[1], 1.0)
        ratios = np.ones(len(flows))
        for n, link in self.stations.items():
            ratio = np.clip(np.sqrt(square[self.end[n]] / square[self.start[n]]), *link.ratio_range)
            if is_open[n] and abs(ratio - 1) > 1e-4:
                ratios[n] = ratio
                cost += RUNNING if ratio > 1 else THROTTLED
        return _Plan(cost + solved[0], is_open, flows, ratios, np.sqrt(square / self.lift))

    def _parts(self, joined: Bools) -> Ints:
        pairs, size = (self.start[joined], self.end[joined]), len(self.load)
        graph = sparse.coo_array((np.ones(joined.sum()), pairs), shape=(size, size))
        return connected_components(graph, directed=False)[1]

    def _flows(self, is_open: Bools, guess: Floats) -> tuple[Floats, Floats]:
        """Flows and π with every station at a ratio of one, by Newton's method. π may be < 0."""
        loose, total = self.held == 0, max(abs(self.load).sum(), 1.0)
        across, fixed_drop = self.across[:, np.flatnonzero(loose)], self.across @ self.held
        flows, square, least = guess * is_open, self.held.copy(), 1e-3 * total
        for _ in range(40):
            speed = abs(flows)
            conductance = is_open / (2 * self.resistance * np.maximum(speed, least) + SEEP)
            rest = flows + conductance * (fixed_drop - (self.resistance * speed + SEEP) * flows)
            if loose.any():
                matrix = across.T @ (across * conductance[:, None])
                square[loose] = spsolve(matrix.tocsc(), -self.load[loose] - across.T @ rest)
            before, flows = flows, rest + conductance * (across @ square[loose])
            least /= 10
            if abs(flows - before).max() < 1e-5 * total:
                break
        return flows, square

    def _ask_for_bounds(self, levels: "_Levels") -> None:
        for nodes in self.districts:
            for (low, high), cost in (self.bounds, BEYOND), (self.band, NEAR):
                lowest = nodes[(low - levels.shape)[nodes].argmax()]
                highest = nodes[(high - levels.shape)[nodes].argmin()]
                # A shortfall is weighed against the district's usual π: bounds of 1 bar are common.
                levels.prefer([(lowest, -1)], -low[lowest], cost / high[highest])
                levels.prefer([(highest, 1)], high[highest], cost / high[highest])
            # Other things equal, a higher pressure leaves more in hand for a peak.
            levels.prefer([(highest, -1)], -high[highest], SLIGHT / high[highest])
        for node in self.given:
            levels.equate([(node, 1)], self.held[node], 100 * BEYOND / self.held[node])

    def _ask_of_station(self, levels: "_Levels", n: int, flow: float) -> None:
        link, start, end = self.stations[n], self.start[n], self.end[n]
        unit = 1 / min(self.bounds[1, start], self.bounds[1, end])
        firm = 100 * BEYOND * unit
        rise, fall = [(end, 1.0), (start, -1.0)], [(end, -1.0), (start, 1.0)]
        if not self.free[n] or flow < -IDLE_KG_S:
            levels.equate([(end, 1), (start, -(link.ratio**2))], 0, firm)
        elif link.kind == "compressor":
            levels.prefer(fall, 0, firm)
            levels.prefer([(end, 1), (start, -(MAX_RATIO**2))], 0, firm)
            levels.prefer(rise, 0, 2 * NEAR * unit)
        else:
            # The file's largest drop, as a ratio that keeps to it at the outlet's lower bound.
            outlet = np.sqrt(self.bounds[0, levels.zone == levels.zone[end]].max())
            steepest = outlet / (outlet + link.max_drop_bar)
            levels.prefer([(end, -1), (start, steepest**2)], 0, BEYOND * unit)
            levels.prefer(rise, 0, firm)
            levels.prefer(fall, 0, SLIGHT / self.bounds[1, start])


class _Levels:
    """The linear programme for what to add to π in each zone."""

    def __init__(self, zone: Ints, shape: Floats) -> None:
        self.zone, self.shape = zone, shape
        self.entries: list[tuple[int, int, float]] = []
        self.most: list[float] = []
        self.costs: list[float] = []

    def prefer(self, terms: Terms, most: float, cost: float) -> None:
        """Each unit by which the sum exceeds ``most`` has a cost."""
        self.entries += [(len(self.most), self.zone[node], weight) for node, weight in terms]
        self.most.append(most - sum(weight * self.shape[node] for node, weight in terms))
        self.costs.append(cost)

    def equate(self, terms: Terms, value: float, cost: float) -> None:
        self.prefer(terms, value, cost)
        self.prefer([(node, -weight) for node, weight in terms], -value, cost)

    def solve(self) -> tuple[float, Floats] | None:
        """The least cost, and π at each node."""
        zones, count = self.zone.max() + 1, len(self.most)
        rows, columns, weights = zip(*self.entries, strict=True)
        sums = sparse.csc_array((weights, (rows, columns)), shape=(count, zones), dtype=float)
        matrix = sparse.hstack([sums, -sparse.eye_array(count)], format="csc")
        result = milp(
            np.concatenate([np.zeros(zones), self.costs]),
            bounds=Bounds(np.repeat([-np.inf, 0], [zones, count]), np.inf),
            constraints=LinearConstraint(matrix, -np.inf, self.most),
        )
        return (result.fun, self.shape + result.x[self.zone]) if result.success else None


def _drag(connection: Pipe | Link) -> float:
    if isinstance(connection, Link):
        return connection.drag_per_m4
    area = np.pi * connection.diameter_m**2 / 4
    return connection.friction * connection.length_m / (connection.diameter_m * area**2)
