"""How a network's loads move: a daily shape and a trend that all share, and their own wandering."""

from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np
from scipy.ndimage import uniform_filter1d

from twin.arrays import Bools, Floats
from twin.clock import DAY_S
from twin.estimation.belief import triangularize
from twin.estimation.load_forecaster import time_of_day

WAVES = 6  # harmonics of the day in the daily shape
USUAL_STEP_S = 300.0
MEMORY_STEPS = 15


class Structure(NamedTuple):
    """What the network alone says of its loads."""

    nominal: Floats  # (loads,)
    size: Floats  # (loads,) how large each may be; for a set point, how far it may stray
    follows: Bools  # which of them scale with the common demand
    patterns: Floats  # (loads, any): each consumer at its nominal size, with all that answers it


@dataclass(frozen=True)
class LoadProcess:
    step_s: float
    mean: Floats  # (loads,)
    shape: Floats  # (loads,) how they move when the common demand rises by its mean
    weights: Floats  # (loads,) gives the common demand from them
    level_root: Floats  # (loads, any) of their covariance about the daily shape
    change_root: Floats  # (loads, any) of what one step adds
    daily: Floats  # (2 WAVES,)
    own_pull: Floats | float = 0.0  # the share of each load's own deviation that fades in one step
    common_pull: float = 0.0
    trend_memory: float = 0.9
    trend_std: float = 0.0

    def usual(self, time_s: float) -> Floats:
        return self.mean + self.shape * (time_of_day(np.array([time_s]), WAVES)[0] @ self.daily)

    def drift(self, deviation: Floats, trend: Floats, steps: float) -> Floats:
        """The expected change of deviations (loads, k) with trends (k,). It is linear."""
        common = self.weights @ deviation
        own_pull, common_pull = (
            1 - (1 - self.own_pull) ** steps,
            1 - (1 - self.common_pull) ** steps,
        )
        reach = (1 - self.trend_memory**steps) / (1 - self.trend_memory)
        own = deviation - np.outer(self.shape, common)
        return np.outer(self.shape, reach * trend - common_pull * common) - (own_pull * own.T).T


def assumed(structure: Structure, step_s: float) -> LoadProcess:
    """Without a history: loads move by about 1% in five minutes, together and on their own."""
    nominal, size, follows, patterns = structure
    shape, steps = nominal * follows, step_s / USUAL_STEP_S
    return LoadProcess(
        step_s,
        nominal,
        shape,
        _weights(shape, size),
        triangularize(_usual_levels(structure), diagonal=0.05 * size),
        np.sqrt(steps)
        * triangularize(0.008 * shape[:, None], 0.008 * patterns, diagonal=0.001 * size),
        np.zeros(2 * WAVES),
        trend_memory=0.9**steps,
        trend_std=0.004 * steps,
    )


def learned(structure: Structure, step_s: float, times_s: Floats, loads: Floats) -> LoadProcess:
    """Fitted to evenly spaced loads (times, loads), by moments and least squares."""
    guess, days = assumed(structure, step_s), len(times_s) * step_s / DAY_S
    mean = loads.mean(axis=0)
    shape, size = (
        mean * structure.follows,
        np.maximum(np.hypot(mean, loads.std(axis=0)), 1e-3 * structure.size),
    )
    weights = _weights(shape, np.maximum(size, 0.2 * structure.size))
    waves = time_of_day(times_s, WAVES)
    daily = np.linalg.lstsq(waves, (loads - mean) @ weights)[0] if days >= 2 else guess.daily
    deviation = loads - mean - np.outer(waves @ daily, shape)
    common = deviation @ weights
    process = replace(guess, mean=mean, shape=shape, weights=weights, daily=daily)
    if days >= 2:  # a shorter history does not show the mean that loads return to
        own = _pull(deviation - np.outer(common, shape))
        # Consumers share one figure. A coupling's error, which is soon forgotten, keeps its own.
        usual = np.median(own[structure.follows]) if structure.follows.any() else 0.0
        process = replace(
            process,
            own_pull=np.where(own > 5 * usual + 0.05, own, usual),
            common_pull=float(_pull(common)),
        )
    changes = np.diff(deviation, axis=0).T - process.drift(
        deviation[:-1].T, np.zeros(len(times_s) - 1), 1.0
    )
    # A trend shows as correlation between successive changes of the common demand.
    together = weights @ changes
    power, first, second = (
        together[lag:] @ together[: len(together) - lag] / len(together) for lag in (0, 1, 2)
    )
    memory = float(np.clip(second / first, 0.3, 0.98)) if first > 0 else 0.5
    explained = float(np.clip(first / memory / power, 0, 0.9)) if power else 0.0
    # Own changes are summed over about the filter's memory, so that a slow drift counts in full.
    own_changes, span = changes - np.outer(shape, together), min(MEMORY_STEPS, len(together) // 10)
    summed = uniform_filter1d(own_changes, span, axis=1, mode="wrap") * np.sqrt(span)
    changes = summed + np.outer(shape, np.sqrt(1 - explained) * together)
    unseen = np.clip(1 - days / 2, 0.002, 1)
    return replace(
        process,
        level_root=triangularize(
            1.3 * deviation.T / np.sqrt(len(times_s)),
            unseen * _usual_levels(structure),
            diagonal=1e-4 * structure.size,
        ),
        change_root=triangularize(
            changes / np.sqrt(len(together)),
            diagonal=0.01 * np.linalg.norm(changes, axis=1) / np.sqrt(len(together))
            + 1e-6 * structure.size,
        ),
        trend_memory=memory,
        trend_std=float(np.sqrt(explained * power)),
    )


def _usual_levels(structure: Structure) -> Floats:
    """(loads, any): how far the common demand and each consumer may be from nominal."""
    return np.column_stack([0.3 * structure.nominal * structure.follows, 0.15 * structure.patterns])


def _weights(shape: Floats, size: Floats) -> Floats:
    scaled = shape / size**2
    return scaled / max(float(scaled @ shape), 1e-30)


def _pull(deviations: Floats) -> Floats:
    """The share of a deviation (times, ...) that is gone a step later.

    A series seems to return to its own mean even if it is a random walk; 4 / n takes that off.
    """
    lost = -(np.diff(deviations, axis=0) * deviations[:-1]).sum(axis=0)
    return np.clip(
        lost / ((deviations[:-1] ** 2).sum(axis=0) + 1e-30) - 4 / len(deviations), 0, 0.9
    )
