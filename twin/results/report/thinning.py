"""Reduces series of any length to a fixed number of points, and keeps their spikes."""

from dataclasses import dataclass

import numpy as np

from twin.arrays import Floats, Ints

MOST_POINTS = 4000  # in one series


class Times:
    """The distinct times of a table. Past ``MOST_POINTS``, only their range is kept up."""

    def __init__(self) -> None:
        self.distinct: Floats = np.empty(0)
        self.first, self.last = np.inf, -np.inf

    def add(self, times: Floats) -> None:
        if len(times):
            self.first, self.last = min(self.first, times.min()), max(self.last, times.max())
            if len(self.distinct) <= MOST_POINTS:
                self.distinct = np.union1d(self.distinct, times)[: MOST_POINTS + 1]

    def axis(self, points: int, per_bin: int = 2) -> "Axis":
        """The times themselves if there are at most ``points``, or else equal bins."""
        if len(self.distinct) <= points:
            return Axis(self.distinct if len(self.distinct) else np.zeros(1), 0.0)
        bins = max(points // per_bin, 1)
        width_s = float(self.last - self.first) / bins
        return Axis(self.first + width_s * np.arange(bins), width_s)


@dataclass(frozen=True)
class Axis:
    starts: Floats
    width_s: float  # 0 if nothing is thinned

    def __len__(self) -> int:
        return len(self.starts)

    def bins(self, times: Floats) -> Ints:
        return np.maximum(self.starts.searchsorted(times, "right") - 1, 0)

    def points(self) -> Floats:
        """Where an envelope's values are drawn: two in each bin."""
        if not self.width_s:
            return self.starts
        return (self.starts[:, None] + self.width_s * np.array([0.25, 0.75])).ravel()


class Envelope:
    """The lowest and the highest value in each bin, for many series. Rows come in any order."""

    def __init__(self, series: int, axis: Axis) -> None:
        self.axis, self.series = axis, series
        shape = (2 if axis.width_s else 1, series * len(axis))
        self._peaks = np.full(shape, -np.inf)  # of the values, then of their negatives
        self._times = np.zeros(shape)
        self._marks = np.zeros(shape, np.uint8)

    def add(self, series: Ints, times: Floats, values: Floats, marks: Ints | None = None) -> None:
        """A value that is kept keeps its mark."""
        cells = series * len(self.axis) + self.axis.bins(times)
        known = np.isfinite(values)
        for side, peaks in enumerate(self._peaks):
            signed = np.where(known, -values if side else values, -np.inf)
            np.maximum.at(peaks, cells, signed)
            kept = np.flatnonzero(known & (signed == peaks[cells]))
            self._times[side, cells[kept]] = times[kept]
            if marks is not None:
                self._marks[side, cells[kept]] = marks[kept]

    def values(self) -> Floats:
        """(series, points), with each bin's two values in the order they came. NaN for none."""
        values = np.where(np.isfinite(self._peaks), self._peaks, np.nan)
        if self.axis.width_s:
            values[1] = np.where(self._times[0] == self._times[1], np.nan, -values[1])
        return self._in_order(values)

    def marks(self) -> Ints:
        return self._in_order(self._marks)

    def _in_order(self, sides: np.ndarray) -> np.ndarray:
        ordered = np.where(self._times[0] > self._times[-1], sides[::-1], sides)
        return ordered.T.reshape(self.series, len(sides) * len(self.axis))
