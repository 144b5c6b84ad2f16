"""Why a report is not the present value: skewed stamps, means over a period, and dead bands."""

from collections import deque
from collections.abc import Sequence

import numpy as np

from twin.arrays import Bools, Floats, Ints
from twin.clock import MILLISECOND, next_multiple, ticks
from twin.sensing.probe import Probe, in_unit
from twin.streams import Draws


class LookBack:
    """One network's last steps, for those of its channels that report on the past.

    Times are in ticks. Before the first look the plant is taken as steady, which is how it starts.
    """

    def __init__(self, probes: Sequence[Probe], rows: Ints, step_s: float, seed: int) -> None:
        own = [probes[row] for row in rows]
        self.rows, self.step = rows, ticks(step_s)
        most = np.array([ticks(probe.skew_s) for probe in own])
        shares = Draws(seed, "sensor/skew", [p.device for p in own]).uniform(0.0)
        self.lag_ms = most / MILLISECOND * shares
        self._most_lag = most
        self._averages = np.array([probe.averages for probe in own])
        self._seen: deque[tuple[int, Floats]] = deque()

    def next_tick(self, tick: int, periods: Ints) -> int:
        """The next of the plant's steps that a coming report rests on."""
        periods = periods[self.rows]
        needed_from = int(((tick // periods + 1) * periods - self._reach(periods)).min())
        return max(needed_from // self.step * self.step, next_multiple(tick, [self.step]))

    def look(self, tick: int, truth: Floats, periods: Ints) -> None:
        seen = self._seen
        if not seen or tick // self.step > seen[-1][0] // self.step:
            seen.append((tick // self.step * self.step, truth[self.rows]))
        oldest = tick - self._reach(periods[self.rows]).max()
        while len(seen) > 1 and seen[1][0] <= oldest:
            seen.popleft()

    def values(self, tick: int, periods: Ints) -> Floats:
        """What the reports with this stamp are really of."""
        times = np.array([time for time, _ in self._seen]) / MILLISECOND
        values, taken = np.array([each for _, each in self._seen]), tick / MILLISECOND - self.lag_ms
        # A skew is far shorter than a step, and would count as a whole one if values were held.
        place = np.interp(taken, times, np.arange(len(times)))
        before, after = (
            values[at.astype(np.intp), np.arange(len(place))]
            for at in (np.floor(place), np.ceil(place))
        )
        sampled = before + place % 1 * (after - before)
        if not self._averages.any():
            return sampled
        period, edges = periods[self.rows] / MILLISECOND, np.r_[-np.inf, times[1:], np.inf][:, None]
        held_for = np.diff(edges.clip(taken - period, taken), axis=0)
        mean = np.sum(held_for * values, axis=0, where=held_for > 0) / period
        return np.where(self._averages, mean, sampled)

    def _reach(self, periods: Ints) -> Ints:
        return self._most_lag + periods * self._averages


class DeadBands:
    """A channel repeats its last report until a reading is further from that than its band."""

    def __init__(self, probes: Sequence[Probe]) -> None:
        bands = [probe.dead_band for probe in probes]
        self._fixed, self._sigmas = in_unit(bands, ""), in_unit(bands, "sigma")
        self._share = in_unit(bands, "%") / 100
        self._reported = np.full(len(probes), np.nan)
        self._is_used = any(band.value for band in bands)

    def report(self, value: Floats, sigma: Floats, due: Bools) -> Floats:
        if not self._is_used:
            return value
        last = self._reported
        band = self._fixed + self._sigmas * sigma + self._share * abs(last)
        value = np.where(abs(value - last) < band, last, value)
        last[due] = value[due]
        return value
