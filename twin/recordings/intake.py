"""Reads a recording once, and sorts its samples by their sensors' periods and by time."""

from collections.abc import Sequence

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from twin.errors import InputError
from twin.recordings.reader import Recorded
from twin.recordings.spill import Arrays, ByTime, Spill, rows_of
from twin.sensing.probe import Probe

NO_LABEL, MISSING = -1, 0  # among the labels' numbers
_NUMBERS, _LABELS = ("time", "arrival", "value", "sigma"), ("fault", "lost_by")
# ``column`` is the channel's place in its group. A ``delay`` of NaN stands for a loss.
_NO_ROWS = {name: np.empty(0) for name in ("time", "delay", "value", "sigma")} | {
    name: np.empty(0, np.int32) for name in ("column", *_LABELS)
}


class Group:
    """The channels that share a period, with their samples."""

    def __init__(self, probes: Sequence[Probe], spill: Spill, no_rows: Arrays) -> None:
        self.probes, self.period_s = probes, probes[0].period_s
        self.channels = tuple(probe.channel for probe in probes)
        self.samples = ByTime(spill, no_rows)
        self.values = np.zeros(len(probes), np.intp)  # how many each channel has
        self.first_s, self.last_s = np.full(len(probes), np.inf), np.full(len(probes), -np.inf)

    def add(self, rows: Arrays) -> None:
        self.samples.add(rows)
        column = rows["column"]
        self.values += np.bincount(column[np.isfinite(rows["value"])], minlength=len(self.probes))
        np.minimum.at(self.first_s, column, rows["time"])
        np.maximum.at(self.last_s, column, rows["time"])


class Intake:
    def __init__(self, recorded: Recorded, probes: Sequence[Probe], spill: Spill) -> None:
        self.name = recorded.name
        self.is_labelled = False
        self.is_exact = recorded.is_ours  # so that it is replayed as it stands
        self.longest_delay_s = 0.0
        self._labels = {"recording": MISSING}
        # A run's arrivals are kept to the last digit, which a sum of time and delay would lose.
        no_rows = _NO_ROWS | ({"arrival": np.empty(0)} if recorded.is_ours else {})
        by_period: dict[float, list[Probe]] = {}
        for probe in probes:
            by_period.setdefault(probe.period_s, []).append(probe)
        self.groups = [Group(own, spill, no_rows) for own in by_period.values()]
        self._places = {
            channel: (number, column)
            for number, group in enumerate(self.groups)
            for column, channel in enumerate(group.channels)
        }
        for piece in recorded.pieces():
            self._add(piece, list(no_rows), recorded.is_ours)
        for group in self.groups:
            group.samples.close()
        if not any(group.values.any() for group in self.groups):
            raise InputError(f"{self.name}: has no good value of a channel that a sensor measures")
        self.first_s = min(float(group.first_s.min()) for group in self.groups)
        self.last_s = max(float(group.last_s.max()) for group in self.groups)

    @property
    def labels(self) -> NDArray[np.object_]:
        """The texts of ``fault`` and ``lost_by``, by their numbers."""
        return np.array([*self._labels, None], dtype=object)

    def _add(self, piece: pd.DataFrame, kept: Sequence[str], is_ours: bool) -> None:
        channel = pd.Categorical(piece["channel"])
        places = np.array([self._places[name] for name in channel.categories], np.int32)
        number, column = (each[channel.codes] for each in places.reshape(-1, 2).T)
        rows = {name: piece[name].to_numpy(float) for name in _NUMBERS}
        rows |= {name: self._numbered(piece[name]) for name in _LABELS}
        has_value = np.isfinite(rows["value"])
        rows["column"] = column
        rows["delay"] = np.where(has_value, (rows["arrival"] - rows["time"]).clip(0), np.nan)
        self.longest_delay_s = np.fmax.reduce(rows["delay"], initial=self.longest_delay_s)
        self.is_labelled |= bool((rows["fault"] != NO_LABEL).any())
        self.is_exact = self.is_exact and bool((rows["sigma"][has_value] > 0).all())
        # An empty cell says nothing, but a bad mark says that the sensor has failed.
        says = has_value | (rows["lost_by"] != NO_LABEL) | is_ours
        rows = {name: rows[name] for name in kept}
        for each, group in enumerate(self.groups):
            own = says & (number == each)
            group.add(rows if own.all() else rows_of(rows, own))

    def _numbered(self, labels: pd.Series) -> NDArray[np.int32]:
        codes, texts = pd.factorize(labels)
        numbers = [self._labels.setdefault(str(text), len(self._labels)) for text in texts]
        return np.array([*numbers, NO_LABEL], np.int32)[codes]
