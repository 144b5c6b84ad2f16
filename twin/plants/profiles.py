"""Demand over time, as a share of each load's nominal value."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from scipy.interpolate import CubicSpline
from scipy.signal import lfilter

from twin import streams
from twin.arrays import Floats
from twin.clock import DAY_S
from twin.timeline import Timeline

HOUR_S = 3600.0


@dataclass(frozen=True)
class Curve:
    """Values (knots, series) at rising times, joined by straight lines and held at the ends."""

    times_s: Floats
    values: Floats

    def at(self, time_s: float) -> Floats:
        after = min(max(int(self.times_s.searchsorted(time_s, "right")), 1), len(self.times_s) - 1)
        start, end = self.times_s[after - 1], self.times_s[after]
        share = min(max((time_s - start) / (end - start), 0.0), 1.0)
        return self.values[after - 1] + share * (self.values[after] - self.values[after - 1])


class Noise(NamedTuple):
    """An Ornstein-Uhlenbeck process."""

    std: float
    memory_s: float


class Habit(NamedTuple):
    """How one kind of demand behaves. The noise levels are fitted to published demand series."""

    day: tuple[float, ...]  # every two hours from midnight
    weekend: float
    noises: tuple[Noise, ...]  # the first is the change from day to day
    knot_s: float


_HEATING = Habit(
    (0.78, 0.80, 0.88, 0.98, 1.00, 0.94, 0.90, 0.92, 0.98, 0.97, 0.90, 0.82),
    0.96,
    (Noise(0.06, 2 * DAY_S), Noise(0.04, 1.5 * HOUR_S)),
    900.0,
)
HABITS = {
    "power": Habit(
        (0.70, 0.63, 0.63, 0.76, 0.88, 0.86, 0.82, 0.83, 0.92, 1.00, 0.91, 0.80),
        0.92,
        (Noise(0.05, 2 * DAY_S), Noise(0.025, 2 * HOUR_S), Noise(0.005, 150.0)),
        60.0,
    ),
    "gas": _HEATING,
    "heat": _HEATING,
}
OWN_MEMORY_S = 6 * HOUR_S  # of each load's own deviation
OWN_KNOT_S = 300.0


class Span(NamedTuple):
    """A stretch of time to simulate, and the name that keeps its random streams apart."""

    name: str
    start_s: float
    end_s: float

    def knots(self, step_s: float) -> Floats:
        first, last = np.floor(self.start_s / step_s), np.ceil(self.end_s / step_s)
        return np.arange(first, max(last, first + 1) + 1) * step_s


def wander(noise: Noise, knots: Floats, random: np.random.Generator) -> Floats:
    """The noise at evenly spaced knots, stationary from the first, and softly held within 3σ."""
    keep = np.exp(-(knots[1] - knots[0]) / noise.memory_s)
    shocks = random.standard_normal(len(knots))
    shocks[1:] *= np.sqrt(1 - keep**2)
    path = lfilter([1.0], [1.0, -keep], shocks)
    return noise.std * path / (1 + (path / 3) ** 8) ** 0.125


def daily(network: str, span: Span, seed: int, *, noisy: bool = True) -> Curve:
    """The built-in profile. Time zero is a Wednesday's midnight. It seldom exceeds one."""
    habit = HABITS[network]
    knots = span.knots(habit.knot_s)
    day = CubicSpline(np.linspace(0, DAY_S, 13), [*habit.day, habit.day[0]], bc_type="periodic")
    # The weekend fades in and out overnight.
    week = np.interp(knots / DAY_S % 7, [2.9, 3.2, 4.9, 5.2], [1, habit.weekend, habit.weekend, 1])
    level = sum(
        wander(noise, knots, streams.generator(seed, span.name, network, "profile", number))
        for number, noise in enumerate(habit.noises if noisy else habit.noises[:1])
    )
    peak = 1 + 2 * np.sqrt(sum(noise.std**2 for noise in habit.noises))
    return Curve(knots, (day(knots) * week * (1 + level) / peak)[:, None])


def deviations(names: Sequence[str], noise: Noise, knot_s: float, span: Span, seed: int) -> Curve:
    """A factor around one for each named load, from that load's own stream."""
    knots = span.knots(knot_s)
    factors = np.empty((len(knots), len(names)))
    for column, name in enumerate(names):
        random = streams.generator(seed, span.name, name, noise.memory_s)
        factors[:, column] = np.exp(wander(noise, knots, random) - noise.std**2 / 2)
    return Curve(knots, factors)


@dataclass(frozen=True)
class Demand:
    """The product of a profile and the loads' deviations from it."""

    curves: tuple[Curve | Timeline[Floats], ...]
    loads: int

    def at(self, time_s: float) -> Floats:
        factors = np.ones(self.loads)
        for curve in self.curves:
            factors *= curve.at(time_s)
        return factors
