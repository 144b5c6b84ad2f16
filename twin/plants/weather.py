"""The temperatures at the edges of a heat network: of its sources, its consumers and the ground."""

import numpy as np

from twin import streams
from twin.arrays import Floats
from twin.clock import DAY_S
from twin.networks.heat.network import HeatNetwork
from twin.plants.curves import RandomCurve
from twin.plants.draws import Noise, Span, Wandering, wandering

KNOT_S = 900.0
WEATHER = Noise(3.0, 2 * DAY_S)  # of the outdoor temperature, in kelvin, as fronts pass
DAILY_SWING_K = 3.0  # either way
COLDEST_S = 4 * 3600.0
OUTLET_MEMORY_S = 3 * 3600.0
GROUND_MEMORY_S = 30 * DAY_S
# Of the drop from supply to outlet. Half of that is always left, which an open valve can serve.
MOST_SUPPLY_SHARE, MOST_OUTLET_SHARE = 0.3, 0.2


def weather(span: Span, seed: int) -> Wandering:
    """How much colder than usual it is, for a demand that has no draw to say so."""
    random = streams.generator(seed, span.name, "heat", "weather")
    return wandering(WEATHER, span.knots(KNOT_S), [random])


def supply_temperatures(
    network: HeatNetwork, slope: float, cold: Wandering, clock_s: float
) -> RandomCurve:
    """A heating curve: each source is ``slope`` kelvin hotter for each that it is colder."""
    most_k = MOST_SUPPLY_SHARE * network.least_drop_k

    def supply_c(path: Floats) -> Floats:
        return network.supply_c + _within(slope * _colder_k(path, cold, clock_s), most_k)

    return RandomCurve(supply_c, cold)


def outdoor_temperature(network: HeatNetwork, cold: Wandering, clock_s: float) -> RandomCurve:
    return RandomCurve(lambda path: network.ground_c - _colder_k(path, cold, clock_s), cold)


def outlet_temperatures(network: HeatNetwork, std_k: float, span: Span, seed: int) -> RandomCurve:
    randoms = [streams.generator(seed, span.name, "heat/outlet", node) for node in network.loads]
    draw = wandering(Noise(std_k, OUTLET_MEMORY_S), span.knots(KNOT_S), randoms)
    most_k = MOST_OUTLET_SHARE * network.least_drop_k
    return RandomCurve(lambda path: network.outlet_c + _within(path, most_k), draw)


def ground_temperature(network: HeatNetwork, std_k: float, span: Span, seed: int) -> RandomCurve:
    random = streams.generator(seed, span.name, "heat", "ground")
    draw = wandering(Noise(std_k, GROUND_MEMORY_S), span.knots(KNOT_S), [random])
    return RandomCurve(lambda path: network.ground_c + path, draw)


def _colder_k(path: Floats, cold: Wandering, clock_s: float) -> Floats:
    night = np.cos(2 * np.pi * (cold.times_s[:, None] + clock_s - COLDEST_S) / DAY_S)
    return DAILY_SWING_K * night + WEATHER.std * path / cold.noise.std


def _within(change_k: Floats, most_k: float) -> Floats:
    """Nearly unchanged up to two thirds of the limit, which it never reaches."""
    return change_k / (1 + (change_k / most_k) ** 8) ** 0.125
