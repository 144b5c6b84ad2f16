"""The keys of ``[gas]`` for a real gas, for stations' set points and for wandering sources."""

from collections.abc import Callable
from dataclasses import replace

import numpy as np

from twin import streams
from twin.errors import InputError, Problems
from twin.networks.gas.compressibility import HIGHEST_BAR, Papay
from twin.networks.gas.control import free_sources, nominal_solution, with_outlet_control
from twin.networks.gas.network import MAX_RATIO, GasNetwork
from twin.plants.curves import RandomCurve
from twin.plants.draws import Noise, Span, wandering
from twin.readers.networks import plausible
from twin.readers.networks.plausible import Notes
from twin.scenario.schema.piped import Gas
from twin.scenario.sites.base import Where

SOURCE_MEMORY_S = 24 * 3600.0  # the network upstream is packed and drawn down over a day
SOURCE_KNOT_S = 3600.0  # faster changes would pump more gas in and out than the loads take
FASTEST_NATURAL_GAS = 500.0  # m/s; hot methane has 430


def with_usual_pressures(network: GasNetwork, notes: Notes) -> GasNetwork:
    if isinstance(network.gas, Papay) and network.sound_speed > FASTEST_NATURAL_GAS:
        notes.add(
            f"Papay's formula is for natural gas, but a sound speed of {network.sound_speed:.0f} "
            "m/s suggests hydrogen; consider compressibility = false"
        )
    usual_bar = nominal_solution(network)[0]
    if max(usual_bar.values(), default=0.0) > HIGHEST_BAR:
        notes.add(f"Papay's formula ends at {HIGHEST_BAR:g} bar; Z keeps that value above it")
    return replace(network, usual_bar=usual_bar)


def with_set_points(
    network: GasNetwork,
    table: Gas,
    link_named: Callable[[str], str],
    where: Where,
    problems: Problems,
    notes: Notes,
) -> GasNetwork:
    links, given, written = {link.id: link for link in network.links}, {}, {}
    for name, bar in (table.outlet_pressure or {}).items():
        with problems.at():
            notes.check(where("outlet_pressure", name), bar, plausible.PRESSURE)
        with problems.at(where("outlet_pressure", name)):
            link = links[link_named(name)]
            if link.kind not in ("compressor", "control_valve"):
                raise InputError(
                    f"{name} is a {link.kind.replace('_', ' ')}, and only a compressor or a "
                    "control valve holds a pressure"
                )
            if not link.open:
                raise InputError(f"{name} is closed; take it out of closed, or give it a ratio")
            given[link.id], written[link.id] = bar, name
    own = {link.id: link.outlet_bar for link in network.links if link.outlet_bar}  # the file's
    network = replace(network, links=tuple(replace(k, outlet_bar=None) for k in network.links))
    network, refused = with_outlet_control(
        network, own | given, bool(table.outlet_control), table.max_ratio or MAX_RATIO
    )
    for name, reason in refused.items():
        if name in given:
            with problems.at(where("outlet_pressure", written[name])):
                raise InputError(
                    f"{name} cannot hold a pressure, as {reason}; take it out of this "
                    "table, or change which links are closed"
                )
        else:
            notes.add(f"{name} keeps its ratio, as {reason}")
    chosen = [link for link in network.links if link.outlet_bar and link.id not in own | given]
    if chosen:
        entries = ", ".join(f"{link.id} = {link.outlet_bar:.5g}" for link in chosen)
        notes.add(f"by default, as at the nominal loads: outlet_pressure = {{ {entries} }}")
    return network


def with_wandering_sources(network: GasNetwork, notes: Notes) -> GasNetwork:
    free = free_sources(network)
    if tied := [node.id for node in network.held if node.id not in free]:
        notes.add(f"the pressures at {', '.join(tied)} do not vary, as no pipe lies between them")
    return replace(network, wandering=free)


def source_pressures(network: GasNetwork, spread: float, span: Span, seed: int) -> RandomCurve:
    randoms = [streams.generator(seed, span.name, "gas/source", n) for n in network.wandering]
    draw = wandering(Noise(spread, SOURCE_MEMORY_S), span.knots(SOURCE_KNOT_S), randoms)
    nominal_bar = network.wandering_bar
    return RandomCurve(lambda path: nominal_bar * np.exp(path), draw)
