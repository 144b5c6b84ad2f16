"""``held_out.parquet``: each held-out reading, beside each estimator's estimate of it."""

from collections.abc import Iterable, Iterator
from pathlib import Path
from typing import Self

import pandas as pd
import pyarrow as pa
import pyarrow.parquet as pq

from twin.errors import InputError
from twin.results.store.writer import GROUP_ROWS

FILE = "held_out.parquet"
TEXTS = ("group", "estimator", "channel")
SCHEMA = pa.schema(
    [
        ("time", pa.float64()),
        *((name, pa.string()) for name in TEXTS),
        *((name, pa.float64()) for name in ("reading", "sigma", "estimate", "std")),
    ]
)


class HeldOutWriter:
    """The file appears when the writer is left, however that happens."""

    def __init__(self, folder: Path) -> None:
        self._path, self._draft = folder / FILE, folder / f".{FILE}"
        self._writer = pq.ParquetWriter(self._draft, SCHEMA)

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        self._writer.close()
        self._draft.replace(self._path)

    def add(self, group: str, pieces: Iterable[pd.DataFrame]) -> None:
        for piece in pieces:
            table = pa.Table.from_pandas(piece.assign(group=group), SCHEMA, preserve_index=False)
            self._writer.write_table(table, GROUP_ROWS)


def read_held_out(folder: Path) -> Iterator[pd.DataFrame]:
    """The table piece by piece."""
    try:
        with pq.ParquetFile(folder / FILE) as file:
            for batch in file.iter_batches(GROUP_ROWS, use_threads=False):
                yield batch.to_pandas()
    except (OSError, pa.ArrowException) as error:
        raise InputError(f"{folder / FILE}: cannot be read: {error}") from None
