"""Reads recorded measurements: long, with a row for each sample, or wide, with a column each."""

import re
from collections.abc import Iterable, Iterator, Mapping, Sequence
from contextlib import suppress
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.parquet as pq

from twin.arrays import Floats
from twin.channels import quantity_of
from twin.errors import InputError, suggest
from twin.readers.notes import collecting
from twin.readers.tables.series import DateOrder, read_stamps
from twin.readers.tables.table import Table, read_table
from twin.readers.tables.values import read_values
from twin.results.store.folder import TABLES

COLUMNS = TABLES["measurements"].names
UNIX_S = 6e8  # a larger number of seconds is a date
_UNIT = re.compile(r"(.*)[\[(]([^\[\]()]*)[\])]")
_SAME_UNIT = {
    "bara": "bar",
    "barabs": "bar",
    "degc": "c",
    "deg": "",
    "degrees": "",
    "mvars": "mvar",
}


class Form(NamedTuple):
    """What a file may leave open. docs/time-series.md describes the keys."""

    time: str | Sequence[str] | None = None
    timezone: str | None = None
    date_order: DateOrder | None = None
    decimal: str | None = None
    encoding: str | None = None
    sheet: str | None = None
    missing: Sequence[str | float] = ()


class Recorded(NamedTuple):
    name: str
    samples: pd.DataFrame  # the columns of measurements.parquet; NaN for what the file lacks
    midnight: pd.Timestamp | None  # what the times count from, if the file has dates
    is_ours: bool  # a run's own file, whose stamps are exact and whose losses are listed
    notes: list[str]  # complete once pieces() has ended, as are the counts
    counts: dict[str, int]  # samples by what happened to them, such as "marked bad, and left out"
    # By channel, where the tag map says: "sample", "exception", or "mean" over the period that
    # ends at the stamp. The map's periods are those of the study's probes.
    reporting: Mapping[str, str]

    def pieces(self) -> Iterator[pd.DataFrame]:
        """The samples in tables of bounded size, in any order of time. Each call reads anew.

        ``channel`` is categorical over the measured channels, and values are in their units.
        Times are seconds from ``midnight``, and can be negative. A sample that the file marks as
        bad has no value and no arrival, and its ``lost_by`` is "quality". Two pieces may repeat
        a sample. Use this, as ``samples`` holds the whole recording in memory.
        """
        yield self.samples


def read_recording(path: Path, measured: Sequence[str], form: Form) -> Recorded:
    names, notes = _Names(path.name, measured), list[str]()
    if (samples := _read_ours(path)) is not None:
        samples["channel"] = names.resolve(samples["channel"])
        midnight, is_ours = None, True
    else:
        with collecting(notes):
            table = read_table(path, sheet=form.sheet, encoding=form.encoding, decimal=form.decimal)
            if not len(table):
                raise InputError(f"{path.name}: has a header but no rows of data")
            (samples, midnight), is_ours = _read_any(table, names, form), False
    samples = samples.dropna(subset="channel").reset_index(drop=True)
    if not samples["value"].notna().any():
        raise InputError(
            f"{path.name}: has no value of a channel that the scenario measures"
            + (f", but has {names.listed()}" if names.unknown else "")
            + f'; name the columns, or the entries of a column "channel", like {measured[0]}'
        )
    notes = [re.sub("(set|remove) encoding", r"\1 --encoding", text) for text in notes]
    if names.unknown:
        notes.append(
            f"{path.name}: left out {len(names.unknown)} that no sensor of the scenario measures: "
            f"{names.listed()}"
        )
    samples["channel"] = pd.Categorical(samples["channel"], categories=measured)
    return Recorded(path.name, samples, midnight, is_ours, notes, {}, {})


class _Names:
    """Matches a file's names to the measured channels, whatever their case, spaces and unit."""

    def __init__(self, file: str, measured: Sequence[str]) -> None:
        self.file, self.measured, self.unknown = file, measured, list[str]()
        self._known = {_folded(name): name for name in measured} | {name: name for name in measured}

    def find(self, name: str) -> str | None:
        if found := self._known.get(name) or self._known.get(_folded(name)):
            return found
        parts = _UNIT.fullmatch(name.strip())
        if parts and (found := self._known.get(_folded(parts[1]))):
            unit = quantity_of(found).unit
            if _unit(parts[2]) != _unit(unit):
                raise InputError(
                    f'{self.file}: "{name}" is in {parts[2]}; convert it to {unit}, and say so'
                )
        return found

    def resolve(self, names: Iterable[str]) -> pd.Series:
        written = pd.Series(list(names), dtype=object)
        found = {name: self.find(name or "") for name in written.unique()}
        self.unknown += [str(name) for name, channel in found.items() if channel is None]
        return written.map(found)

    def listed(self) -> str:
        shown = ", ".join(f'"{name[:60]}"' for name in self.unknown[:3])
        hint = suggest(self.unknown[0], self.measured) if "/" in self.unknown[0] else ""
        nearest = f" (nearest: {hint.split(maxsplit=4)[-1][:-1]})" if hint.endswith("?") else ""
        return shown + (", ..." if len(self.unknown) > 3 else "") + nearest


def _folded(name: str) -> str:
    return "".join(name.split()).casefold()


def _unit(text: str) -> str:
    letters = re.sub(r"[^a-z/%]", "", text.casefold())
    return _SAME_UNIT.get(letters, letters)


def _read_ours(path: Path) -> pd.DataFrame | None:
    """A run's own table, which may be too large to read cell by cell, or a killed run's parts."""
    parts = sorted(path.glob("part-*.parquet")) if path.is_dir() else [path]
    with suppress(OSError, pa.ArrowException):
        if parts and pq.read_schema(parts[0]).equals(TABLES["measurements"]):
            samples = pa.concat_tables(pq.ParquetFile(part).read() for part in parts).to_pandas()
            if samples["time"].between(0, UNIX_S).all():
                return samples
    return None


def _read_any(table: Table, names: _Names, form: Form) -> tuple[pd.DataFrame, pd.Timestamp | None]:
    missing = [form.missing] if isinstance(form.missing, str) else form.missing
    wide = [column for column in table.columns if names.find(column)]
    times, midnight = _times(table, form)
    shared = {"time": times, "arrival": _arrivals(table, times, midnight, form)}
    if wide or not (channel := _channel_column(table, names)):
        settled = {*wide, *table.unnamed}
        others = [name for name in table.columns if name not in settled]
        numeric = [name for name in others if "/" in name or table.is_numeric(name)]
        names.resolve(name for name in numeric if not _is_time(name, form))
        blocks = [
            shared | {"channel": names.find(name), "value": read_values(table, name, missing)}
            for name in wide
        ]
    else:
        channels = names.resolve(table.text(channel))
        kept = np.flatnonzero(channels.notna())  # the others may hold anything, such as "OPEN"
        value, table = _value_column(table, channel, form), table.take(kept)
        block: dict[str, Any] = {name: column[kept] for name, column in shared.items()}
        block |= {"channel": channels.to_numpy()[kept], "value": read_values(table, value, missing)}
        if sigma := _named(table, "sigma", "σ", "std"):
            block["sigma"] = table.numbers(sigma, np.nan, missing=missing, gaps=True)
        block |= {key: _labels(table, key) for key in ("fault", "lost_by") if key in table}
        blocks = [block]
    frames = [pd.DataFrame(block).rename_axis("row").reset_index() for block in blocks]
    samples = pd.concat(frames) if frames else pd.DataFrame(columns=["row"])
    samples = samples.reindex(columns=["row", *COLUMNS]).astype(
        {"fault": object, "lost_by": object}
    )
    _refuse_clashes(table, samples.dropna(subset="value"))
    return samples[COLUMNS], midnight


def _named(table: Table, *names: str) -> str | None:
    return next((table.name(name) for name in names if name in table), None)


def _labels(table: Table, column: str) -> list[str | None]:
    blank = ("", "-", "na", "n/a", "nan", "null", "none", "0", "false")
    return [None if text.casefold() in blank else text for text in table.text(column)]


def _is_time(column: str, form: Form) -> bool:
    pattern = r"time|date|stamp|second|^(t|t_s|arrival|year|month|day|hour|minute)$"
    return column in _given(form) or bool(re.search(pattern, column, re.I))


def _given(form: Form) -> list[str]:
    return [form.time] if isinstance(form.time, str) else list(form.time or ())


def _channel_column(table: Table, names: _Names) -> str | None:
    holding = (name for name in table.distinct_names() if any(map(names.find, table.sample(name))))
    return _named(table, "channel") or next(holding, None)


def _value_column(table: Table, channel: str, form: Form) -> str:
    if value := _named(table, "value", "reading", "measurement"):
        return value
    numeric = [
        name
        for name in table.columns
        if name.casefold() not in COLUMNS and not _is_time(name, form) and table.is_numeric(name)
    ]
    if len(numeric) != 1 or re.search("qual|status|flag|unit|^(index|row|id)$", numeric[0], re.I):
        raise InputError(
            f'{table.path.name}: has channels in the column "{channel}", but no column "value"; '
            "give that name to the one with the readings"
        )
    return numeric[0]


def _times(table: Table, form: Form) -> tuple[Floats, pd.Timestamp | None]:
    """Seconds: from the run's start, or else from the first day's midnight, which is given too."""
    given = _given(form)
    table.require(given)
    stated = _named(table, "time_s", "time (s)", "time [s]", "t_s", "t (s)", "t [s]", "seconds")
    column = given[0] if given else stated or _named(table, "time", "t")
    counts = len(given) < 2 and column is not None and table.is_numeric(column)
    try:
        stamps = read_stamps(table, given or None, form.timezone, form.date_order)
    except InputError as error:
        # A column of numbers may be the hour beside a date, and then the date is at fault.
        if not counts or (
            not given and any(re.search("date|datum", c, re.I) for c in table.columns)
        ):
            dated = '; or name a column of seconds "time"' if "no column" in str(error) else ""
            raise InputError(f"{error}{dated}") from None
        stamps = None
    if column and counts:
        seconds = table.numbers(column)
        # A short file that starts late in a run can pass for a spreadsheet's day numbers.
        if stamps is None or (column == stated and seconds.max() < UNIX_S):
            if abs(seconds).max() > UNIX_S:
                row = int(abs(seconds).argmax())
                raise InputError(
                    f"{table.where(row, column)}: {seconds[row]:g} is neither a date nor seconds "
                    "from the start; correct it"
                )
            return seconds, None
    assert stamps is not None
    midnight = stamps.min().normalize()
    return (stamps - midnight).total_seconds().to_numpy(), midnight


def _arrivals(table: Table, times: Floats, midnight: pd.Timestamp | None, form: Form) -> Floats:
    """NaN for a sample that was lost. Without the column, each arrives at once."""
    if "arrival" not in table:
        return times
    arrived = np.flatnonzero([text is not None for text in _labels(table, "arrival")])
    if midnight is None:
        return table.numbers("arrival", np.nan, gaps=True)
    arrivals = np.full(len(table), np.nan)
    if len(arrived):
        stamps = read_stamps(table.take(arrived), "arrival", form.timezone, form.date_order)
        if (stamps.tz is None) != (midnight.tz is None):
            raise InputError(
                f"{table.path.name}: only one of time and arrival has UTC offsets; set timezone"
            )
        arrivals[arrived] = (stamps - midnight).total_seconds()
    return arrivals


def _refuse_clashes(table: Table, samples: pd.DataFrame) -> None:
    distinct = samples.drop_duplicates(["time", "channel", "value"])
    clashes = distinct[distinct.duplicated(["time", "channel"], keep=False)]
    if len(clashes):
        _, pair = next(iter(clashes.groupby(["time", "channel"])))
        first, second = (pair.iloc[n] for n in (0, 1))
        raise InputError(
            f"{table.where(first['row'])} and {table.where(second['row']).split(': ')[-1]}: give "
            f"{first['channel']} two values at one time, {first['value']:.12g} and "
            f"{second['value']:.12g}; keep one, or set timezone if the clocks went back"
        )
