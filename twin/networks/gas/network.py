"""A gas network's tables, in SI units."""

from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import Literal

import numpy as np

from twin.arrays import Floats
from twin.networks.gas.compressibility import Compressibility, Papay
from twin.networks.gas.friction import FrictionLaw

BAR = 1e5  # Pa
GAS_CONSTANT = 8314.462618  # J / (kmol K)
MAX_RATIO = 2.0  # the most that a compressor is given by default

LinkKind = Literal["compressor", "short_pipe", "valve", "control_valve", "resistor"]
SWITCHES = ("valve", "control_valve", "compressor")  # the links that an operator sets


@dataclass(frozen=True)
class Node:
    id: str
    kind: Literal["source", "sink", "junction"]
    load_kg_s: float = 0.0  # nominal; negative at a source
    pressure_bar: float | None = None  # set at a pressure-controlled source
    height_m: float = 0.0
    max_bar: float | None = None
    position: tuple[float, float] | None = None
    leak_kg_s: float = 0.0  # escapes on top of the load, and past its meter
    min_bar: float | None = None

    @property
    def bounds_bar(self) -> tuple[float, float]:
        return self.min_bar or 1.0, self.max_bar or np.inf

    @property
    def band_bar(self) -> tuple[float, float]:
        """The bounds less a margin for the day's swings: 10 %, or a third of the gap between."""
        low, high = self.bounds_bar
        third = max(high - low, 0.0) / 3
        return low + min(0.1 * low, third), max(0.9 * high, high - third if self.max_bar else 0)


@dataclass(frozen=True)
class Pipe:
    id: str
    start: str
    end: str
    length_m: float
    diameter_m: float
    friction: float  # Darcy
    law: FrictionLaw | None = None  # by which slower flows have more than that
    warmth: float = 1.0  # its gas's absolute temperature over the network's


@dataclass(frozen=True)
class Link:
    """A connection that stores no gas: p_end = ratio · p_start, less its losses.

    With ``outlet_bar``, a station varies its ratio to hold that pressure.
    """

    id: str
    kind: LinkKind
    start: str
    end: str
    ratio: float = 1.0
    drag_per_m4: float = 0.0  # a resistor's drag factor over its squared cross-section
    loss_bar: float = 0.0  # a resistor's fixed loss
    open: bool = True
    reversible: bool = True  # whether its file lets gas pass backwards at a ratio of one
    max_drop_bar: float = np.inf  # what its file allows a control valve
    outlet_bar: float | None = None
    most_ratio: float = 1.0  # while it holds its outlet
    rise_m: float = 0.0  # the height over which the gas in it weighs
    flow_kg_s: float = 0.0  # what it passes at any pressure, while it is not open

    @property
    def ratio_range(self) -> tuple[float, float]:
        """What a default setting may be."""
        ranges = {"compressor": (1.0, MAX_RATIO), "control_valve": (1e-3, 1.0)}
        return ranges.get(self.kind, (1.0, 1.0))


@dataclass(frozen=True, eq=False)
class GasNetwork:
    name: str
    nodes: tuple[Node, ...]
    pipes: tuple[Pipe, ...]
    links: tuple[Link, ...]
    sound_speed: float  # m/s
    aliases: Mapping[str, str] = field(default_factory=dict)  # other names for nodes
    gas: Compressibility = field(default_factory=Papay)
    normal_density: float | None = None  # kg/m³ at 0 °C and 1.01325 bar, if the file says
    is_real: bool = False  # whether the gas's compressibility factor counts
    usual_bar: Mapping[str, float] = field(default_factory=dict)  # by node, for a real gas
    wandering: tuple[str, ...] = ()  # the held sources whose pressures are given with the loads

    @property
    def connections(self) -> tuple[Pipe | Link, ...]:
        return (*self.pipes, *self.links)

    @property
    def loaded(self) -> tuple[Node, ...]:
        """The nodes whose flow is given: sinks, and sources that do not hold a pressure."""
        return tuple(n for n in self.nodes if n.kind != "junction" and n.pressure_bar is None)

    @property
    def held(self) -> tuple[Node, ...]:
        return tuple(node for node in self.nodes if node.pressure_bar is not None)

    @property
    def load_kg_s(self) -> Floats:
        return np.array([node.load_kg_s for node in self.loaded])

    @property
    def wandering_bar(self) -> Floats:
        """The nominal pressures of the sources that wander."""
        held = {node.id: node.pressure_bar for node in self.held}
        return np.array([held[name] for name in self.wandering], dtype=float)


def rough_pipe_friction(diameter_m: float, roughness_m: float) -> float:
    """Nikuradse's Darcy factor for fully turbulent flow."""
    return float((2 * np.log10(diameter_m / max(roughness_m, 1e-9)) + 1.138) ** -2)


def ideal_sound_speed(temperature_k: float, molar_mass_kg_kmol: float) -> float:
    return float(np.sqrt(GAS_CONSTANT * temperature_k / molar_mass_kg_kmol))
