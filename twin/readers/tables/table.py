"""Tables in text, Excel and Parquet files, as people and spreadsheets save them."""

import math
import re
from collections import Counter
from collections.abc import Iterable, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from itertools import chain, zip_longest
from pathlib import Path

import numpy as np

from twin.arrays import Floats
from twin.errors import InputError, suggest
from twin.readers.files import looks_garbled
from twin.readers.notes import note
from twin.readers.tables.cells import UNCALCULATED, Cell, Grid, as_text, fold, read_grids
from twin.readers.tables.layout import choose_sheet, fit_header, locate
from twin.readers.tables.numbers import (
    FORMULA_ERRORS,
    NOT_AVAILABLE,
    decimal_votes,
    is_ambiguous,
    is_missing,
    is_number,
    parse_number,
)

_PROBLEMS_SHOWN = 5
_NO_RESULT = (
    "is a formula whose result is not stored; open the workbook in a spreadsheet, recalculate "
    "and save it, or enter the value"
)


@dataclass(frozen=True)
class Table:
    """Named columns of cells. Rows count from 0; names match whatever their case and spacing."""

    path: Path
    columns: tuple[str, ...]
    unnamed: frozenset[str]  # those without a header, which are called "column 1" and so on
    _cells: Sequence[Sequence[Cell]]  # by column
    _lines: Sequence[int]
    _grid: Grid  # how the file was read; without its rows
    _decimal: str | None

    def __len__(self) -> int:
        return len(self._lines)

    def __repr__(self) -> str:
        return f"<Table {self.path.name}: {len(self)} rows of {', '.join(self.columns)}>"

    def __contains__(self, column: str) -> bool:
        return fold(column) in self._places

    def name(self, column: str) -> str:
        """A column's name as the file spells it."""
        return self.columns[self._place(column)]

    def distinct_names(self) -> list[str]:
        """The columns whose name no other has."""
        return [name for name, count in Counter(self.columns).items() if count == 1]

    @property
    def place(self) -> str:
        """What comes before a line's number in a message."""
        sheet = f"sheet {self._grid.sheet}, " if self._grid.sheet else ""
        return f"{self.path.name}: {sheet}{'line' if self._grid.separator else 'row'}"

    def where(self, row: int, column: str | None = None) -> str:
        """The start of a message, such as "pipes.csv: line 7, column length_m"."""
        place = f"{self.place} {self._lines[row]}"
        if column is None:
            return place
        name = self.name(column) if column in self else column
        return f"{place}, {name}" if name in self.unnamed else f"{place}, column {name}"

    def take(self, rows: Iterable[int]) -> "Table":
        """These rows only, each with its own line number."""
        kept = list(rows)
        cells = [[column[row] for row in kept] for column in self._cells]
        return replace(self, _cells=cells, _lines=[self._lines[row] for row in kept])

    def text(self, column: str) -> list[str]:
        """A column's trimmed cells. Ids that a program has written as 1.0, 2.0 read "1", "2"."""
        texts = [as_text(cell) for cell in self._calculated(column)]
        if self._grid.guessed_encoding:
            for row, text in enumerate(texts):
                if not text.isascii() and looks_garbled(text):
                    raise InputError(
                        f'{self.where(row, column)}: "{text[:40]}" is neither UTF-8 nor Western '
                        'text; save the file as UTF-8, or set encoding, such as "cp1251" or "gbk"'
                    )
        if all(re.fullmatch(r"(-?\d+[.,]0)?", text) for text in texts):
            return [text[:-2] for text in texts]
        return texts

    def row(self, row: int) -> list[str]:
        return [as_text(column[row]) for column in self._cells]

    def sample(self, column: str) -> list[str]:
        """Up to a hundred entries from all over a column, without the missing ones."""
        cells = self._cells[self._place(column)]
        spread = [cell for cell in cells[:: len(cells) // 100 + 1] if not is_missing(cell)]
        return [as_text(cell) for cell in spread]

    def is_numeric(self, column: str, missing: Sequence[str | float] = ()) -> bool:
        """Whether most entries are numbers. A typing error does not make a column text."""
        marks = {fold(mark) for mark in missing}
        cells = dict.fromkeys(self._cells[self._place(column)])
        filled = [cell for cell in cells if not is_missing(cell)][:1000]
        numeric = [is_number(cell) for cell in filled if fold(cell) not in marks]
        return any(numeric) and 2 * sum(numeric) >= len(numeric)

    def numbers(
        self,
        column: str,
        default: float | None = None,
        *,
        missing: Sequence[str | float] = (),
        gaps: bool = False,
    ) -> Floats:
        """A column's numbers.

        ``default`` stands in for an absent column, an empty cell, a usual missing-value mark and
        the marks in ``missing``. Without a default, each of those is an error. So is a failed
        formula, unless the column is a series that may have ``gaps``.
        """
        if default is not None and column not in self:
            return np.full(len(self), default, dtype=float)
        cells = self._calculated(column)
        marks = {fold(mark) for mark in missing}
        distinct = dict.fromkeys(cells)
        blank = {cell for cell in distinct if is_missing(cell) or (marks and fold(cell) in marks)}
        if default is not None:
            self._tell_errors(column, {cell for cell in blank if fold(cell) not in marks}, gaps)
        filled = [cell for cell in distinct if cell not in blank]
        decimal = self._decimal or self._decimal_mark(column, filled)
        marked = {parse_number(mark, ".") for mark in missing} - {None}
        values: dict[Cell, float | None] = dict.fromkeys(blank, default)
        for cell in filled:
            number = parse_number(cell, decimal)
            values[cell] = default if number in marked else number
        if None in values.values():
            bad = [row for row, cell in enumerate(cells) if values[cell] is None]
            problems = [
                f"{self.where(row, column)}: {_complaint(cells[row], decimal, default)}"
                for row in bad[:_PROBLEMS_SHOWN]
            ]
            if more := len(bad) - len(problems):
                problems[-1] += f" (and {more} more in this column)"
            raise InputError(*problems)
        return np.array([values[cell] for cell in cells], dtype=float)

    def number(self, row: int, column: str, text: str) -> float:
        """The number that is ``text`` in this cell, with the table's decimal mark."""
        cell = self._cells[self._place(column)][row]
        cell = text if isinstance(cell, str) else cell
        alone = replace(self.take([row]), columns=(self.name(column),), _cells=[[cell]])
        vars(alone)["_votes"] = self._votes
        return float(alone.numbers(column)[0])

    def require(self, columns: Iterable[str]) -> None:
        """Refuse the table, naming each of these columns that it lacks."""
        if absent := [column for column in columns if column not in self]:
            raise InputError(*map(self._no_such_column, absent))

    def _calculated(self, column: str) -> Sequence[Cell]:
        cells = self._cells[self._place(column)]
        if UNCALCULATED in cells:
            raise InputError(f"{self.where(cells.index(UNCALCULATED), column)}: {_NO_RESULT}")
        return cells

    def _tell_errors(self, column: str, blank: set[Cell], gaps: bool) -> None:
        """A spreadsheet's error stands where the user meant a number."""
        cells = self._cells[self._place(column)]
        for kind in FORMULA_ERRORS, NOT_AVAILABLE:
            if errors := {cell for cell in blank if fold(cell) in kind}:
                rows = [row for row, cell in enumerate(cells) if cell in errors]
                found = f'{self.where(rows[0], column)}: "{cells[rows[0]]}" is a spreadsheet error'
                if kind is FORMULA_ERRORS and not gaps:
                    raise InputError(f"{found}; correct it, or empty the cell")
                note(f"{found}, and was read as empty ({len(rows)} in this column)")

    @cached_property
    def _places(self) -> dict[str, list[int]]:
        places: dict[str, list[int]] = {}
        for place, name in enumerate(self.columns):
            places.setdefault(fold(name), []).append(place)
        return places

    def _place(self, column: str) -> int:
        self.require([column])
        places = self._places[fold(column)]
        if len(places) > 1:
            places = [place for place in places if self.columns[place] == column] or places
        if len(places) > 1:
            raise InputError(
                f"{self.path.name}: columns {places[0] + 1} and {places[1] + 1} are both named "
                f'"{column}"; rename one'
            )
        return places[0]

    def _no_such_column(self, column: str) -> str:
        longer = [name for name in self.columns if fold(column) in fold(name)]
        hint = suggest(column, self.columns)
        if longer and len(column) > 2:
            hint = f'; did you mean "{min(longer, key=len)}"?'
        if self._grid.guessed_encoding and not all(name.isascii() for name in self.columns):
            hint += f" (read as {self._grid.guessed_encoding}; set encoding if names look wrong)"
        return f'{self.path.name}: no column "{column}"{hint}'

    def _decimal_mark(self, column: str, filled: Sequence[Cell]) -> str:
        """The mark that the column's own numbers show, or else those of the other columns."""
        if votes := decimal_votes(filled):
            return votes.most_common(1)[0][0]
        doubtful = next((as_text(cell) for cell in filled if is_ambiguous(cell)), None)
        if doubtful is None:
            return "."
        if len(self._votes) == 1:
            return next(iter(self._votes))
        if "." in doubtful and self._grid.separator in (",", " ") and not self._votes:
            return "."  # those who group thousands with points separate cells with semicolons
        raise InputError(
            f'{self.where(self.text(column).index(doubtful), column)}: "{doubtful}" may be '
            f"{parse_number(doubtful, '.'):g} or {parse_number(doubtful, ','):g}; "
            'set decimal = "." for the first or decimal = "," for the second'
        )

    @cached_property
    def _votes(self) -> Counter[str]:
        return decimal_votes(chain.from_iterable(column[:5000] for column in self._cells))


def _complaint(cell: Cell, decimal: str, default: float | None) -> str:
    if cell == "":
        return "is empty; enter a number"
    shown = as_text(cell)[:40]
    if is_number(cell) and parse_number(cell, decimal) is None:
        return (
            f'"{shown}" is not a number with the decimal mark "{decimal}"; '
            "use one mark throughout, or set decimal"
        )
    if default is not None and math.isnan(default):
        return f'"{shown}" is not a number; correct it, or empty the cell if it has no value'
    return f'"{shown}" is not a number; enter a plain number, without a unit'


def read_table(
    path: Path,
    required: Sequence[str] = (),
    *,
    sheet: str | None = None,
    encoding: str | None = None,
    decimal: str | None = None,
) -> Table:
    """The table in a file, without its titles, units row, comments, totals and notes.

    ``required`` names the columns it must have. They also pick the header and the sheet.
    """
    if decimal not in (None, ".", ","):
        raise InputError(f'{path.name}: decimal is "{decimal}"; set it to "." or ","')
    grid = choose_sheet(path, read_grids(path, required, sheet, encoding), required)
    header, body = (grid.header, range(len(grid.rows))) if grid.header else locate(grid, required)
    for text in grid.notes:
        note(text)
    if UNCALCULATED in header:
        raise InputError(
            f"{path.name}: the name of column {header.index(UNCALCULATED) + 1} {_NO_RESULT}"
        )
    rows, lines = [grid.rows[index] for index in body], [grid.lines[index] for index in body]
    if grid.separator and header:
        header = fit_header(path, header, rows, lines, grid.separator)

    by_column = list(zip_longest(*rows, fillvalue=""))
    names, unnamed, cells = [], set(), []
    for place in range(max(len(header), len(by_column))):
        name = " ".join(header[place].split()) if place < len(header) else ""
        column = by_column[place] if place < len(by_column) else ("",) * len(rows)
        if not name or re.fullmatch(r"Unnamed: \d+", name):
            if all(cell == "" for cell in column):
                continue
            name = f"column {place + 1}"
            unnamed.add(name)
        names.append(name)
        cells.append(column)
    how = replace(grid, rows=(), lines=())
    table = Table(path, tuple(names), frozenset(unnamed), cells, lines, how, decimal)
    table.require(required)
    return table
