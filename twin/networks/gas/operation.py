"""Default settings for a network with pressure bounds, and a day's range of loads to carry."""

from collections.abc import Collection
from contextlib import suppress
from dataclasses import replace

import numpy as np
from scipy import sparse
from scipy.cluster.hierarchy import DisjointSet
from scipy.optimize import least_squares
from scipy.sparse.linalg import splu

from twin.arrays import Floats
from twin.errors import RunError
from twin.networks.gas.equations import Equations
from twin.networks.gas.network import GasNetwork, Link
from twin.networks.gas.planning import IDLE_KG_S, planned
from twin.networks.gas.simulation import steady_state

LOAD_LEVELS = (0.65, 1.05)  # of the nominal load: a mild night and a cold morning
BEYOND = 50.0  # the weight of a pressure out of bounds, against one that is only near them


def with_default_settings(
    network: GasNetwork, links: Collection[str], sources: Collection[str]
) -> tuple[GasNetwork, list[str]]:
    """Chooses the states of these links and the pressures of these sources, and says what it chose.

    Where no choice carries the loads, the simulation's first step says where the pressure fails.
    """
    if links or sources:
        network = planned(network, links, sources, max(LOAD_LEVELS))
        with suppress(RunError):
            network = _Trim(network, links, sources).best()
    return network, _described(network, links, sources)


class _Trim:
    """Fits ratios and source pressures to both load levels, on the simulator's own equations."""

    def __init__(
        self, network: GasNetwork, links: Collection[str], sources: Collection[str]
    ) -> None:
        self.network = network
        equations = Equations(network, np.inf)
        flows = steady_state(equations, network.load_kg_s)[equations.first_link :]
        # Idle compressors stay idle, but any control valve that passes gas may throttle it.
        self.links = [
            n
            for n, (link, flow) in enumerate(zip(network.links, flows, strict=True))
            if link.id in links
            and (link.ratio != 1 or (flow > IDLE_KG_S and _can_throttle(network, link)))
        ]
        self.nodes = [n for n, node in enumerate(network.nodes) if node.id in sources]
        self.start = np.log(
            [network.links[n].ratio for n in self.links]
            + [network.nodes[n].pressure_bar or 1.0 for n in self.nodes]
        )
        self.one_way = np.array(
            [
                n
                for n, k in enumerate(network.links)
                if k.open and (n in self.links or not k.reversible)
            ],
            dtype=np.intp,
        )
        self.states: dict[float, Floats] = {}
        self.slopes = np.empty(0)

    def best(self) -> GasNetwork:
        if not len(self.start):
            return self.network
        ranges = [self.network.links[n].ratio_range for n in self.links]
        ranges += [(0.5, self.network.nodes[n].bounds_bar[1]) for n in self.nodes]
        low, high = np.log(ranges).T
        fit = least_squares(
            self._misfit,
            np.clip(self.start, low, high),
            lambda _: self.slopes,  # always asked for at the point last tried
            bounds=(low, high),
            x_scale=0.05,
            ftol=1e-3,
            max_nfev=40,
        )
        logs = np.where(abs(fit.x) < 1e-3, 0.0, fit.x)
        # Few enough digits to copy from the notes into a scenario, and get the same run.
        return self._set(np.array([float(f"{value:.5g}") for value in np.exp(logs)]))

    def _set(self, settings: Floats) -> GasNetwork:
        links, nodes = list(self.network.links), list(self.network.nodes)
        for n, ratio in zip(self.links, settings, strict=False):
            links[n] = replace(links[n], ratio=float(ratio))
        for n, bar in zip(self.nodes, settings[len(self.links) :], strict=True):
            nodes[n] = replace(nodes[n], pressure_bar=float(bar))
        return replace(self.network, links=tuple(links), nodes=tuple(nodes))

    def _misfit(self, logs: Floats) -> Floats:
        equations = Equations(self._set(np.exp(logs)), np.inf)
        misfits, slopes = [0.1 * (logs - self.start)], [0.1 * np.eye(len(logs))]
        for level in LOAD_LEVELS:
            try:
                state = steady_state(
                    equations, level * self.network.load_kg_s, self.states.get(level)
                )
            except RunError:
                if not self.slopes.size:
                    raise
                return np.full(len(self.slopes), np.inf)  # the fit then takes a shorter step
            self.states[level] = state
            for misfit, slope in self._excesses(equations, state):
                misfits.append(np.maximum(misfit, 0))
                slopes.append(slope * (misfit > 0)[:, None])
        self.slopes = np.vstack(slopes)
        return np.concatenate(misfits)

    def _excesses(self, equations: Equations, state: Floats) -> list[tuple[Floats, Floats]]:
        """What should not be positive, each with its derivatives by the settings' logarithms."""
        network, count = equations.network, len(equations.node)
        pushes = np.zeros((equations.size, len(self.start)))
        for column, n in enumerate(self.links):
            link = network.links[n]
            pushes[2 * equations.cells + n, column] = state[equations.node[link.end]]
        for column, n in enumerate(self.nodes, len(self.links)):
            pushes[equations.first_balance + n, column] = state[n]
        moves = splu(sparse.csc_array(equations.jacobian(state))).solve(pushes)
        bar, bar_moves = state[:count], moves[:count]
        found = []
        for name, weight in ("bounds_bar", BEYOND), ("band_bar", 1.0):
            low, high = np.array([getattr(node, name) for node in network.nodes]).T
            found.append((weight * (1 - bar / low), -weight * bar_moves / low[:, None]))
            found.append((weight * (bar / high - 1), weight * bar_moves / high[:, None]))
        for link in (network.links[n] for n in self.links):
            if 0 < link.max_drop_bar < np.inf:
                ends = [equations.node[link.start], equations.node[link.end]]
                weight = np.array([[1, -1]]) / link.max_drop_bar
                found.append((weight @ bar[ends] - 1, weight @ bar_moves[ends]))
        at, usual = equations.first_link + self.one_way, abs(network.load_kg_s).mean() or 1.0
        return [*found, (-BEYOND * state[at] / usual, -BEYOND * moves[at] / usual)]


def _can_throttle(network: GasNetwork, link: Link) -> bool:
    """Not with an open way round it, which would send gas in circles."""
    if link.kind != "control_valve":
        return False
    joined = DisjointSet(node.id for node in network.nodes)
    for other in network.links:
        if other.open and other is not link:
            joined.merge(other.start, other.end)
    return not joined.connected(link.start, link.end)


def _described(network: GasNetwork, links: Collection[str], sources: Collection[str]) -> list[str]:
    chosen = [link for link in network.links if link.id in links]
    pressures = [f"{n.id} = {n.pressure_bar:.5g}" for n in network.held if n.id in sources]
    ratios = [f"{link.id} = {link.ratio:.5g}" for link in chosen if link.ratio != 1]
    closed = [f'"{link.id}"' for link in chosen if not link.open]
    settings = [
        f"{key} = {brackets[0]}{', '.join(entries)}{brackets[1]}"
        for key, entries, brackets in (
            ("pressure", pressures, ("{ ", " }")),
            ("ratio", ratios, ("{ ", " }")),
            ("closed", closed, "[]"),
        )
        if entries
    ]
    if len(chosen) > len(ratios) + len(closed):
        settings.append("valves and stations that are not named stand open, at a ratio of one")
    return [f"gas: by default, to suit the pressure bounds: {each}" for each in settings]
