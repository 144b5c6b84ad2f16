"""A district-heating network: one supply pipe and one identical return pipe on every route."""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import NamedTuple

import numpy as np

from twin.arrays import Bools, Floats, Ints
from twin.errors import InputError, suggest

CP = 4182.0  # J/(kg K), within 1% of water's specific heat from 10 to 110 °C
MW_PER_KG_S_K = CP / 1e6
VISCOSITY_PA_S = 4.7e-4  # water at 60 °C
STEEL_J_PER_M3_K = 7850.0 * 480.0
SHORTEST_M = 1e-3  # a shorter pipe is a link, which holds no water


def water_density(temperature_c: float) -> float:
    """Liquid water in kg/m³, within 0.3% from 0 to 150 °C."""
    return 1001.5 - 0.17 * temperature_c - 0.0026 * temperature_c**2


def wall_capacity(
    diameter_m: Floats, thickness_m: Floats, j_per_m3_k: Floats | float = STEEL_J_PER_M3_K
) -> Floats:
    """The heat capacity of a pipe's wall in J/(m K), from the pipe's inner diameter."""
    return j_per_m3_k * np.pi * thickness_m * (diameter_m + thickness_m)


class Edges(NamedTuple):
    """The temperatures that a network is given, in °C. Each has k columns, or one for all."""

    t_source: Floats  # (sources, k), of the water that a source sends out
    t_outlet: Floats  # (loads, k), of the water that a consumer sends back
    t_ground: Floats  # (1, k)


@dataclass(frozen=True, eq=False)
class HeatNetwork:
    """Nodes, pipes, consumers and sources. Each array follows the ids above it."""

    name: str
    nodes: tuple[str, ...]

    pipes: tuple[str, ...]
    from_node: Ints
    to_node: Ints
    length_m: Floats
    diameter_m: Floats  # inner
    roughness_m: Floats
    loss_w_per_m_k: Floats  # of one pipe of the pair
    wall_j_per_m_k: Floats

    loads: tuple[str, ...]  # the nodes with a consumer
    load_mw: Floats  # nominal. Of those ``by_flow``, what their flow carries at the design drop
    outlet_c: Floats

    sources: tuple[str, ...]  # the nodes with a source
    supply_c: Floats
    share: Floats  # of the total demand; 0 is off. The slack's is the nominal remainder
    slack: int  # which of the sources closes the mass balance

    ground_c: float = 10.0
    density_kg_m3: float = 980.0
    friction: Floats | None = None  # each pipe's Darcy factor, in place of its roughness
    drop_k: Floats | None = None  # each consumer's by design; by default, from the hottest source
    x: Floats | None = None  # of each node, for drawing
    y: Floats | None = None
    varying: tuple[str, ...] = ()  # the fields of ``Edges`` that move, and so are channels
    flow_nodes: tuple[str, ...] = ()  # the consumers and sources whose flow is a channel
    by_flow: tuple[str, ...] = ()  # the consumers whose demand is a water flow, whatever its heat
    cutoff_kg_s: Floats | None = None  # of each of the loads: a flow up to this is a meter's noise
    return_line: bool = True  # whether anything is known of it, and so has channels
    ambient_c: Floats | None = None  # round each pipe that lies indoors, and NaN for the others
    outdoors: bool = False  # whether the ``ground`` is the outdoor air, beyond the soil
    intact: "HeatNetwork | None" = None  # as it was before any source was lost

    @property
    def load_nodes(self) -> Ints:
        return self._numbers(self.loads)

    @property
    def source_nodes(self) -> Ints:
        return self._numbers(self.sources)

    @property
    def heated(self) -> bool:
        """Whether any source is on. Otherwise the slack only pumps the water round."""
        return bool(self.share[self.slack] > 0)

    @property
    def is_link(self) -> Bools:
        return self.length_m < SHORTEST_M

    @property
    def water_kg(self) -> Floats:
        return self.density_kg_m3 * np.pi / 4 * self.diameter_m**2 * self.length_m

    @property
    def wall_kg(self) -> Floats:
        """The mass of water that has the heat capacity of each pipe's wall."""
        return self.wall_j_per_m_k * self.length_m / CP

    @property
    def loss_kg_s(self) -> Floats:
        """Each pipe's conductance to the ground, as the flow that carries as much per kelvin."""
        return self.loss_w_per_m_k * self.length_m / CP

    @property
    def least_drop_k(self) -> float:
        """From the coolest supply to the warmest outlet, and a kelvin at least."""
        return max(float(self.supply_c.min() - self.outlet_c.max()), 1.0)

    @property
    def design_drop_k(self) -> Floats:
        return float(self.supply_c.max()) - self.outlet_c if self.drop_k is None else self.drop_k

    @cached_property
    def is_by_flow(self) -> Bools:
        return np.isin(self.loads, self.by_flow)

    @cached_property
    def mw_per_demand(self) -> Floats:
        """What turns each of the ``demand_channels``, in MW or in kg/s, into ``load_mw``."""
        return np.where(self.is_by_flow, MW_PER_KG_S_K * self.design_drop_k, 1.0)

    @property
    def nominal_demand(self) -> Floats:
        return self.load_mw / self.mw_per_demand

    @cached_property
    def is_indoors(self) -> Bools:
        none = np.zeros(len(self.pipes), dtype=bool)
        return none if self.ambient_c is None else np.isfinite(self.ambient_c)

    def above_ground_k(self, ground_c: Floats) -> Floats:
        """How much warmer each pipe's surroundings (pipes, k) are than the ground (1, k)."""
        ambient_c = ground_c if self.ambient_c is None else self.ambient_c[:, None]
        return np.where(self.is_indoors[:, None], ambient_c - ground_c, 0.0)

    def edges(self, varying_c: Floats | None = None) -> Edges:
        """The tables' temperatures, but for those (``varying_channels``, k) that are given."""
        edges = Edges(self.supply_c[:, None], self.outlet_c[:, None], np.array([[self.ground_c]]))
        if varying_c is not None:
            for name in self.varying:
                count = len(getattr(edges, name))
                edges, varying_c = edges._replace(**{name: varying_c[:count]}), varying_c[count:]
        return edges

    def varying_of(self, edges: Edges) -> Floats:
        """The reverse of ``edges``, for one column."""
        return np.concatenate([np.empty(0), *(getattr(edges, n)[:, 0] for n in self.varying)])

    @property
    def varying_channels(self) -> tuple[str, ...]:
        return tuple(channel for name in self.varying for channel in self.edge_channels(name))

    def edge_channels(self, name: str) -> list[str]:
        """Of a field of ``Edges``."""
        if name == "t_ground":
            return ["heat/air/all/t_outdoor" if self.outdoors else "heat/ground/all/t_ground"]
        return [
            f"heat/node/{n}/{name}" for n in (self.sources if name == "t_source" else self.loads)
        ]

    @property
    def demand_channels(self) -> tuple[str, ...]:
        quantities = np.where(self.is_by_flow, "flow", "load")
        return tuple(f"heat/node/{n}/{q}" for n, q in zip(self.loads, quantities, strict=True))

    @property
    def metered(self) -> tuple[str, ...]:
        return tuple(dict.fromkeys((*self.flow_nodes, *self.by_flow)))

    @property
    def channels(self) -> tuple[str, ...]:
        computed = self.computed
        return tuple(computed[row] for row in self.shown)

    @cached_property
    def shown(self) -> Ints:
        """Which of the ``computed`` are channels: not those that only a return line would tell."""
        unknown = {f"heat/node/{node}/t_return" for node in self.nodes}
        unknown |= {f"heat/node/{node}/supply" for node in self.sources}
        unknown |= {f"heat/node/{node}/load" for node in self.by_flow}
        return np.flatnonzero([self.return_line or each not in unknown for each in self.computed])

    @property
    def computed(self) -> tuple[str, ...]:
        return (
            *(f"heat/node/{node}/t_supply" for node in self.nodes),
            *(f"heat/node/{node}/t_return" for node in self.nodes),
            *(f"heat/node/{node}/load" for node in self.loads),
            *self.varying_channels,
            *(f"heat/node/{node}/supply" for node in self.sources),
            *(f"heat/pipe/{pipe}/flow" for pipe in self.pipes),
            *(f"heat/node/{node}/flow" for node in self.metered),
        )

    def without_source(self, source: str) -> "HeatNetwork":
        """The network after losing a source, whose share falls to the slack.

        A lost slack hands over to the largest source left. With none left, its pumps go on.
        """
        if source not in self.sources:
            raise InputError(
                f'"{source}" is not a heat source of {self.name}{suggest(source, self.sources)}'
            )
        lost, share, slack = self.sources.index(source), self.share.copy(), self.slack
        share[lost] = 0.0
        if share.any():
            slack = int(share.argmax()) if lost == slack else slack
            share[slack] += self.share[lost]
        return replace(self, share=share, slack=slack, intact=self.intact or self)

    def _numbers(self, nodes: tuple[str, ...]) -> Ints:
        number = {node: index for index, node in enumerate(self.nodes)}
        return np.array([number[node] for node in nodes], dtype=np.intp)
