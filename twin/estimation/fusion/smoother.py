"""Estimates that also use later readings, for offline use."""

from collections.abc import Iterable, Mapping

import numpy as np

from twin.estimation.fusion.estimator import Fusion
from twin.estimation.protocol import Estimate, Readings


class Smoother:
    """Steps like an estimator, through readings that it was given in full beforehand."""

    def __init__(
        self, fusion: Fusion, steps: Iterable[tuple[float, Mapping[str, Readings]]]
    ) -> None:
        self._estimates = (fusion.step(*step) for step in steps)

    def step(self, time_s: float, readings: Mapping[str, Readings]) -> dict[str, Estimate]:
        return next(self._estimates)


class Listener(list[tuple[float, Mapping[str, Readings]]]):
    """Takes an estimator's place, to gather the steps that a smoother needs."""

    def step(self, time_s: float, readings: Mapping[str, Readings]) -> dict[str, Estimate]:
        self.append((time_s, readings))
        return dict.fromkeys(readings, Estimate(np.empty(0)))
