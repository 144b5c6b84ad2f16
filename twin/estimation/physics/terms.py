"""Equations as sums of small terms, whose slopes are exact without being written out."""

from collections.abc import Callable, Sequence
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from twin.arrays import Floats, Ints

IMAGINARY_STEP = 1e-30  # nothing is subtracted, so any step far below rounding is exact


class _Functions:
    """Functions of some entries of one vector, each of which bears on rows, element by element.

    Slopes come from a step along the imaginary axis, so a function must take complex numbers.
    ``np.maximum`` and ``np.minimum`` do, and give the slope to the right of their kink.
    """

    def __init__(self) -> None:
        self._terms: list[tuple[Callable[..., Any], Ints, Any]] = []
        self.rows = self.slope_rows = self.slope_columns = np.empty(0, dtype=np.intp)

    def add(self, rows: ArrayLike, function: Callable[..., Any], *columns: ArrayLike) -> None:
        places = np.array([each.ravel() for each in np.broadcast_arrays(rows, *columns)])
        steps = 1j * IMAGINARY_STEP * np.eye(len(columns))[:, :, None]
        self._terms.append((function, places[1:], steps))
        self.rows = np.r_[self.rows, places[0]]
        self.slope_rows = np.r_[self.slope_rows, np.tile(places[0], len(columns))]
        self.slope_columns = np.r_[self.slope_columns, places[1:].ravel()]

    def at(self, vector: Floats) -> list[Any]:
        return [function(*vector[columns]) for function, columns, _ in self._terms]

    def beside(self, vector: Floats) -> list[Any]:
        return [f(*(vector[columns][:, None] + steps)) for f, columns, steps in self._terms]


class Terms:
    """A row is the sum of its terms, and of the weighted mean of its inflows if it has any."""

    def __init__(self, rows: int) -> None:
        self._count = rows
        self._terms, self._inflows = _Functions(), _Functions()
        self._linear: list[Sequence[Any]] = []
        self.add = self._terms.add
        self.add_inflow = self._inflows.add  # whose function gives a weight and a value

    def add_linear(self, rows: ArrayLike, factor: ArrayLike, columns: ArrayLike) -> None:
        self._linear.append([each.ravel() for each in np.broadcast_arrays(rows, factor, columns)])

    def close(self) -> tuple[Ints, Ints]:
        """After the last term: the rows and columns of ``slopes``, in which some repeat."""
        rows, self._factors, self._columns = map(np.concatenate, zip(*self._linear, strict=True))
        terms, inflows = self._terms, self._inflows
        self._rows = np.r_[rows, terms.rows]
        columns = np.r_[self._columns, terms.slope_columns, inflows.slope_columns]
        return np.r_[rows, terms.slope_rows, inflows.slope_rows], columns

    def values(self, vector: Floats) -> Floats:
        terms = np.concatenate([self._factors * vector[self._columns], *self._terms.at(vector)])
        return np.bincount(self._rows, terms, self._count) + self._means(vector)[0]

    def slopes(self, vector: Floats) -> Floats:
        mean, total = (each[self._inflows.slope_rows] for each in self._means(vector))
        pairs = zip(*self._inflows.beside(vector), strict=True)
        weights, values = (np.concatenate(each, axis=None) for each in pairs)
        parts = [*self._terms.beside(vector), weights * (values - mean) / total]
        return np.r_[self._factors, np.concatenate(parts, axis=None).imag / IMAGINARY_STEP]

    def _means(self, vector: Floats) -> tuple[Floats, Floats]:
        weights, values = np.concatenate(self._inflows.at(vector), axis=1)
        total = np.bincount(self._inflows.rows, weights, self._count).astype(float)
        weighted = np.bincount(self._inflows.rows, weights * values, self._count)
        return weighted / np.where(total > 0, total, 1.0), total
