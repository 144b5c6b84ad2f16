"""Robust weights: how much to inflate each reading's variance, judged by its innovation."""

from dataclasses import dataclass
from typing import Any, NamedTuple, Protocol

import numpy as np

from twin.arrays import Floats, Ints


class Innovations(NamedTuple):
    rows: Ints  # of the model's channels
    value: Floats  # reading less prediction
    spread: Floats  # the prediction's variance
    sigma: Floats


class Weighting(Protocol):
    def start(self, channels: int) -> Any: ...

    def factors(self, memory: Any, time_s: float, innovations: Innovations) -> tuple[Floats, Any]:
        """A factor of one or more on each reading's variance, and the new memory."""


@dataclass(frozen=True)
class WindowWeights:
    """The time-varying scalar of the robust Kalman filter, (33) and (34) in its paper."""

    window: int

    def start(self, channels: int) -> Floats:
        return np.ones((self.window, channels))

    def factors(
        self, memory: Floats, time_s: float, innovations: Innovations
    ) -> tuple[Floats, Floats]:
        rows, value, spread, sigma = innovations
        memory = memory.copy()
        memory[:, rows] = np.vstack([memory[1:, rows], (value**2 - spread) / sigma**2])
        return np.maximum(memory[:, rows].mean(axis=0), 1.0), memory
