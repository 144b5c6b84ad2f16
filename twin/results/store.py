"""The files of a results folder.

While a run goes on, each table is a folder of small Parquet files, which opens like one file even
if the run is killed. At the end they are joined.
"""

import json
import shutil
from collections.abc import Iterator, Mapping, Sequence
from pathlib import Path
from typing import Any

import numpy as np
import pyarrow as pa
import pyarrow.parquet as pq

from twin.errors import InputError

FORMAT = 1
FLUSH_ROWS = 200_000

_TIME, _NUMBER, _TEXT = ("time", pa.float64()), pa.float64(), pa.string()
TABLES = {
    "truth": pa.schema([_TIME, ("channel", _TEXT), ("value", _NUMBER)]),
    "measurements": pa.schema(
        [
            _TIME,
            ("arrival", _NUMBER),
            ("channel", _TEXT),
            ("value", _NUMBER),
            ("sigma", _NUMBER),
            ("fault", _TEXT),
            ("lost_by", _TEXT),
        ]
    ),
    "estimates": pa.schema(
        [
            _TIME,
            ("estimator", _TEXT),
            ("channel", _TEXT),
            ("value", _NUMBER),
            ("std", _NUMBER),
            ("predicted", _NUMBER),
        ]
    ),
    "innovations": pa.schema(
        [
            _TIME,
            ("estimator", _TEXT),
            ("channel", _TEXT),
            ("value", _NUMBER),
            ("std", _NUMBER),
            ("flagged", pa.bool_()),
        ]
    ),
    "steps": pa.schema(
        [
            _TIME,
            ("estimator", _TEXT),
            ("network", _TEXT),
            ("samples", pa.int64()),
            ("nis", _NUMBER),
            ("tracking_error", _NUMBER),
        ]
    ),
}
FILES = (
    *(f"{name}.parquet" for name in TABLES),
    "metrics.json",
    "scores.csv",
    "scores.tex",
    "report.html",
    "run.json",
)


class TableWriter:
    """Takes blocks of rows. A column is a sequence, or one value for the whole block."""

    def __init__(self, folder: Path, name: str) -> None:
        self.path, self.schema = folder / f"{name}.parquet", TABLES[name]
        self.path.mkdir()
        self._blocks: list[tuple[int, Mapping[str, Any]]] = []
        self._rows = self._parts = 0
        self._write(self.schema.empty_table())

    def add(self, rows: int, **columns: Any) -> None:
        self._blocks.append((rows, columns))
        self._rows += rows
        if self._rows >= FLUSH_ROWS:
            self.flush()

    def flush(self) -> None:
        if self._rows:
            columns = [self._column(field) for field in self.schema]
            self._write(pa.table(columns, schema=self.schema))
        self._blocks, self._rows = [], 0

    def _column(self, field: pa.Field) -> pa.Array:
        cells = [(rows, columns[field.name]) for rows, columns in self._blocks]
        if not any(isinstance(cell, list | tuple | np.ndarray) for _, cell in cells):
            values = pa.array([cell for _, cell in cells], field.type, from_pandas=True)
            return values.take(np.repeat(np.arange(len(cells)), [rows for rows, _ in cells]))
        if field.type == _NUMBER:  # NumPy's cost for a call is a fraction of Arrow's
            numbers, start = np.empty(self._rows), 0
            for rows, cell in cells:
                numbers[start : start + rows] = cell  # None becomes NaN, and then null
                start += rows
            return pa.array(numbers, from_pandas=True)
        converted: dict[int, pa.Array] = {}  # the same channel names come again and again
        for _, cell in cells:
            if isinstance(cell, list | tuple | np.ndarray) and id(cell) not in converted:
                converted[id(cell)] = pa.array(cell, field.type, from_pandas=True)
        return pa.concat_arrays(
            [
                converted[id(cell)]
                if id(cell) in converted
                else pa.repeat(pa.scalar(cell, field.type), rows)
                for rows, cell in cells
            ]
        )

    def _write(self, table: pa.Table) -> None:
        draft = self.path / ".draft"  # Parquet readers skip hidden files
        pq.write_table(table, draft, **_layout(self.schema))
        draft.replace(self.path / f"part-{self._parts:06}.parquet")
        self._parts += 1

    def close(self) -> None:
        self.flush()
        joined, parts = self.path.with_suffix(".joining"), self.path.with_suffix(".parts")
        with pq.ParquetWriter(joined, self.schema, **_layout(self.schema)) as writer:
            # Equal row groups, so that the file does not depend on when the parts were flushed.
            pending = self.schema.empty_table()
            for part in sorted(self.path.glob("part-*.parquet")):
                pending = pa.concat_tables([pending, pq.ParquetFile(part).read(use_threads=False)])
                while pending.num_rows >= FLUSH_ROWS:
                    writer.write_table(pending.slice(0, FLUSH_ROWS).combine_chunks())
                    pending = pending.slice(FLUSH_ROWS)
            if pending.num_rows:
                writer.write_table(pending.combine_chunks())
        self.path.rename(parts)
        joined.rename(self.path)
        shutil.rmtree(parts)


def _layout(schema: pa.Schema) -> dict[str, Any]:
    """Rows lie in the order of time, so only its range lets a reader skip any of them."""
    repetitive = [f.name for f in schema if f.type == _TEXT or f.name in ("time", "arrival")]
    return {"use_dictionary": repetitive, "write_statistics": ["time"]}


def batches(folder: Path, name: str, columns: Sequence[str] | None = None) -> Iterator[pa.Table]:
    """A table piece by piece, in the order written, with its texts as dictionaries."""
    path = folder / f"{name}.parquet"
    texts = [field.name for field in TABLES[name] if field.type == _TEXT]
    for part in sorted(path.glob("part-*.parquet")) if path.is_dir() else [path]:
        try:
            with pq.ParquetFile(part, read_dictionary=texts) as file:
                for group in range(file.num_row_groups):
                    yield file.read_row_group(group, columns=columns, use_threads=False)
        except (OSError, pa.ArrowException, KeyError) as error:
            raise InputError(f"{part}: cannot be read: {error}") from None


def write_json(path: Path, content: Mapping[str, Any]) -> None:
    draft = path.with_name(f".{path.name}")
    draft.write_text(
        json.dumps(content, indent=1, ensure_ascii=False, allow_nan=False) + "\n", encoding="utf-8"
    )
    draft.replace(path)


def read_run(folder: Path) -> dict[str, Any]:
    path = folder / "run.json"
    try:
        run = json.loads(path.read_text(encoding="utf-8-sig"))
        version = int(run["format"])
    except OSError:
        raise InputError(f"{folder}: is not a results folder, as it has no run.json") from None
    except (ValueError, KeyError, TypeError):
        raise InputError(f"{path}: is damaged, or was not written by twin") from None
    if version > FORMAT:
        raise InputError(
            f"{path}: has format {version}, and this twin reads up to {FORMAT}; upgrade it"
        )
    return dict(run)


def claim_folder(out: Path | None, name: str, overwrite: bool) -> Path:
    """A folder to write into. Without ``out`` it is a new one under ``runs/``."""
    try:
        if out is None:
            return _new_folder(Path("runs"), name)
        if (out / "sweep.json").exists():
            raise InputError(f"{out}: holds an earlier sweep; choose another folder")
        earlier = [out / file for file in FILES if (out / file).exists()]
        if earlier and not overwrite:
            raise InputError(
                f"{out}: holds an earlier run ({earlier[0].name}); choose another folder, or pass "
                "--overwrite"
            )
        out.mkdir(parents=True, exist_ok=True)
        for path in earlier:
            shutil.rmtree(path) if path.is_dir() else path.unlink()
        (out / "run.json").touch(exist_ok=False)  # fails if another run has just taken it
        return out
    except OSError as error:
        raise InputError(f"{error.filename}: cannot write results here: {error.strerror}") from None


def _new_folder(parent: Path, name: str) -> Path:
    parent.mkdir(exist_ok=True)
    number = 1
    while True:
        folder = parent / (name if number == 1 else f"{name}-{number}")
        try:
            folder.mkdir()
            return folder
        except FileExistsError:
            number += 1
