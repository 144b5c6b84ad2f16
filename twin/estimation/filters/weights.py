"""Robust weights: how much to inflate each reading's variance, judged by its innovation."""

from dataclasses import dataclass
from typing import Any, NamedTuple, Protocol

import numpy as np
from scipy.special import chdtri

from twin.arrays import Floats, Ints
from twin.clock import DAY_S, milliseconds

FALSE_ALARMS = 1e-3


class Innovations(NamedTuple):
    rows: Ints  # of the model's channels
    value: Floats  # reading less prediction
    spread: Floats  # the prediction's variance
    sigma: Floats


class Weighting(Protocol):
    def start(self, channels: int) -> Any: ...

    def forget(self, memory: Any, rows: Ints) -> Any:
        """The memory without what it holds against these channels."""

    def factors(self, memory: Any, time_s: float, innovations: Innovations) -> tuple[Floats, Any]:
        """A factor of one or more on each reading's variance, and the new memory."""


@dataclass(frozen=True)
class WindowWeights:
    """The time-varying scalar of the robust Kalman filter, (33) and (34) in its paper.

    By chance alone it would exceed one half of the time. So it applies only where the window fails
    a χ² test, which makes it one on clean data, as the paper intends. A reading that agrees with
    the prediction keeps its weight, though an outlier came before it.
    """

    window: int

    def start(self, channels: int) -> Floats:
        return np.zeros((self.window, channels))

    def forget(self, memory: Floats, rows: Ints) -> Floats:
        memory = memory.copy()
        memory[:, rows] = 0.0
        return memory

    def factors(
        self, memory: Floats, time_s: float, innovations: Innovations
    ) -> tuple[Floats, Floats]:
        rows, value, spread, sigma = innovations
        variance = spread + sigma**2
        memory = memory.copy()
        memory[:, rows] = np.vstack([memory[1:, rows], value**2 / variance])
        ratio = memory[:, rows].mean(axis=0)
        failed = (ratio * self.window > chdtri(self.window, FALSE_ALARMS)) & (
            value**2 > 4 * variance
        )
        return np.where(failed, (ratio * variance - spread) / sigma**2, 1.0), memory


@dataclass(frozen=True)
class KernelWeights:
    """The kernel-density paper's (45): a reading weighs as much as past innovations resemble its
    own. They are drawn from a few days, within an hour of the present time of day.

    Innovations are in standard deviations, which also is the kernel's width. The weight is one
    where Gaussian innovations are as dense as at 3σ, and more. Inflating the variance so that the
    gain falls by the weight keeps the covariance in step with the gain.
    """

    times_s: Floats
    past: Floats  # (times, measured); NaN where there is no sample
    column: Ints  # (channels,) in ``past``; −1 for a channel that the history did not measure
    days: int
    samples: int  # from each day
    seed: int

    def start(self, channels: int) -> None:
        return None

    def forget(self, memory: None, rows: Ints) -> None:
        return None

    def factors(self, memory: None, time_s: float, innovations: Innovations) -> tuple[Floats, None]:
        rows, value, spread, sigma = innovations
        variance, columns = spread + sigma**2, self.column[rows]
        scaled, past = value / np.sqrt(variance), self.past[self._drawn(time_s)][:, columns]
        known = np.isfinite(past) & (columns >= 0)
        kernels = np.where(known, np.exp(-((scaled - np.nan_to_num(past)) ** 2) / 2), 0.0)
        # A few Gaussian pseudo-samples stand in where a channel has little history at this hour.
        density = (kernels.sum(axis=0) + 5 * _gaussian_density(scaled)) / (known.sum(axis=0) + 5)
        weight = np.clip(density / _gaussian_density(np.array(3.0)), 1e-12, 1.0)
        return np.where(weight < 1, (variance / weight - spread) / sigma**2, 1.0), None

    def _drawn(self, time_s: float) -> Ints:
        random = np.random.default_rng([self.seed, milliseconds(time_s)])
        same_time_s = time_s % DAY_S - DAY_S * np.arange(int(-self.times_s[0] // DAY_S) + 2)
        first, last = (self.times_s.searchsorted(same_time_s + hour) for hour in (-3600, 3600))
        days = random.permutation(np.flatnonzero(last > first))[: self.days]
        if not len(days):  # the history is shorter than a day
            return random.integers(len(self.times_s), size=self.days * self.samples)
        return random.integers(first[days], last[days], (self.samples, len(days))).ravel()


def _gaussian_density(scaled: Floats) -> Floats:
    """What the mean kernel is for standard normal innovations."""
    return np.exp(-(scaled**2) / 4) / np.sqrt(2)


class Calibration(NamedTuple):
    """What the history showed of each channel's predictions."""

    share: Floats  # of the variance that the filter usually states, that they really have
    usual: Floats  # that stated variance

    def of(self, rows: Ints, stated: Floats) -> Floats:
        """The share now. What is stated beyond the usual, as after a lost sample, is real."""
        share = self.share[rows]
        now = 1 - (1 - share) * self.usual[rows] / np.maximum(stated, 1e-300)
        return np.maximum(now, np.minimum(share, 1.0))


def discounted(
    innovations: Innovations, factors: Floats, calibration: Floats
) -> tuple[Floats, Floats]:
    """The innovations and σ to update with, once readings have lost weight.

    A diagonal Q on voltages says that currents and powers cannot be predicted, while in truth
    their predictions have only the share ``calibration`` of the variance that the filter states.
    Taking the weight off such a reading would leave nothing to go by. So it is merged with its
    prediction, at the accuracy that the filter overlooks.
    """
    variance = factors * innovations.sigma**2
    overlooked = (
        np.maximum(1 - calibration, 0.0)
        / np.maximum(innovations.spread, 1e-4 * innovations.sigma**2)
        * (factors > 1)
    )
    kept = 1 / (1 + variance * overlooked)
    return kept * innovations.value, np.sqrt(kept * variance)
