"""Arrays in the compact form that ``assets/data.js`` reads."""

import base64
import zlib
from collections.abc import Iterable
from typing import Any

import numpy as np

from twin.arrays import Floats

LARGEST = 1e30  # a diverged estimate is drawn no further out


def packed_bytes(array: np.ndarray) -> dict[str, str]:
    return {"deflated": base64.b64encode(zlib.compress(array.tobytes(), 3)).decode()}


def packed_rows(rows: Floats, bits: int = 12) -> dict[str, Any]:
    """Each value as a code of so many bits, with 0 for NaN.

    The codes are even in asinh((value − median) / spread), so a huge outlier in a row costs its
    ordinary values little precision.
    """
    rows = np.clip(rows, -LARGEST, LARGEST)
    centre = _quantile(rows, 0.5).astype("<f4")
    offsets = rows - centre[:, None]
    spread = np.maximum(_quantile(abs(offsets), 0.75), 1e-7 * abs(centre) + 1e-20).astype("<f4")
    levels = np.arcsinh(offsets / spread[:, None])
    middle = 2 ** (bits - 1)
    reach = np.fmax.reduce(abs(levels), axis=1, initial=1e-6)
    step = (reach / (middle - 1)).astype("<f4")
    codes = np.nan_to_num(np.rint(levels / step[:, None]) + middle).astype(np.uint16)
    return {
        "width": rows.shape[1],
        "middle": middle,
        "scales": packed_bytes(np.column_stack([centre, spread, step])),
        # Apart, the high bytes compress well.
        "high": packed_bytes((codes >> 8).astype(np.uint8)),
        "low": packed_bytes(codes.astype(np.uint8)),
    }


def _quantile(rows: Floats, share: float) -> Floats:
    """Of each row's known values, or 0. Much quicker than ``np.nanquantile``."""
    at = (np.isfinite(rows).sum(axis=1) * share).astype(np.intp)
    return np.nan_to_num(np.sort(rows, axis=1)[np.arange(len(rows)), at])


def listed(values: Iterable[float], digits: int = 4) -> list[float | None]:
    """For short arrays, as plain JSON."""
    return [float(f"{each:.{digits}g}") if abs(each) <= LARGEST else None for each in values]
