"""Robust weights: how much to inflate each reading's variance, judged by its innovation."""

from dataclasses import dataclass
from typing import Any, NamedTuple, Protocol

import numpy as np
from scipy.special import chdtri

from twin.arrays import Floats, Ints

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
    overlooked = (1 - calibration) / np.maximum(innovations.spread, 1e-300) * (factors > 1)
    kept = 1 / (1 + variance * overlooked)
    return kept * innovations.value, np.sqrt(kept * variance)
