"""Time series in text, Excel and Parquet files, as utilities publish them."""

import datetime as dt
import fnmatch
from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Literal

import numpy as np
import pandas as pd

from twin.arrays import Ints
from twin.errors import InputError
from twin.readers.tables.cells import fold
from twin.readers.tables.dates import ORDERS
from twin.readers.tables.gaps import fill_window, show
from twin.readers.tables.stamps import likely_orders, parse_stamps, skipped_time
from twin.readers.tables.table import Table, read_table
from twin.readers.tables.time_columns import StampText, stamp_text
from twin.readers.tables.values import choose_columns, read_values, without_notes
from twin.readers.tables.zones import clock_change, find_zone

DateOrder = Literal["dmy", "mdy", "ymd"]


@dataclass(frozen=True)
class Series:
    """Float columns on sorted, unique stamps; NaN where a value is missing."""

    values: pd.DataFrame
    files: tuple[Path, ...]
    # Naive stamps of an hour that daylight saving repeats. They are NaN in ``values``.
    repeated: tuple[pd.Timestamp, ...] = ()

    def between(
        self, start: pd.Timestamp, end: pd.Timestamp, max_gap_s: float | None = None
    ) -> tuple[pd.DataFrame, int]:
        """The rows that cover start to end, with short gaps filled, and how many values that took.

        The rows run from the stamp at or before ``start`` to the one at or after ``end``. Missing
        values and rows are interpolated linearly. Refused are a window that the data does not
        cover, and one that meets a daylight-saving change without a time zone or a gap longer
        than ``max_gap_s``: by default an hour, or two usual intervals if that is more.
        """
        names = [file.name for file in self.files]
        source = f"{names[0]} to {names[-1]}" if len(names) > 1 else "".join(names)
        return fill_window(self.values, start, end, max_gap_s, self.repeated, source)


@dataclass(frozen=True)
class _Part:
    """One file's values, in the order of its rows."""

    table: Table
    values: pd.DataFrame


def read_series(
    pattern: Path,
    *,
    column: str | Sequence[str] | None = None,
    time: str | Sequence[str] | None = None,
    timezone: str | None = None,
    date_order: DateOrder | None = None,
    decimal: str | None = None,
    encoding: str | None = None,
    sheet: str | None = None,
    missing: Sequence[str | float] = (),
) -> Series:
    """Read a file, or join all whose names match a glob.

    ``column`` is None for the only numeric column and "*" for all of them. The keywords are the
    keys of a scenario's ``profile``, and docs/time-series.md describes them.
    """
    zone = find_zone(timezone, pattern)
    files = find_files(pattern)
    missing = [missing] if isinstance(missing, str) else missing
    required = [*_names(time), *(_names(column) if column != "*" else ())]
    tables = [
        read_table(file, required, sheet=sheet, encoding=encoding, decimal=decimal)
        for file in files
    ]
    # The file of a month that has only just begun has no rows yet.
    tables = [table for table in tables if len(table)] or tables
    texts = [without_notes(stamp_text(table, time)) for table in tables]
    # A short month may leave day and month open where a full one settles them.
    orders = set(ORDERS).intersection(*map(likely_orders, texts))
    parts = [
        _read_part(text, parse_stamps(text, zone, date_order, orders), column, missing)
        for text in texts
    ]
    values, repeated = _merge(_align(parts, zone, every_column=column == "*"))

    filled = np.flatnonzero(values.notna().any(axis=1))
    if not len(filled):
        raise InputError(
            f"{pattern.name}: column {', '.join(values.columns)}: has no values; "
            "set column to one that has"
        )
    return Series(values.iloc[filled[0] : filled[-1] + 1], tuple(files), repeated)


def read_stamps(
    table: Table,
    time: str | Sequence[str] | None = None,
    timezone: str | None = None,
    date_order: DateOrder | None = None,
) -> pd.DatetimeIndex:
    """One stamp for each row of a table, in its order, with repeats allowed."""
    zone = find_zone(timezone, table.path)
    text = stamp_text(table, time)
    stamps = parse_stamps(text, zone, date_order)
    if stamps.hasnans:
        raise skipped_time(text, int(np.argmax(stamps.isna())), stamps.tz)
    return stamps


def _names(names: str | Sequence[str] | None) -> list[str]:
    return [names] if isinstance(names, str) else list(names or ())


def find_files(pattern: Path) -> list[Path]:
    try:
        if pattern.exists() or not set("*?[") & set(pattern.name):
            return [pattern]
        # Excel keeps a lock file beside an open workbook, and macOS a hidden one beside any file.
        beside = [f for f in sorted(pattern.parent.iterdir()) if not f.name.startswith(("~$", "."))]
        beside = [file for file in beside if file.is_file()]
    except OSError as error:
        raise InputError(
            f"{pattern}: cannot be searched: {error.strerror}; check the folder in file"
        ) from error
    for glob in (pattern.name, pattern.name.replace("[", "[[]")):
        if files := [file for file in beside if fnmatch.fnmatch(file.name, glob)]:
            return files
    held = ", ".join(file.name for file in beside[:5]) or "no files"
    raise InputError(
        f"{pattern}: matches no file; the folder holds {held}{', ...' if len(beside) > 5 else ''}"
    )


def _read_part(
    text: StampText,
    stamps: pd.DatetimeIndex,
    column: str | Sequence[str] | None,
    missing: Sequence[str | float],
) -> _Part:
    names = choose_columns(text, column, missing)
    values = pd.DataFrame({name: read_values(text.table, name, missing) for name in names}, stamps)
    # Some publishers list the hour that the clock skips, and leave its values empty.
    impossible = stamps.isna() & values.notna().any(axis=1).to_numpy()
    if impossible.any():
        raise skipped_time(text, int(np.argmax(impossible)), stamps.tz)
    return _Part(text.table, values)


def _align(parts: Sequence[_Part], zone: dt.tzinfo | None, every_column: bool) -> list[_Part]:
    """Give all files the same clock, and the first file's spelling of each name."""
    first = parts[0]
    spelling: dict[str, str] = {}
    one_clock = zone is not None or len({part.values.index.tz for part in parts}) == 1
    aligned = []
    for part in parts:
        values, files = part.values, f"{first.table.path.name} and {part.table.path.name}"
        if (values.index.tz is None) != (first.values.index.tz is None):
            raise InputError(f"{files}: only one has UTC offsets; set timezone for the other")
        if part is not first:
            values = values.rename(columns={n: spelling.get(fold(n), n) for n in values})
        if not every_column and set(values) != set(first.values):
            raise InputError(
                f'{files}: hold different columns, "{first.values.columns[0]}" and '
                f'"{values.columns[0]}"; narrow the pattern in file, or rename one'
            )
        spelling |= {fold(name): name for name in values}
        aligned.append(_Part(part.table, values if one_clock else values.tz_convert("UTC")))
    return aligned


def _merge(parts: Sequence[_Part]) -> tuple[pd.DataFrame, tuple[pd.Timestamp, ...]]:
    """One row for each stamp, and the naive stamps that daylight saving repeats."""
    values = pd.concat([part.values for part in parts])
    repeated = sorted({stamp for part in parts for stamp in _repeated_hours(part.values.index)})
    if repeated:
        values.loc[values.index.isin(repeated)] = np.nan
    groups = values.groupby(level=0)  # sorts, and drops the skipped hour's NaT
    lowest = groups.min()
    clashes = np.argwhere((lowest < groups.max()).to_numpy())
    if len(clashes):
        stamp, column = lowest.index[clashes[0][0]], lowest.columns[clashes[0][1]]
        rows = np.flatnonzero((values.index == stamp) & values[column].notna())
        found = values[column].to_numpy()[rows]
        pair = rows[[0, int(np.argmax(found != found[0]))]]
        raise _clash(parts, pair, values[column].iloc[pair])
    return lowest, tuple(repeated)


def _repeated_hours(stamps: pd.DatetimeIndex) -> list[pd.Timestamp]:
    """The naive stamps that come twice because the clock went back, and not as copied rows."""
    if stamps.tz is not None:
        return []
    twice = stamps[stamps.duplicated()].unique()
    return [
        stamp
        for day in twice.groupby(twice.normalize()).values()
        if day.max() - day.min() < pd.Timedelta(hours=1)
        and all(clock_change(stamp, back=True) for stamp in day)
        for stamp in day
    ]


def _clash(parts: Sequence[_Part], rows: Ints, found: pd.Series) -> InputError:
    """``rows`` count through all files, and hold the two values ``found`` for one stamp."""
    starts = np.cumsum([0, *(len(part.table) for part in parts)])
    owners = np.searchsorted(starts, rows, "right") - 1
    here, there = (parts[i].table.where(r - starts[i]) for i, r in zip(owners, rows, strict=True))
    if owners[0] != owners[1]:
        mend = "narrow the pattern in file to the files of one series"
    else:
        mend = (
            "keep one row for each stamp, set time if the time of day is in another column, "
            "or set timezone if daylight saving repeats that hour"
        )
    return InputError(
        f"{here} and {there}: give column {found.name} two values for {show(found.index[0])}, "
        f"{found.iloc[0]:.12g} and {found.iloc[1]:.12g}; {mend}"
    )
