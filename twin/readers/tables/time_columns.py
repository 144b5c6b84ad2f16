"""Which columns of a table hold its time, and each row's date and time of day as text."""

import datetime as dt
import re
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace

import numpy as np
import pandas as pd

from twin.errors import InputError
from twin.readers.tables.cells import UNCALCULATED, fold
from twin.readers.tables.dates import ORDERS, parse_clock, parse_date, split_stamp
from twin.readers.tables.numbers import is_number, parse_number
from twin.readers.tables.table import Table

TIME_NAME = re.compile(r"time|date|datum|zeit|stamp|epoch|unix|^ts?$", re.I)
_HOUR_NAME = re.compile(r"(hour|hr|he|hh|stunde|heure|hora|time|zeit|uhrzeit)(?![a-z])", re.I)
END_NAME = re.compile(r"(?<![a-z])(end|ende|to|bis|until|stop)(?![a-z])", re.I)
_LARGEST = 1e20  # beyond Unix time in nanoseconds, and far from overflowing


@dataclass(frozen=True)
class StampText:
    """Each row's stamp in two parts. ``dates`` has None for a row without a date."""

    table: Table
    columns: tuple[str, ...]
    dates: list[str | None]
    clocks: list[str]
    has_clock_column: bool

    def take(self, rows: Sequence[int]) -> "StampText":
        if len(rows) == len(self.table):
            return self
        dates, clocks = [self.dates[row] for row in rows], [self.clocks[row] for row in rows]
        return replace(self, table=self.table.take(rows), dates=dates, clocks=clocks)

    def written(self, row: int) -> str:
        return " ".join(self.table.text(column)[row] for column in self.columns).strip()[:60]

    def quote(self, row: int) -> str:
        """The start of a message about one stamp."""
        column = self.columns[0] if len(self.columns) == 1 else None
        return f'{self.table.where(row, column)}: "{self.written(row)}"'


def stamp_text(table: Table, time: str | Sequence[str] | None) -> StampText:
    """``time`` is a stamp column; date, time[, minute]; or year, month, day[, hour[, minute]]."""
    if not len(table):
        raise InputError(f"{table.path.name}: has a header but no rows of data")
    given = [time] if isinstance(time, str) else list(time or ())
    table.require(given)
    columns = [table.name(column) for column in given] or _find_date(table)
    if len(columns) == 2 and holds(table, columns[1], is_date):
        columns = columns[::-1] if not holds(table, columns[0], is_date) else columns[:1]

    if len(columns) >= 3 and holds(table, columns[0], lambda text: len(text) == 4):
        date_columns = 3
        texts = ["-".join(parts) for parts in zip(*map(table.text, columns[:3]), strict=True)]
    else:
        date_columns = 1
        texts = _spell_counts(table.text(columns[0]))
    split = {text: split_stamp(text) or (None, "") for text in set(texts)}
    dates, clocks = [split[text][0] for text in texts], [split[text][1] for text in texts]

    dates_only = not any(re.search("[1-9]", clock[:8]) for clock in set(clocks))
    if dates_only and len(columns) == date_columns:
        columns += _find_clock(table, columns)
    if len(columns) > date_columns:
        clocks = _clocks(table, columns[date_columns:])
        for row in range(1, len(table)):
            if not texts[row] and clocks[row]:  # a date written once for its whole day
                dates[row] = dates[row - 1]
    return StampText(table, tuple(columns), dates, clocks, len(columns) > date_columns)


def holds(table: Table, column: str, test: Callable[[str], object]) -> bool:
    """Whether at least half of a sample of the column passes the test."""
    sample = table.sample(column)
    return bool(sample) and 2 * sum(bool(test(text)) for text in sample) >= len(sample)


def is_date(text: str) -> bool:
    parts = split_stamp(text)
    return parts is not None and any(parse_date(parts[0], order) for order in ORDERS)


def is_clock(text: str) -> bool:
    return bool(re.search(r"[:h]|[ap]\.?m|^\d\d\s?-\s?\d\d$", text, re.I) and parse_clock(text))


def _find_date(table: Table) -> list[str]:
    names = table.distinct_names()
    dated = [name for name in names if holds(table, name, is_date)]
    # A load in watts can look like 20240131.
    dated = [name for name in dated if not holds(table, name, is_number)] or dated
    if len(dated) > 1:
        return [_choose_date(table, dated)]
    if dated:
        return dated
    if all(part in table for part in ("year", "month", "day")):
        return [table.name(part) for part in ("year", "month", "day")]
    for name in names:
        if TIME_NAME.search(name) and any(map(is_date, _spell_counts(table.sample(name)))):
            return [name]
    for name in names:
        if UNCALCULATED in table.sample(name):
            table.text(name)  # raises, as that may be the column
    raise InputError(
        f"{table.path.name}: no column holds dates such as 2024-01-31 18:00; "
        f"set time to the one that should, out of {', '.join(table.columns[:15])}"
    )


def _choose_date(table: Table, dated: list[str]) -> str:
    """An interval's start, or one of several spellings of the same time. Otherwise, ask."""
    starts = [name for name in dated if not END_NAME.search(name)] or dated
    # A column with fewer distinct entries is coarser: a trading day, or the time of the export.
    counts = {name: len(set(table.text(name))) for name in starts}
    finest = [name for name in starts if 2 * counts[name] > max(counts.values())]
    if len(finest) == 1:
        return finest[0]
    first = table.text(finest[0])
    for other in map(table.text, finest[1:]):
        same = sum(a == b for a, b in zip(first, other, strict=True))
        follows = sum(a == b for a, b in zip(first[1:], other, strict=False))
        if 2 * max(same, follows) < len(table):
            break
    else:
        return finest[0]
    choices = ", ".join(f'"{name}"' for name in finest)
    raise InputError(f"{table.path.name}: several columns hold times; set time to one of {choices}")


def _find_clock(table: Table, taken: Sequence[str]) -> list[str]:
    names = [name for name in table.distinct_names() if name not in taken]
    names.sort(key=lambda name: bool(END_NAME.search(name)))
    if clocks := [name for name in names if holds(table, name, is_clock)]:
        return clocks[:1]
    hours = [name for name in names if _HOUR_NAME.match(name) and holds(table, name, is_number)]
    minutes = [name for name in names if fold(name) in ("minute", "minutes")]
    return hours[:1] + minutes[:1] if hours else []


def _clocks(table: Table, columns: Sequence[str]) -> list[str]:
    if len(columns) > 1:
        rows = zip(*map(table.text, columns), strict=True)
        return [":".join(part.zfill(2) if part else "" for part in row) for row in rows]
    texts = table.text(columns[0])
    numbers = _numbers(texts)
    if not numbers:
        return texts
    largest, fractions = max(numbers.values()), {number % 1 for number in numbers.values()} - {0}
    if largest <= 1 and fractions and not any(text.startswith("00") for text in numbers):
        spelled = {text: _spell_seconds(round(86400 * day)) for text, day in numbers.items()}
    elif 0.5 in fractions and fractions <= {0.25, 0.5, 0.75}:  # 9.50 for 09:30
        spelled = {text: _spell_seconds(round(3600 * hour)) for text, hour in numbers.items()}
    elif largest >= 100:  # 930 for 09:30
        spelled = {text: text.zfill(4 if largest <= 2400 else 6) for text in numbers}
    else:  # whole hours, or 9.30 for 09:30
        spelled = {}
    return [spelled.get(text, text) for text in texts]


def _spell_seconds(seconds: int) -> str:
    return f"{seconds // 3600:02}:{seconds // 60 % 60:02}:{seconds % 60:02}"


def _numbers(texts: Sequence[str]) -> dict[str, float]:
    """Each distinct entry's number, if the column is one of numbers."""
    if 2 * sum(map(is_number, texts[:20])) < len(texts[:20]):
        return {}
    parsed = {text: parse_number(text.replace(",", "."), ".") for text in set(texts)}
    return {
        text: number
        for text, number in parsed.items()
        if number is not None and abs(number) < _LARGEST
    }


def _spell_counts(texts: list[str]) -> list[str]:
    """Unix times and spreadsheet day numbers as ISO stamps; anything else as it is."""
    numbers = _numbers(texts)
    if not numbers or 2 * sum(map(is_date, texts[:50])) > len(texts[:50]):
        return texts
    values = np.sort(list(numbers.values()))
    middle, step = np.median(values), np.median(np.diff(values)) if len(values) > 1 else 0
    # Seconds since a run's start pass through the range of day numbers too, but in larger steps.
    if 25_000 < middle < 75_000 and values[0] > 20_000 and step <= 1:
        origin, unit_s, suffix = dt.datetime(1899, 12, 30), 86400.0, ""
    elif per_s := [per for per in (1, 1e3, 1e6, 1e9) if 6e8 < middle / per < 4e9]:
        origin, unit_s, suffix = dt.datetime(1970, 1, 1), 1 / per_s[0], "Z"
    else:
        return texts
    seconds = pd.Series(numbers) * unit_s
    seconds = seconds[seconds.between(0, 7e9)].round(3 if suffix else 0)
    spelled = {text: f"{origin + dt.timedelta(seconds=s)}{suffix}" for text, s in seconds.items()}
    return [spelled.get(text, text) for text in texts]
