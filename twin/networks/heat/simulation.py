"""The true heat network: flows follow the demand, and temperatures travel with the water."""

import math

import numpy as np

from twin.arrays import Floats
from twin.errors import RunError
from twin.networks.heat.hydraulics import Flows, Hydraulics
from twin.networks.heat.network import HeatNetwork
from twin.networks.heat.transport import Transport
from twin.networks.heat.upwind import Upwind, steady_state

LONGEST_HOLD_S = 120.0  # valves follow the temperatures at least this often


class HeatSimulation:
    """A network in time, from the steady state of its first loads.

    ``varying_c`` has the temperatures of the network's ``varying_channels``.
    """

    def __init__(
        self, network: HeatNetwork, load_mw: Floats, varying_c: Floats | None = None
    ) -> None:
        self.network = network
        self.channels = network.channels
        self._hydraulics = Hydraulics(network)
        self._load_mw = self._finite(load_mw, network.loads, "load")
        self._edges = network.edges(None if varying_c is None else varying_c[:, None])
        self._last: Flows | None = None
        scheme = Upwind(network, np.ones(len(network.pipes), dtype=np.intp))
        node_c = steady_state(self._hydraulics, scheme, self._load_mw, self._edges)
        node_c = node_c[:, : len(network.nodes)]
        self._transport = Transport(network, self._flows(node_c), node_c, self._edges)

    def step(
        self,
        step_s: float,
        load_mw: Floats,
        supply_c: Floats | None = None,
        *,
        varying_c: Floats | None = None,
    ) -> None:
        """Hold this demand, and these temperatures or else the network's, for one step."""
        network = self.network
        if not 0 <= step_s < math.inf:
            raise RunError(f"{network.name}: cannot take a step of {step_s} s")
        self._load_mw = self._finite(load_mw, network.loads, "load")
        self._edges = network.edges(None if varying_c is None else varying_c[:, None])
        if supply_c is not None:
            supply_c = self._finite(supply_c, network.sources, "supply temperature")
            self._edges = self._edges._replace(t_source=supply_c[:, None])
        holds = math.ceil(step_s / LONGEST_HOLD_S)
        for _ in range(holds):
            self._last = flows = self._flows(self._transport.node_c)
            self._transport.step(step_s / holds, flows, self._edges, network.heated)
        self._finite(self._transport.node_c.sum(axis=(0, 2)), network.nodes, "temperature")

    def switch(self, network: HeatNetwork) -> None:
        """Go on with the same water, in a network whose sources have other settings."""
        if network.channels != self.channels:
            raise ValueError("a switch keeps every node, pipe and source; share 0 turns one off")
        self.network, self._hydraulics = network, Hydraulics(network)
        self._edges = network.edges(network.varying_of(self._edges)[:, None])

    def values(self) -> Floats:
        """Every channel now."""
        node_c = self._transport.node_c
        computed = self._hydraulics.computed(node_c, self._flows(node_c), self._edges)
        return computed[self.network.shown, 0]

    def stored_mj(self) -> float:
        """The heat in the water and the walls, above the temperature round each pipe."""
        return self._transport.stored_j() / 1e6

    def loss_mw(self) -> float:
        """The heat now going to the ground."""
        return self._transport.loss_w() / 1e6

    def _flows(self, node_c: Floats) -> Flows:
        flows = self._hydraulics.solve(node_c, self._load_mw[:, None], self._edges, self._last)
        return self._hydraulics.check(flows)

    def _finite(self, values: Floats, nodes: tuple[str, ...], what: str) -> Floats:
        values = np.array(values, dtype=float).reshape(len(nodes))
        if not (finite := np.isfinite(values)).all():
            bad = finite.argmin()
            raise RunError(
                f"{self.network.name}: the {what} at heat node {nodes[bad]} is {values[bad]}"
            )
        return values
