"""Readings of a local clock as instants, where many tags share a file and it comes in blocks."""

import datetime as dt
from collections.abc import Callable

import numpy as np
import pandas as pd

from twin.arrays import Bools, Ints
from twin.errors import InputError
from twin.readers.tables.zones import clock_change

HOUR_NS = 3600 * 10**9
QUARTER_NS = HOUR_NS // 4
USUAL_STEPS = 10  # a gap that exceeds an hour by more than these is an outage, and no clock change
NAT = np.iinfo(np.int64).min


class LocalClock:
    """The order of the rows tells the two passes of the autumn hour apart."""

    def __init__(self, zone: dt.tzinfo | None) -> None:
        self._zone, self._is_newest_first = zone, False
        self._walls = self._tags = np.empty(0, np.int64)  # the last block's end, while it matters

    def instants(self, wall: pd.DatetimeIndex, tags: Ints, quote: Callable[[int], str]) -> Ints:
        """Nanoseconds of Unix time, and NAT for a reading that the clock skips.

        Without a zone they stay as they are, unless they show a change of the clocks.
        """
        walls, tags = np.r_[self._walls, wall.asi8], np.r_[self._tags, tags]
        carried = len(self._walls)
        steps = np.diff(walls)
        if direction := np.sign(steps[abs(steps) < HOUR_NS * 24]).sum():
            self._is_newest_first = direction < 0
        if self._zone is None:
            self._refuse_changes(walls, steps, tags, lambda row: quote(max(row - carried, 0)))
            self._walls, self._tags = walls[-1:], tags[-1:]
            return wall.asi8
        found, doubtful = self._localized(walls, tags)
        if doubtful.any() and (faults := _faults(found, tags)):
            # A stamp that ends an interval is often read off the clock just before it changes.
            as_ends, also = self._localized(walls - 1, tags)
            if _faults(as_ends, tags) < faults:
                found, doubtful = np.where(as_ends == NAT, NAT, as_ends + 1), also
        settled = np.flatnonzero(~doubtful)
        kept = slice(settled[-1] + 1 if len(settled) else 0, None)
        self._walls, self._tags = walls[kept], tags[kept]
        return found[carried:]

    def _localized(self, walls: Ints, tags: Ints) -> tuple[Ints, Bools]:
        found = localized(walls, self._zone, None)
        doubtful = found == NAT
        rows = np.flatnonzero(doubtful)
        if len(rows):
            is_later = np.zeros(len(rows), bool)
            forward = -walls[rows] if self._is_newest_first else walls[rows]
            days = walls[rows] // (24 * HOUR_NS)
            for day in np.unique(days):
                own = days == day
                is_later[own] = _second_pass(forward[own], tags[rows][own], rows[own])
            summer = is_later == self._is_newest_first
            both = (localized(walls[rows], self._zone, each) for each in (True, False))
            found[rows] = np.where(summer, *both)
        return found, doubtful

    def _refuse_changes(
        self, walls: Ints, steps: Ints, tags: Ints, quote: Callable[[int], str]
    ) -> None:
        mend = 'set timezone, such as "{}", or to "UTC" if the stamps know no daylight saving'
        forward = -steps if self._is_newest_first else steps
        for row in np.flatnonzero((forward < -QUARTER_NS) & (forward > -HOUR_NS))[:100]:
            zones = {clock_change(pd.Timestamp(each), back=True) for each in walls[row : row + 2]}
            if None not in zones and (tags[row] == tags[row + 1] or (forward < 0).mean() < 0.1):
                raise InputError(
                    f"{quote(row + 1)} goes back in the hour that clocks repeat in autumn; "
                    + mend.format(zones.pop())
                )
        if not (abs(steps) > HOUR_NS).any():
            return
        distinct = np.unique(walls)
        gaps = np.diff(distinct)
        usual = np.median(gaps) if len(gaps) > 1 else 0
        longest = HOUR_NS + min(USUAL_STEPS * usual, HOUR_NS)
        for at in np.flatnonzero((gaps > HOUR_NS) & (gaps <= longest) & (gaps > 1.5 * usual)):
            hour = -(-distinct[at] // HOUR_NS) * HOUR_NS
            hour += HOUR_NS * (distinct[at + 1] >= hour + 2 * HOUR_NS)
            inside = pd.Timestamp(hour + HOUR_NS // 2)
            if distinct[at + 1] >= hour + HOUR_NS and (zone := clock_change(inside, back=False)):
                raise InputError(
                    f"{quote(int(np.argmax(walls == distinct[at + 1])))} follows the hour that "
                    f"clocks skip in spring; {mend.format(zone)}"
                )


def localized(walls: Ints, zone: dt.tzinfo | None, is_summer: bool | None) -> Ints:
    """NAT for a reading that the clock skips, and without ``is_summer`` for one that it repeats.

    pandas asks the zone about each reading, but clocks change only on the quarter hour.
    """
    codes, quarters = pd.factorize(walls // QUARTER_NS * QUARTER_NS)
    choice = "NaT" if is_summer is None else np.full(len(quarters), is_summer)
    found = pd.DatetimeIndex(quarters.view("M8[ns]")).tz_localize(zone, choice, "NaT").asi8
    return np.where((found == NAT)[codes], NAT, walls + (found - quarters)[codes])


def _second_pass(readings: Ints, tags: Ints, rows: Ints) -> Bools:
    """Which readings of one repeated hour come after the clock went back. They rise till then."""
    back = np.flatnonzero(np.diff(readings) < 0)
    # Where the rows are in order of time, a tag with one reading is placed by those around it.
    if len(back) == 1 and rows[-1] - rows[0] + 1 == len(rows):
        later = np.arange(len(rows)) > back[0]
        if not pd.DataFrame({"wall": readings, "tag": tags, "later": later}).duplicated().any():
            is_by_tag = len(np.unique(tags)) == np.count_nonzero(np.diff(tags)) + 1
            if not is_by_tag or tags[back[0]] == tags[back[0] + 1]:
                return later
    later = np.zeros(len(rows), bool)
    for own in pd.Series(tags).groupby(tags).indices.values():
        back = np.flatnonzero(np.diff(readings[own]) < 0)
        if len(back) == 1:
            later[own[back[0] + 1 :]] = True
        else:  # sorted by the clock, or not at all: of two equal readings, the first is the earlier
            later[own] = pd.Series(readings[own]).duplicated().to_numpy()
    return later


def _faults(instants: Ints, tags: Ints) -> int:
    twice = pd.DataFrame({"time": instants, "tag": tags}).duplicated().to_numpy()
    return int(((instants == NAT) | twice).sum())
