"""From a column's dates and times of day to instants: date order, 24:00 and offsets."""

import datetime as dt
import re
from collections import Counter
from collections.abc import Collection

import numpy as np
import pandas as pd

from twin.errors import InputError
from twin.readers.tables.dates import ORDERS, Clock, offset_s, parse_clock, parse_date
from twin.readers.tables.time_columns import StampText
from twin.readers.tables.zones import localize

_DAY = np.timedelta64(1, "D")


def likely_orders(text: StampText) -> list[str]:
    """The date orders that read most of the dates. More than one may be an ambiguity."""
    written = [date for date in dict.fromkeys(text.dates) if date]
    read = {order: [parse_date(date, order) for date in written] for order in ORDERS}
    fewest = min(dates.count(None) for dates in read.values())
    orders = [order for order in ORDERS if read[order].count(None) == fewest]
    # 13/01/24 and 14/01/24 are two days of one year, not one day of two years.
    years = {order: len({date.year for date in read[order] if date}) for order in orders}
    orders = [order for order in orders if years[order] == min(years.values())]
    if "dmy" in orders and all("." in date for date in written):
        return ["dmy"]  # no country writes the month first with points
    if "dmy" in orders and all(re.search("[a-z]{3}", date, re.I) for date in written):
        return ["dmy"]  # 14-Mar-24, as PI, Oracle and Excel write it
    return orders


def parse_stamps(
    text: StampText,
    zone: dt.tzinfo | None,
    date_order: str | None,
    hint: Collection[str] = (),
    *,
    is_wall_kept: bool = False,
) -> pd.DatetimeIndex:
    """One stamp for each row; NaT for a time that the zone's clock skips.

    ``hint`` holds the date orders that suit the files read together with this one. With
    ``is_wall_kept``, stamps without an offset stay naive.
    """
    if date_order not in (None, *ORDERS):
        raise InputError(
            f'{text.table.path.name}: date_order is "{date_order}"; set it to "dmy", "mdy" or "ymd"'
        )
    days = _days(text, date_order, hint)
    codes, clocks = _clocks(text)
    since_midnight = np.array([round(clock.seconds * 1e9) for clock in clocks], "timedelta64[ns]")
    wall = pd.DatetimeIndex(_close_days(days + since_midnight[codes], days), name="time")

    zones = [clock.zone for clock in clocks]
    offsets = [offset_s(name) for name in zones]
    unknown = [code for code, name in enumerate(zones) if name and offsets[code] is None]
    if unknown and (zone is None or not zones[unknown[0]].isalpha()):
        raise InputError(
            f"{text.quote(int(np.argmax(codes == unknown[0])))} ends in no known offset; "
            'correct it, or set timezone to its zone, such as "America/Chicago"'
        )
    if unknown or not any(zones):
        if zone is None or is_wall_kept:
            return wall
        if names_utc(text.columns):
            return wall.tz_localize("UTC").tz_convert(zone)
        return localize(wall, zone)
    if "" in zones:
        raise InputError(
            f"{text.quote(int(np.argmax(codes == zones.index(''))))} has no UTC offset, "
            "but other rows have one; give it to all rows or to none"
        )
    utc = (wall - np.array(offsets, "timedelta64[s]")[codes]).tz_localize("UTC")
    if zone is None and len(set(offsets)) == 1:
        zone = dt.timezone(dt.timedelta(seconds=offsets[0] or 0))
    return utc.tz_convert(zone or dt.UTC).rename("time")


def names_utc(columns: Collection[str]) -> bool:
    """True of "Time (UTC)" and "TimestampUTC", but not of "Time (UTC+1)"."""
    header = re.sub("(?<=[a-z])(?=[A-Z])", " ", " ".join(columns))
    return bool(re.search(r"(?<![a-z])(utc|gmt)(?![a-z]|\s*[+-]\s*\d)", header, re.I))


def skipped_time(text: StampText, row: int, zone: dt.tzinfo | None) -> InputError:
    return InputError(
        f"{text.quote(row)} does not exist in {zone}, whose clocks skip that hour; "
        'if the file ignores daylight saving, set timezone to a fixed offset such as "UTC+01:00"'
    )


def _days(text: StampText, date_order: str | None, hint: Collection[str]) -> np.ndarray:
    if None in text.dates:
        raise InputError(
            f"{text.quote(text.dates.index(None))} is not a date and time; "
            "write it like 2024-01-31 18:00, or set time to the right column"
        )
    orders = [date_order] if date_order else likely_orders(text)
    orders = [order for order in orders if order in hint] or orders
    codes, written = pd.factorize(np.array(text.dates, dtype=object))
    days: list[dt.date | None] = []
    for date in written:
        readings = {parse_date(date, order): order for order in reversed(orders)}
        if None in readings:
            how = f' in date_order "{orders[0]}"' if len(date.split("-")[0]) != 4 else ""
            raise InputError(
                f"{text.quote(text.dates.index(date))} is not a date{how}; "
                f"correct it{', or change date_order' if how else ''}"
            )
        if len(readings) > 1:
            choices = " or ".join(
                f'date_order = "{order}" for {day:%d %B %Y}'
                for day, order in reversed(readings.items())
            )
            raise InputError(
                f"{text.quote(text.dates.index(date))} is ambiguous, as no date shows "
                f"which number is the day and which the month; set {choices}"
            )
        days.extend(readings)
    return np.array(days, "datetime64[D]")[codes]


def _clocks(text: StampText) -> tuple[np.ndarray, list[Clock]]:
    """The distinct times of day, and which of them each row has."""
    codes, written = pd.factorize(np.array(text.clocks, dtype=object))
    clocks = []
    for entry in written:
        # Spreadsheets drop the time at midnight, but an empty time column is an omission.
        clock = parse_clock(entry or ("" if text.has_clock_column else "00:00"))
        if clock is None:
            raise InputError(
                f"{text.quote(text.clocks.index(entry))} has no valid time of day; "
                "write it like 18:00, from 00:00 to 24:00"
            )
        clocks.append(clock)
    # An offset stays the same from row to row, while an interval's end moves with its start.
    lengths = Counter((c.end_s - c.seconds) % 86400 for c in clocks if c.end_s is not None)
    if len(clocks) > 1 and 2 * max(lengths.values(), default=0) > len(clocks):
        clocks = [clock._replace(zone="") for clock in clocks]
    return codes, clocks


def _close_days(wall: np.ndarray, days: np.ndarray) -> np.ndarray:
    """Some meters end a day with 23:45, 00:00 under one date, where others write 24:00."""
    for row in np.flatnonzero((wall[2:] == days[2:]) & (days[2:] == days[1:-1])) + 2:
        midnight = wall[row] + _DAY
        in_step = midnight - wall[row - 1] == wall[row - 1] - wall[row - 2]
        if in_step and (row + 1 == len(wall) or wall[row + 1] > midnight):
            wall[row] = midnight
    return wall
