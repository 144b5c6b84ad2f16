"""Turns one group's samples into a reading for each channel and sampling time."""

from collections import Counter
from collections.abc import Callable, Iterator, Sequence
from math import floor

import numpy as np

from twin.arrays import Floats, Ints
from twin.channels import is_angle
from twin.clock import TICKS_PER_S, ticks
from twin.errors import InputError
from twin.recordings.averaging import MOVED, Movement, gathered
from twin.recordings.habits import JITTER, Habit
from twin.recordings.holding import Holding
from twin.recordings.intake import Group
from twin.recordings.spill import Arrays, rows_of
from twin.recordings.turning import Turning
from twin.scenario.study import Study
from twin.sensing.accuracy import LastingErrors
from twin.sensing.data_sheet import DataSheets

MOST_CELLS = 250_000  # that are worked on at a time
ROUNDING_S = 0.001  # stamps are often cut to the millisecond
_TIE = 1e-6  # of a period, so that a stamp midway between two times always goes to the later
REPEATED, MEANS = "repeated, and used once", "taken as means over an interval"
UNSTATED = "given the scenario's σ"


class Resampler:
    def __init__(self, group: Group, habits: Sequence[Habit], study: Study, zero_s: float) -> None:
        self.group, self._zero_s, self._period = group, zero_s, ticks(group.period_s)
        self._holds, self._is_mean = (
            np.array([habit.kind == kind for habit in habits]) for kind in ("exception", "mean")
        )
        self._interval_s = np.array([habit.interval_s for habit in habits])
        self._to_end_s = np.array([habit.to_end_s for habit in habits])
        self._rounding_s = min(ROUNDING_S, group.period_s / 4)
        # A channel's stamps belong to a sampling time for one period, starting this long before it.
        period_s = group.period_s
        of_mean_s = period_s + self._to_end_s - np.minimum(self._interval_s, period_s) / 2
        self._lead_s = np.select(
            [self._holds, self._is_mean], [period_s - self._rounding_s, of_mean_s], period_s / 2
        )
        self._keeps_time = np.array([habit.keeps_to(zero_s, period_s) for habit in habits])
        self._is_angle = np.array([is_angle(channel) for channel in group.channels])
        self.holding = Holding(group.probes, habits, self._rounding_s)
        self._movement = Movement(self._is_angle, self._is_mean)
        is_clocked = study.scenario.estimation.common_angle
        self._turning = Turning(group.channels, study.held_out) if is_clocked else None
        self._sheets = DataSheets(group.probes, LastingErrors(group.probes, study.scenario.seed))
        self._last_value = np.zeros(len(habits))
        # A mean that is held out is scored against the mean of several estimates, if there are any.
        is_slow = min(study.estimate_periods) < self._period
        self._is_as_read = self._is_mean & np.isin(group.channels, list(study.held_out)) & is_slow

    def span(self) -> tuple[float, float]:
        """The first and the last tick that a sample belongs to, or infinities if there is none."""
        columns = np.flatnonzero(np.isfinite(self.group.first_s))
        if not len(columns):
            return np.inf, -np.inf
        first, last = (
            self._slots(stamps_s[columns] - self._zero_s, columns) * self._period
            for stamps_s in (self.group.first_s, self.group.last_s)
        )
        return int(first.min()), int(last.max())

    def blocks(
        self,
        first: int,
        last: int,
        in_time_s: float,
        counts: Counter[str],
        place: Callable[[str, float], str],
    ) -> Iterator[tuple[Ints, Arrays]]:
        """Ticks, and their readings (times, channels), from the first tick to the last.

        Call it for one stretch of time after the other. ``place`` words a channel and a stamp.
        """
        slot, end = -(-first // self._period), last // self._period + 1
        period_s, samples = self.group.period_s, self.group.samples
        early_s, late_s = self._lead_s.max() + period_s / 100, period_s * 1.01 - self._lead_s.min()
        while slot < end:
            at_s = self._zero_s + slot * period_s
            fitting = min(MOST_CELLS / len(self._lead_s), (samples.reach_s(at_s) - at_s) / period_s)
            count = min(max(floor(fitting), 1), end - slot)
            rows = samples.between(at_s - early_s, at_s + (count - 1) * period_s + late_s)
            rows["time"] = rows["time"] - self._zero_s
            rows["slot"] = self._slots(rows["time"], rows["column"]) - slot
            if not (inside := (rows["slot"] >= 0) & (rows["slot"] < count)).all():
                rows = rows_of(rows, inside)
            rows["cell"] = rows["slot"] * len(self._lead_s) + rows["column"]
            due = (slot + np.arange(count)) * self._period
            rows = self._distinct(rows, counts, place)
            yield due, self._readings(rows, due / TICKS_PER_S, in_time_s, counts)
            slot += count

    def _slots(self, times_s: Floats, columns: Ints) -> Ints:
        periods = (times_s + self._lead_s[columns]) / self.group.period_s
        return np.floor(periods + _TIE).astype(np.intp)

    def _distinct(
        self, rows: Arrays, counts: Counter[str], place: Callable[[str, float], str]
    ) -> Arrays:
        """Of a repeated sample, the copy that came first. Sorts by cell, if one has several."""
        if np.bincount(rows["cell"], minlength=1).max() <= 1:
            return rows
        rows = rows_of(rows, rows["cell"].argsort(kind="stable"))
        is_copy = np.append(False, (np.diff(rows["cell"]) == 0) & (np.diff(rows["time"]) == 0))
        if not is_copy.any():
            return rows
        rows = rows_of(rows, np.lexsort((rows["value"], rows["delay"], np.cumsum(~is_copy))))
        kept = rows_of(rows, ~is_copy)
        used = kept["value"][np.cumsum(~is_copy) - 1]
        if len(clashes := np.flatnonzero(abs(rows["value"] - used) > 0)):
            row = clashes[0]
            where = place(
                self.group.channels[rows["column"][row]], rows["time"][row] + self._zero_s
            )
            raise InputError(
                f"{where} has two values, {used[row]:.12g} and {rows['value'][row]:.12g}; keep "
                "one, or set timezone if the clocks went back"
            )
        counts[REPEATED] += int(is_copy.sum())
        return kept

    def _readings(
        self, rows: Arrays, times_s: Floats, in_time_s: float, counts: Counter[str]
    ) -> Arrays:
        held: Arrays = {}
        if self._holds.any():
            holds = self._holds[rows["column"]]
            held = self.holding.cells(rows_of(rows, holds), times_s, counts)
            rows = rows_of(rows, ~holds)
        cells = self._gathered(rows, times_s, in_time_s, counts)
        found = {name: cells[name] for name in ("value", "sigma", "delay", "fault", "lost_by")}
        if held:
            found = {name: np.where(self._holds, held[name], found[name]) for name in found}
            found["repeats"] = held["repeats"]
        stated, noise = self._sigmas(found["value"], found["sigma"], counts)
        value, sigma = self._movement.readings(cells, times_s, stated, noise)
        sigma = np.where(self._is_as_read, stated, sigma)
        if self._turning:  # their changes are mostly the common angle's, and tell of no error
            turns = self._turning.turns
            value, sigma = np.where(turns, cells["value"], value), np.where(turns, stated, sigma)
        if held:
            widened = self.holding.widened(held["value"], stated, held["age"])
            value = np.where(self._holds, held["value"], value)
            sigma = np.where(self._holds, widened, sigma)
        counts["missing"] += int(np.isnan(value).sum())
        return found | {"value": value, "sigma": sigma}

    def _gathered(
        self, rows: Arrays, times_s: Floats, in_time_s: float, counts: Counter[str]
    ) -> Arrays:
        column, shape = rows["column"], (len(times_s), len(self._lead_s))
        offset_s = rows["time"] + self._to_end_s[column] - times_s[rows["slot"]]
        rows["offset"] = np.where(abs(offset_s) < self._rounding_s, 0.0, offset_s)
        rows["interval"] = self._interval_s[column]
        if self._turning:
            rows = self._turning.turned(rows)
        if rows["offset"].any():
            is_alone = np.bincount(rows["cell"])[rows["cell"]] == 1
            counts[MOVED] += int((is_alone & (rows["offset"] != 0) & (rows["delay"] >= 0)).sum())
            is_near = abs(offset_s) <= JITTER * self.group.period_s
            rows["offset"][is_alone & is_near & self._keeps_time[column]] = 0.0
        if self._is_mean.any():
            counts[MEANS] += int((self._is_mean[column] & (rows["delay"] >= 0)).sum())
            rows["offset"] -= rows["interval"] / 2
            # A mean that is stamped with its start cannot be sent before its end.
            rows["delay"] = (rows["delay"] - self._to_end_s[column]).clip(0)
        return gathered(rows, shape, self._is_angle, in_time_s, counts)

    def _sigmas(self, value: Floats, given: Floats, counts: Counter[str]) -> tuple[Floats, Floats]:
        """The σ of one sample, as the file or else the data sheet gives it, and of its noise.

        Real sensors need no ``sigma_error`` to make a data sheet wrong.
        """
        is_there = np.isfinite(value)
        is_unstated = is_there & ~(given > 0)
        counts[UNSTATED] += int(is_unstated.sum())
        stated, noise = np.empty((2, *value.shape))
        for row, present in enumerate(is_there):
            # A phasor's size needs both parts, so a missing one is taken as it last was.
            np.copyto(self._last_value, value[row], where=present)
            stated[row], noise[row] = self._sheets.stated_sigmas(self._last_value, present)
        sigma = np.where(is_unstated, stated, given)
        return sigma, sigma * (noise / stated)
