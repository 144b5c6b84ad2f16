"""The cells of a text, Excel or Parquet file, before anything is known about its header."""

import datetime as dt
import math
import re
import warnings
import zipfile
from collections.abc import Sequence
from dataclasses import dataclass
from decimal import Decimal
from pathlib import Path
from typing import Any

from twin.errors import InputError, suggest
from twin.readers.files import MAX_BYTES, check_size, decode, read_bytes
from twin.readers.tables import sheet_marks
from twin.readers.tables.delimited import split_rows

MAX_CELLS = 30_000_000
MAX_SHEET_ROWS = 1_048_576  # Excel's own
# Stands for a formula without a stored result, which is an error only in a column that is used.
UNCALCULATED = "=formula"

# A number that the file stores as one stays one, so that no decimal mark is guessed for it.
Cell = str | float

_OTHER_FORMATS = {
    b"\xd0\xcf\x11\xe0": "an old (.xls) or password-protected workbook; save it as plain .xlsx",
    b"\x1f\x8b": "a gzip archive; unpack it first",
    b"%PDF-": "a PDF document; export the table as CSV",
}


@dataclass(frozen=True)
class Grid:
    """The rows that are not blank, with trimmed text. An empty cell is ""."""

    rows: Sequence[Sequence[Cell]]
    lines: Sequence[int]  # each row's number in the file, from 1
    separator: str | None = None  # text files only
    sheet: str | None = None  # workbooks only
    header: Sequence[str] | None = None  # Parquet only: its names are not a row
    guessed_encoding: str | None = None
    notes: Sequence[str] = ()  # for the user, if this sheet is the one that is read


def as_text(cell: Cell) -> str:
    return cell if isinstance(cell, str) else repr(cell).removesuffix(".0")


def fold(name: Cell) -> str:
    """The form in which names are compared."""
    return " ".join(as_text(name).replace("_", " ").split()).casefold()


def read_grids(
    path: Path, names: Sequence[str], sheet: str | None, encoding: str | None
) -> list[Grid]:
    """One grid, or one for each sheet. The content decides the format, as extensions often lie."""
    data = read_bytes(path)
    _refuse_other_formats(data, path.name)
    if data.startswith(b"PK\x03\x04"):
        return _read_workbook(path, sheet)
    if sheet is not None:
        raise InputError(f"{path.name}: is not an Excel workbook; remove sheet")
    if data.startswith(b"PAR1"):
        return [_read_parquet(path, encoding)]
    return [text_grid(data, path.name, names, encoding)]


def text_grid(data: bytes, file: str, names: Sequence[str], encoding: str | None) -> Grid:
    _refuse_other_formats(data, file)
    text, guessed = decode(data, file, names, encoding)
    check_size(file, max(map(text.count, ",;\t|\r\n")), MAX_CELLS, "cells")
    rows, lines, separator = split_rows(text, file)
    return Grid(rows, lines, separator=separator, guessed_encoding=guessed)


def _refuse_other_formats(data: bytes, file: str) -> None:
    for signature, what in _OTHER_FORMATS.items():
        if data.startswith(signature):
            raise InputError(f"{file}: is {what}")


def _read_workbook(path: Path, sheet: str | None) -> list[Grid]:
    import openpyxl

    try:
        with zipfile.ZipFile(path) as archive:
            if "xl/workbook.xml" not in archive.namelist():
                raise InputError(
                    f"{path.name}: is an archive, not an .xlsx workbook; "
                    "unpack it, or save it as .xlsx or CSV"
                )
            unpacked = sum(part.file_size for part in archive.infolist())
            check_size(path.name, unpacked, 2 * MAX_BYTES, "bytes when unpacked")
            settings = archive.read("xl/workbook.xml")
        with path.open("rb") as file, warnings.catch_warnings():
            warnings.simplefilter("ignore")  # about styles and extensions, which do not matter
            pages = openpyxl.load_workbook(file, read_only=True, data_only=True).worksheets
            if sheet is None:
                chosen = [page for page in pages if page.sheet_state == "visible"]
            elif not (chosen := [page for page in pages if fold(page.title) == fold(sheet)]):
                titles = [page.title for page in pages]
                raise InputError(f'{path.name}: no sheet "{sheet}"{suggest(sheet, titles)}')
            grids, cells = [], 0
            for page in chosen:
                grids.append(_read_sheet(page, path.name, settings, cells))
                cells += sum(map(len, grids[-1].rows))
            return grids
    except (InputError, MemoryError):
        raise
    except Exception as error:  # a damaged workbook fails in zip, XML or openpyxl, in many ways
        raise InputError(f"{path.name}: damaged workbook ({error}); save it again") from error


def _read_sheet(page: Any, file: str, settings: bytes, cells: int) -> Grid:
    """``settings`` is the workbook's own XML, and ``cells`` counts those of earlier sheets."""
    with page._get_source() as source:
        marks = sheet_marks.read_marks(source.read(), sheet_marks.awaits_calculation(settings))
    notes = []
    if marks.has_formulas and sheet_marks.is_calculated_by_hand(settings):
        notes.append(
            f"{file}: is set to manual calculation, so the stored results of its formulas may be "
            "out of date; recalculate it before saving"
        )
    page.reset_dimensions()  # some exporters state too few rows
    rows: dict[int, list[Cell]] = {}
    for line, values in enumerate(page.iter_rows(values_only=True), start=1):
        cells += len(values)
        check_size(file, cells, MAX_CELLS, "cells")
        check_size(file, line, MAX_SHEET_ROWS, "rows")
        row = [_excel_cell(value) for value in values]
        for column in marks.uncalculated.get(line, ()):
            row[column - 1] = UNCALCULATED
        if any(cell != "" for cell in row):
            rows[line] = row
    if filled := _fill_merged(rows, marks.merged):
        notes.append(
            f"{file}: sheet {page.title}, row {min(filled)}: a cell that is merged over several "
            f"rows counts for each of them ({len(filled)} filled in)"
        )
    return Grid(list(rows.values()), list(rows), sheet=page.title, notes=notes)


def _fill_merged(
    rows: dict[int, list[Cell]], merged: Sequence[tuple[sheet_marks.Position, int]]
) -> list[int]:
    """Only a block's first cell is stored. Rows without numbers, as in a header, are left alone."""
    filled, end = [], max(rows, default=0)
    for (first, column), last in merged:
        if len(top := rows.get(first, [])) < column or top[column - 1] == "":
            continue
        for line in range(first + 1, min(last, end) + 1):
            row = rows.get(line, [])
            if any(not isinstance(cell, str) for cell in (*row, top[column - 1])) and row:
                row += [""] * (column - len(row))
                row[column - 1] = top[column - 1]
                filled.append(line)
    return filled


def _excel_cell(value: object) -> Cell:
    if isinstance(value, dt.datetime) and value.date() == dt.date(1900, 1, 1):
        value = value - dt.datetime(1899, 12, 31)  # a time of day from 24:00 on
    if isinstance(value, dt.datetime):
        # Excel keeps times as fractions of a day, and filling down drifts by milliseconds.
        nearest = (value + dt.timedelta(seconds=0.5)).replace(microsecond=0)
        if abs(value - nearest) < dt.timedelta(milliseconds=10):
            value = nearest
    return as_cell(value)


def as_cell(value: object) -> Cell:
    if value is None:
        return ""
    if isinstance(value, bool):
        return str(value).lower()
    if isinstance(value, int):
        return value
    if isinstance(value, float | Decimal):
        return "" if math.isnan(value) else float(value)
    if isinstance(value, dt.timedelta):
        minutes, seconds = divmod(round(value.total_seconds()), 60)
        return f"{minutes // 60:02}:{minutes % 60:02}:{seconds:02}"
    return str(value).strip()


def _read_parquet(path: Path, encoding: str | None) -> Grid:
    import pyarrow as pa
    import pyarrow.parquet as pq

    try:
        with path.open("rb") as source:
            file = pq.ParquetFile(source)
            check_size(
                path.name, file.metadata.num_rows * file.metadata.num_columns, MAX_CELLS, "cells"
            )
            table = file.read()
        columns = []
        for column in table.columns:
            if pa.types.is_timestamp(column.type):
                column = column.cast(pa.string())  # far faster than through datetime objects
            values = column.to_pylist()
            if any(isinstance(value, bytes) for value in values):
                values = _decoded(values, path.name, encoding)
            columns.append([as_cell(value) for value in values])
    except (pa.ArrowException, OSError, ValueError, OverflowError) as error:
        raise InputError(f"{path.name}: damaged Parquet file ({error}); write it again") from error
    header = ["" if name.startswith("__index_level_") else name for name in table.column_names]
    return Grid(list(zip(*columns, strict=True)), range(1, table.num_rows + 1), header=header)


def _decoded(values: Sequence[bytes | None], file: str, encoding: str | None) -> list[str]:
    """Parquet's binary columns, in which older programs store text. All cells share a code page."""
    lines = (re.sub(rb"[\x00-\x1f]", b" ", value or b"") for value in values)
    return decode(b"\n".join(lines), file, encoding=encoding)[0].split("\n")
