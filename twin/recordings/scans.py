"""The readings of one time, and their way to the estimators."""

from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np

from twin.arrays import Floats, Ints
from twin.estimation.agent import Samples

SAME_TIME_S = 1e-9


class Scan(NamedTuple):
    """Rows of the measurements table that share a stamp."""

    time: float
    channel: Sequence[str]
    value: Floats
    sigma: Floats
    arrival: Floats  # NaN if lost
    fault: Any  # a text or None for each row, or None for all
    lost_by: Any
    repeats: Ints | None = None  # how often each held value has been given before

    def sent(self, rows: Any) -> Samples:
        """What an estimator gets of these rows, which are given as a mask."""
        columns = {name: getattr(self, name) for name in ("channel", "value", "sigma", "arrival")}
        if not rows.all():
            columns["channel"] = np.array(self.channel, dtype=object)
            columns = {name: column[rows] for name, column in columns.items()}
        return columns | {"time": np.full(len(columns["value"]), self.time)}

    def discounted(self, known: Mapping[str, float]) -> "Scan":
        """For a filter that takes every reading's error for a new one, and last gave these σ.

        Copies of a held value may keep it as sure as the value is, but not make it surer. Where it
        already is, the nth copy gets n times its variance, so that a hundred weigh as much as five.
        """
        assert self.repeats is not None
        std = np.array([known.get(name, np.inf) for name in self.channel])
        is_surer = 2 * std**2 < self.sigma**2  # than two such readings would make it
        return self._replace(sigma=self.sigma * np.sqrt(1 + self.repeats * is_surer))


class Inbox:
    """Keeps samples until they arrive."""

    def __init__(self, in_time_s: float) -> None:
        """A sample with a longer delay than this is of no use, and is not kept."""
        self._in_time_s = in_time_s
        self._waiting: list[tuple[Scan, Any]] = []

    def add(self, scan: Scan) -> None:
        self._waiting.append((scan, scan.arrival - scan.time <= self._in_time_s))

    def until(self, now_s: float) -> list[Samples]:
        arrived, waiting = [], []
        for scan, awaited in self._waiting:
            if (there := awaited & (scan.arrival <= now_s + SAME_TIME_S)).any():
                arrived.append(scan.sent(there))
            if (awaited := awaited & ~there).any():
                waiting.append((scan, awaited))
        self._waiting = waiting
        return arrived
