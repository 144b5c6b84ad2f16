"""Keeps a recording on disk, so that memory does not grow with its length."""

import tempfile
from collections.abc import Iterator, Mapping, Sequence
from contextlib import contextmanager
from pathlib import Path
from typing import IO, Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from twin.arrays import Floats
from twin.errors import InputError

Arrays = dict[str, NDArray[Any]]  # of one length

IN_MEMORY_BYTES = 16_000_000  # a shorter recording never touches the disk
MOST_ROWS = 500_000  # that are worked on at a time
# A file that lists one tag after the other has a run for every few tags, and each stretch of time
# reads at least a block of each. So blocks are short.
BLOCK_ROWS = 4096


class _Stored(NamedTuple):
    offset: int
    dtype: np.dtype[Any]
    shape: tuple[int, ...]
    is_constant: bool  # then only its first row is stored


Receipt = dict[str, _Stored]


class Spill:
    def __init__(self, file: IO[bytes], folder: Path) -> None:
        self._file, self._folder, self._end = file, folder, 0

    def put(self, arrays: Mapping[str, NDArray[Any]]) -> Receipt:
        receipt = {}
        try:
            self._file.seek(self._end)
            for name, array in arrays.items():
                bits = array.view(f"u{array.itemsize}")  # so that NaN equals itself
                is_constant = bool((bits[-1] == bits[0]).all() and (bits == bits[0]).all())
                receipt[name] = _Stored(self._end, array.dtype, array.shape, is_constant)
                self._end += self._file.write((array[:1] if is_constant else array).tobytes())
            self._file.flush()
        except OSError as error:
            raise InputError(
                f"{self._folder}: cannot keep the recording here while it is sorted: "
                f"{error.strerror}; choose another disk with --out"
            ) from None
        return receipt

    def get(self, receipt: Receipt, rows: slice = slice(None)) -> Arrays:
        """The arrays cannot be written to."""
        arrays = {}
        for name, (offset, dtype, shape, is_constant) in receipt.items():
            first, last, _ = rows.indices(shape[0])
            row_bytes = dtype.itemsize * int(np.prod(shape[1:]))
            self._file.seek(offset + (0 if is_constant else first * row_bytes))
            data = self._file.read(row_bytes * (1 if is_constant else last - first))
            stored = np.frombuffer(data, dtype).reshape(-1, *shape[1:])
            arrays[name] = np.broadcast_to(stored, (last - first, *shape[1:]))
        return arrays


@contextmanager
def spill_near(out: Path | None) -> Iterator[Spill]:
    """On the results' disk, as the folder for temporary files may be memory. The file has no name,
    so even a replay that is killed leaves nothing behind."""
    path = (out or Path("runs")).absolute()
    folder = next(each for each in (path, *path.parents) if each.is_dir())
    with tempfile.SpooledTemporaryFile(IN_MEMORY_BYTES, dir=str(folder)) as file:
        yield Spill(file, folder)


def rows_of(arrays: Arrays, rows: Any) -> Arrays:
    return {name: array[rows] for name, array in arrays.items()}


def joined(parts: Sequence[Arrays]) -> Arrays:
    return {name: np.concatenate([part[name] for part in parts]) for name in parts[0]}


class ByTime:
    """Takes rows in any order of their ``time``, and gives back any stretch of it."""

    def __init__(self, spill: Spill, no_rows: Arrays) -> None:
        self._spill, self._no_rows = spill, no_rows
        self._waiting: list[Arrays] = []
        self._runs: list[tuple[Receipt, Floats, Floats]] = []  # with each block's first and last
        self._starts_s: Floats = np.empty(0)  # of all blocks, in order

    def add(self, rows: Arrays) -> None:
        if len(rows["time"]):
            self._waiting.append(rows)
        if sum(len(each["time"]) for each in self._waiting) >= MOST_ROWS:
            self._write_run()

    def close(self) -> None:
        """Call it after the last ``add``."""
        if self._waiting:
            self._write_run()
        self._starts_s = np.sort(np.concatenate([[], *(firsts for _, firsts, _ in self._runs)]))

    def between(self, from_s: float, until_s: float) -> Arrays:
        """From the one time, and before the other. Equal times keep the order they came in."""
        parts = [self._no_rows]
        for receipt, firsts_s, lasts_s in self._runs:
            first, last = lasts_s.searchsorted(from_s), firsts_s.searchsorted(until_s)
            if first < last:
                rows = self._spill.get(receipt, slice(first * BLOCK_ROWS, last * BLOCK_ROWS))
                parts.append(rows_of(rows, slice(*rows["time"].searchsorted([from_s, until_s]))))
        return _sorted(joined(parts))

    def reach_s(self, from_s: float) -> float:
        """A later time, before which there are about as many rows as can be worked on."""
        block = self._starts_s.searchsorted(from_s, "right") + MOST_ROWS // BLOCK_ROWS
        return float(self._starts_s[block]) if block < len(self._starts_s) else np.inf

    def stretches(self) -> Iterator[Arrays]:
        from_s = -np.inf
        while from_s < np.inf:
            rows = self.between(from_s, from_s := self.reach_s(from_s))
            if len(rows["time"]):
                yield rows

    def around(self, time_s: float) -> tuple[float, float]:
        """The last stamp up to this time, and the first after it."""
        before_s, after_s = -np.inf, np.inf
        for receipt, firsts_s, _ in self._runs:
            block = max(int(firsts_s.searchsorted(time_s, "right")) - 1, 0)
            rows = slice(block * BLOCK_ROWS, (block + 1) * BLOCK_ROWS + 1)
            times_s = self._spill.get(receipt, rows)["time"]
            before_s = times_s[times_s <= time_s].max(initial=before_s)
            after_s = times_s[times_s > time_s].min(initial=after_s)
        return before_s, after_s

    def _write_run(self) -> None:
        rows, self._waiting = _sorted(joined(self._waiting)), []
        times_s = rows["time"]
        starts = np.arange(0, len(times_s), BLOCK_ROWS)
        ends = np.minimum(starts + BLOCK_ROWS, len(times_s)) - 1
        self._runs.append((self._spill.put(rows), times_s[starts], times_s[ends]))


def _sorted(rows: Arrays) -> Arrays:
    times_s = rows["time"]
    is_sorted = (times_s[1:] >= times_s[:-1]).all()
    return rows if is_sorted else rows_of(rows, times_s.argsort(kind="stable"))
