"""From a counter's readings to its mean rate over each interval."""

from collections import Counter

import numpy as np

from twin.arrays import Bools, Floats, Ints

# A step is no consumption if its rate is this many times the usual one: beside a fall, where a
# reading was wrong or a register began anew; and anywhere, as when a meter is exchanged.
BESIDE_FALL, ANYWHERE = 10.0, 1000.0
LONGEST_INTERVAL = 3.5  # usual ones; the mean over a longer gap says little of its end
REMEMBERED = 100  # intervals, from which the usual rate and length are taken
STEADY_SHARE = 0.8  # of a counter's steps go one way; half of those of amounts by interval do


def is_counter(readings: Floats) -> bool:
    """Of readings in order of time. Otherwise each is the amount of its own interval."""
    steps = np.diff(readings[~np.isnan(readings)])
    rises, falls = int((steps > 0).sum()), int((steps < 0).sum())
    # A reset is one fall, and a wrong reading another, however short the recording is.
    return falls <= 1 or rises >= STEADY_SHARE * (rises + falls) or _spans_steps(readings, steps)


def _spans_steps(readings: Floats, steps: Floats) -> bool:
    """Whether most steps rise, and are tiny beside the readings, as late in a register's life."""
    is_small = np.median(abs(steps)) < np.nanmedian(abs(readings)) / 100
    return bool(is_small and (steps > 0).sum() > 2 * (steps < 0).sum())


class Register:
    """Takes readings in stretches of any length, each before or after all earlier ones."""

    def __init__(self, counts: Counter[str]) -> None:
        self._counts = counts
        self._first: tuple[float, float] | None = None  # a time and a reading
        self._last: tuple[float, float] | None = None
        self._rates, self._lengths = np.empty(0), np.empty(0)

    def means(self, times_s: Floats, readings: Floats) -> tuple[Floats, Floats, Ints]:
        """The ends of the intervals, the amount a second in each, and the rows that end them."""
        times_s, rows = np.unique(times_s, return_index=True)
        readings = readings[rows]
        if self._first and self._last and len(rows):
            is_before = times_s[0] < self._first[0]
            new = times_s < self._first[0] if is_before else times_s > self._last[0]
            self._count("of counters repeated or out of order, and left out", ~new)
            times_s, readings, rows = times_s[new], readings[new], rows[new]
            at, (time_s, reading) = (len(rows), self._first) if is_before else (0, self._last)
            times_s, readings = np.insert(times_s, at, time_s), np.insert(readings, at, reading)
            rows = np.insert(rows, at, rows[-1] if len(rows) else 0)
        kept = ~_dropouts(readings)
        self._count("of counters at zero for a while, and left out", ~kept)
        times_s, readings, rows = times_s[kept], readings[kept], rows[kept]
        if len(rows):
            first, last = (times_s[0], readings[0]), (times_s[-1], readings[-1])
            self._first, self._last = (
                min(first, self._first or first),
                max(last, self._last or last),
            )
        if len(rows) < 2:
            return times_s[:0], readings[:0], rows[:0]
        rates = self._rates_of(readings, np.diff(times_s))
        known = ~np.isnan(rates)
        return times_s[1:][known], rates[known], rows[1:][known]

    def _rates_of(self, readings: Floats, lengths_s: Floats) -> Floats:
        rates = np.diff(readings) / lengths_s
        rising = np.r_[self._rates, rates[rates > 0]]
        usual = np.median(rising) if len(rising) else 0.0
        lengths = np.r_[self._lengths, lengths_s]
        falls = rates < 0
        # A register is full at a power of ten, or of two. One that was far from full was reset.
        before, after = np.maximum(readings[:-1][falls], 1.0), readings[1:][falls]
        decimal = 10 ** (np.floor(np.log10(before)) + 1)
        binary = np.array([2.0**16, 2.0**24, 2.0**31, 2.0**32, np.inf])
        full = np.minimum(decimal, binary[np.searchsorted(binary, before, "right")])
        through = (full - before + after) / lengths_s[falls]
        most = np.quantile(rising, 0.99) if len(rising) else 0.0
        rolled = (through > 0) & (through <= min(2 * most, BESIDE_FALL * usual))
        rates[falls] = np.where(rolled, through, np.nan)
        self._count("of counters carried over a roll-over", rolled)
        reset = np.isnan(rates)
        beside = np.r_[reset[1:], False] | np.r_[False, reset[:-1]]
        jumps = reset | (rates > usual * np.where(beside, BESIDE_FALL, ANYWHERE))
        self._count("of counters at a reset or a jump, and left out", jumps)
        long = ~jumps & (lengths_s > LONGEST_INTERVAL * np.median(lengths))
        self._count("of counters after a gap, and left out", long)
        rates[jumps | long] = np.nan
        self._rates = np.r_[self._rates, rates[rates > 0]][-REMEMBERED:]
        self._lengths = lengths[-REMEMBERED:]
        return rates

    def _count(self, cause: str, which: Bools) -> None:
        if count := int(which.sum()):
            self._counts[cause] += count


def _dropouts(readings: Floats) -> Bools:
    """Zeros after which the counter goes on from where it was, as when its link was down."""
    counted = np.flatnonzero(readings != 0)
    following = np.searchsorted(counted, np.arange(len(readings)))
    inside = (readings == 0) & (following > 0) & (following < len(counted))
    inside[inside] = (
        readings[counted[following[inside]]] >= readings[counted[following[inside] - 1]]
    )
    return inside
