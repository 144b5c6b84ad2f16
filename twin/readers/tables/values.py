"""Which rows and columns of a time-series table are values, and what they are."""

import re
from collections.abc import Sequence

import numpy as np

from twin.arrays import Floats
from twin.errors import InputError
from twin.readers.tables.layout import is_summary
from twin.readers.tables.numbers import is_number
from twin.readers.tables.table import Table
from twin.readers.tables.time_columns import StampText

_COUNTER_NAME = re.compile(r"index|level_0|row|id|#|no\.?|nr\.?", re.I)
_LOW_SENTINELS = (-999, -999.9, -999.99, -9999, -9999.9, -9999.99, -99999, -999999, -32768)
_HIGH_SENTINELS = (9999, 9999.9, 9999.99, 99999, 999999, 32767, 65535)
SENTINELS = (*_LOW_SENTINELS, *_HIGH_SENTINELS, -32767, -(2**31), 2**31 - 1, 2**32 - 1)


def without_notes(text: StampText) -> StampText:
    """Drop notes and totals. Any other row with numbers but no date stays, to be reported."""
    undated = [row for row, date in enumerate(text.dates) if date is None]
    if len(undated) in (0, len(text.dates)):
        return text
    last = max(row for row, date in enumerate(text.dates) if date is not None)
    times = [text.table.columns.index(column) for column in text.columns]
    notes = set()
    for row in undated:
        cells = text.table.row(row)
        label = cells[times[0]]
        numbers = any(is_number(cell) for place, cell in enumerate(cells) if place not in times)
        worded = re.search(r"[^\W\d]{3}", label) and not re.search(r"\d[-/.:]\d", label)
        bare_sum = not label and row == last + 1 == len(text.dates) - 1
        if not numbers or is_summary(label) or (row > last and worded) or bare_sum:
            notes.add(row)
    return text.take([row for row in range(len(text.dates)) if row not in notes])


def choose_columns(
    text: StampText, column: str | Sequence[str] | None, missing: Sequence[str | float]
) -> list[str]:
    table, file = text.table, text.table.path.name
    others = [name for name in table.columns if name not in text.columns]
    if sum(bool(re.fullmatch(r"\d\d?:\d\d[-:\d ]*", name)) for name in others) >= 12:
        raise InputError(
            f"{file}: has a row for each day and a column for each time of day; "
            "rearrange it to one row for each stamp"
        )
    if column and column != "*":
        names = [column] if isinstance(column, str) else column
        return list(dict.fromkeys(map(table.name, names)))
    numeric = [name for name in others if table.is_numeric(name, missing)]
    numeric = [name for name in numeric if not _counts_rows(table, name)] or numeric
    if not numeric:
        raise InputError(
            f"{file}: has no column of numbers beside its time; "
            f"set column to the one that should be, out of {', '.join(table.columns[:15])}"
        )
    if len(numeric) > 1 and column != "*":
        choices = ", ".join(f'"{name}"' for name in numeric[:15])
        raise InputError(
            f"{file}: several columns hold numbers; set column to one of {choices}"
            f'{", ..." if len(numeric) > 15 else ""}, or to "*" for one column per load'
        )
    return numeric


def _counts_rows(table: Table, column: str) -> bool:
    if column not in table.unnamed and not _COUNTER_NAME.fullmatch(column):
        return False
    texts = table.text(column)
    if not all(text.isdecimal() and len(text) < 15 for text in texts):
        return False
    has_header = len(table.unnamed) < len(table.columns)
    return has_header or bool((np.diff(list(map(int, texts))) == 1).all())


def read_values(table: Table, column: str, missing: Sequence[str | float]) -> Floats:
    """NaN where missing. A logger's -9999 would pass for a load, so it has to be declared."""
    values = table.numbers(column, np.nan, missing=missing, gaps=True)
    suspect = np.isin(values, _LOW_SENTINELS + _HIGH_SENTINELS)
    rest = values[~suspect & ~np.isnan(values)]
    if not suspect.any() or not len(rest):
        return values
    size = np.abs(rest).max()
    odd = suspect & ((np.abs(values) > 5 * size) | ((values < 0) & (rest.min() >= 0)))
    if odd.any():
        row = int(np.argmax(odd))
        raise InputError(
            f"{table.where(row, column)}: {values[row]:g} lies far from the other values and "
            f"looks like a missing-value mark; set missing = [{values[row]:g}], or correct it"
        )
    return values
