"""The matrix M = diagonal + [[0, Jᵀ], [J, 0]] as L D Lᵀ: solutions, and its inverse's diagonal.

The diagonal is positive for J's columns and negative for its rows. Such a matrix has factors in
any order (Vanderbei 1995, "Symmetric quasidefinite matrices"), so one order serves many scans.
"""

from typing import Any, NamedTuple

import numba
import numpy as np
import qdldl
from scipy import sparse

from twin.arrays import Bools, Floats, Ints

ROUNDING = 1e-14  # of the terms that a pivot is the sum of: it is never taken to be less
WEAKEST = 1e-3  # of its first size: a block with a smaller slope calls for a new order
MOST_SPARE = 1.05  # an old pattern that adds more entries is that of other variables
_compiled: Any = numba.njit(cache=True, error_model="numpy")


class Pattern(NamedTuple):
    """An order of elimination for one pattern of J, and the entries that L then has."""

    of: tuple[
        tuple[int, int], Ints, Ints, Floats
    ]  # J's shape and keys; the blocks' and their least
    order: Ints
    place: Ints  # in that order
    mates: Ints  # the other place of each 2 by 2 block of D, or else its own
    entries: tuple[Ints, Ints, Ints]  # M's, by rows: starts, columns, and their numbers in J
    by_columns: tuple[Ints, Ints]  # L's: starts and rows
    by_rows: tuple[Ints, Ints, Ints]  # starts, columns, and their numbers in ``by_columns``

    def values(self, slopes: sparse.csr_array) -> Floats | None:
        """J's entries in this pattern, if it has them all and its blocks are still sound."""
        shape, known, paired, least = self.of
        if shape != slopes.shape:
            return None
        values, at = np.zeros(len(known)), known.searchsorted(keys := _keys(slopes))
        if not np.array_equal(known.take(at, mode="clip"), keys):
            return None
        values[at] = slopes.data
        return values if (abs(values[paired]) >= least).all() else None


def _keys(slopes: sparse.csr_array) -> Ints:
    firsts = np.arange(slopes.shape[0], dtype=np.int64) * slopes.shape[1]
    return firsts.repeat(np.diff(slopes.indptr)) + slopes.indices


def pattern_of(slopes: sparse.csr_array, rows: Ints, columns: Ints, old: Pattern | None) -> Pattern:
    """Each of these ``columns`` of J is eliminated together with its one of these ``rows``.

    The two make a sound pivot even if both have next to nothing on the diagonal. The
    entries of an ``old`` pattern stay, as a slope may be zero for a while.
    """
    width, count, keys = slopes.shape[1], sum(slopes.shape), _keys(slopes)
    both = np.sort(np.r_[keys, old.of[1]] if old and old.of[0] == slopes.shape else keys)
    both = both[np.r_[True, np.diff(both) > 0]]
    keys = both if len(both) < MOST_SPARE * len(keys) else np.sort(keys)
    paired, least = keys.searchsorted(rows * width + columns), WEAKEST * abs(slopes[rows, columns])
    node, ends = np.arange(count), np.array([keys % width, width + keys // width])
    node[width + rows] = columns
    # QDLDL gives its approximate minimum degree order only with factors, so it gets an easy matrix.
    graph = sparse.csc_matrix((np.ones(len(keys)), np.sort(node[ends], axis=0)), (count, count))
    easy = sparse.csc_matrix(graph + sparse.eye_array(count) * (2.0 * len(keys) + 1))
    place = np.argsort(qdldl.Solver(easy, upper=True).factors()[2])
    order = np.argsort(2 * place[node] + (np.arange(count) < width))
    place = np.argsort(order)
    mates, numbers = np.arange(count), np.arange(len(keys))
    mates[place[columns]], mates[place[width + rows]] = place[width + rows], place[columns]
    lower = sparse.csr_array((numbers, np.sort(place[ends], axis=0)[::-1]), (count, count))
    starts, below = _filled(lower.indptr, lower.indices, mates)
    factor = sparse.csc_array((np.arange(len(below)), below, starts), (count, count)).tocsr()
    entries, by_rows = ((each.indptr, each.indices, each.data) for each in (lower, factor))
    parts = entries, (starts, below), by_rows
    # Without a sign, the compiled loops need not check for indices from the end.
    unsigned: Any = [tuple(each.astype(np.uint32) for each in part) for part in parts]
    return Pattern((slopes.shape, keys, paired, least), order, place, mates, *unsigned)


class Factors:
    def __init__(
        self, slopes: sparse.csr_array, diagonal: Floats, pattern: Pattern, entries: Floats
    ) -> None:
        """``entries`` are the slopes' values in the pattern."""
        self._slopes, self._diagonal = slopes, diagonal
        self._order, self._place = pattern.order, pattern.place
        values, own, mutual, self._lost, self.log_determinant = _factorised(
            entries, diagonal[self._order], *pattern[3:]
        )
        if not np.isfinite(self.log_determinant):
            raise np.linalg.LinAlgError("the window's equations have no finite solution")
        self._factor = *pattern.by_columns, values
        self._pivots = own, mutual, pattern.mates  # D⁻¹

    def solve(self, right: Floats) -> Floats:
        """For a vector, or for several side by side."""
        solution = right[self._order]
        solve = _solve if right.ndim == 1 else _solve_many
        return solve(*self._factor, *self._pivots, solution)[self._place]

    def refined(self, right: Floats) -> Floats:
        """A second pass wins back the digits that small pivots cost the solution of a vector."""
        first, slopes, width = self.solve(right), self._slopes, self._slopes.shape[1]
        product = np.concatenate([first[width:] @ slopes, slopes @ first[:width]])
        return first + self.solve(right - product - self._diagonal * first)

    def form(self, columns: sparse.coo_array) -> Floats:
        """Gᵀ M⁻¹ G. Sparse columns G reach only a few columns of L."""
        reached = np.zeros(len(self._order), dtype=bool)
        reached[self._place[columns.row]] = True
        _reach(*self._factor[:2], reached)
        reached |= reached[self._pivots[2]]
        place, half = reached.cumsum() - 1, np.zeros((reached.sum(), columns.shape[1]))
        np.add.at(half, (place[self._place[columns.row]], columns.col), columns.data)
        _forward(*self._factor, np.flatnonzero(reached), place, half)
        own, mutual, mates = (each[reached] for each in self._pivots)
        return half.T @ (own[:, None] * half + mutual[:, None] * half[place[mates]])

    def inverse_diagonal(self) -> tuple[Floats, Floats]:
        """That of Z = M⁻¹; and each 1 - M_jj Z_jj, to full precision however small it is.

        The latter holds only outside the blocks.
        """
        beyond = _takahashi(*self._factor, *self._pivots)[self._place]
        own, lost = self._pivots[0][self._place], self._lost[self._place]
        return own + beyond, -lost * own - self._diagonal * beyond


@_compiled
def _filled(starts: Ints, columns: Ints, mates: Ints) -> tuple[Ints, Ints]:
    """Row k of L has the paths up the elimination tree from M's row k, through whole blocks."""
    size = len(starts) - 1
    parent, counts, rows = np.full(size, -1), np.zeros(size + 1, np.intp), np.empty(0, np.intp)
    ends = counts.copy()
    for is_counted in (False, True):
        seen = np.arange(size)
        for k in range(size):
            for p in range(starts[k], starts[k + 1]):
                j = min(np.intp(columns[p]), mates[columns[p]])
                while j < k and seen[j] != k:
                    if is_counted:
                        rows[ends[j]] = k
                        ends[j] += 1
                    else:
                        counts[j + 1] += 1
                    if parent[j] < 0:
                        parent[j] = k
                    seen[j], up = k, parent[j]
                    j = up if mates[j] > j else min(up, mates[up])
        if not is_counted:
            ends, rows = counts.cumsum(), np.empty(counts.sum(), np.intp)
    return counts.cumsum(), rows


@_compiled
def _factorised(
    slopes: Floats, diagonal: Floats, mates: Ints, entries: Any, by_columns: Any, by_rows: Any
) -> tuple[Floats, Floats, Floats, Floats, float]:
    """Row by row. Gives L, D⁻¹ on and off its diagonal, each M_jj - D_jj, and log |det M|."""
    (firsts, columns, numbers), (starts, rows), (lefts, left, places) = entries, by_columns, by_rows
    size, values, logarithm, last = len(diagonal), np.empty(len(rows)), 0.0, 0.0
    own, mutual, row, lost = np.zeros(size), np.zeros(size), np.zeros(size), np.zeros(size)
    for k in range(size):
        for p in range(firsts[k], firsts[k + 1]):
            row[columns[p]] = slopes[numbers[p]]
        terms = abs(diagonal[k])
        for q in range(lefts[k], lefts[k + 1]):
            j, entry = left[q], row[left[q]]
            for p in range(starts[j], places[q]):
                row[rows[p]] -= values[p] * entry
            values[places[q]] = value = own[j] * entry + mutual[j] * row[mates[j]]
            lost[k] += value * entry
            terms += abs(value * entry)
        pivot = np.sign(diagonal[k]) * max(abs(diagonal[k] - lost[k]), ROUNDING * terms)
        if mates[k] == k:
            own[k], logarithm = 1 / pivot, logarithm + np.log(abs(pivot))
        elif mates[k] < k:
            determinant = last * pivot - row[k - 1] ** 2
            own[k - 1], own[k] = pivot / determinant, last / determinant
            mutual[k - 1] = mutual[k] = -row[k - 1] / determinant
            logarithm += np.log(-determinant)
        last = pivot
        for q in range(lefts[k], lefts[k + 1]):
            row[left[q]] = 0.0
    return values, own, mutual, lost, logarithm


@_compiled
def _solve(
    starts: Ints, rows: Ints, values: Floats, own: Floats, mutual: Floats, mates: Ints, x: Floats
) -> Floats:
    for j in range(len(x)):
        entry = x[j]
        for p in range(starts[j], starts[j + 1]):
            x[rows[p]] -= values[p] * entry
    y = np.empty_like(x)
    for j in range(len(x) - 1, -1, -1):
        entry = own[j] * x[j] + mutual[j] * x[mates[j]]
        for p in range(starts[j], starts[j + 1]):
            entry -= values[p] * y[rows[p]]
        y[j] = entry
    return y


@_compiled
def _solve_many(
    starts: Ints, rows: Ints, values: Floats, own: Floats, mutual: Floats, mates: Ints, x: Floats
) -> Floats:
    every, y = np.arange(len(x)), np.empty_like(x)
    _forward(starts, rows, values, every, every, x)
    for j in range(len(x) - 1, -1, -1):
        for k in range(x.shape[1]):
            y[j, k] = own[j] * x[j, k] + mutual[j] * x[mates[j], k]
        for p in range(starts[j], starts[j + 1]):
            row, value = rows[p], values[p]
            for k in range(x.shape[1]):
                y[j, k] -= value * y[row, k]
    return y


@_compiled
def _forward(
    starts: Ints, rows: Ints, values: Floats, reached: Ints, place: Ints, x: Floats
) -> None:
    for own, j in enumerate(reached):
        for p in range(starts[j], starts[j + 1]):
            row, value = place[rows[p]], values[p]
            for k in range(x.shape[1]):
                x[row, k] -= value * x[own, k]


@_compiled
def _reach(starts: Ints, rows: Ints, reached: Bools) -> None:
    """A column's first row is its parent in the elimination tree."""
    for j in range(len(reached)):
        if reached[j] and starts[j] < starts[j + 1]:
            reached[rows[starts[j]]] = True


@_compiled
def _takahashi(
    starts: Ints, rows: Ints, values: Floats, own: Floats, mutual: Floats, mates: Ints
) -> Floats:
    """Z = D⁻¹ L⁻¹ + (I - Lᵀ) Z on the pattern of L, from the last column back.

    Gives each Z_jj less that of D⁻¹.
    """
    size = len(own)
    inverse, beyond, one = np.zeros(len(values)), np.zeros(size), np.uint64(1)
    for j in range(size - 1, -1, -1):
        end = starts[j + 1]
        if mates[j] > j:
            inverse[starts[j]] = mutual[j]
        for p in range(starts[j], end):
            k, value = rows[p], values[p]
            total, at = value * (own[k] + beyond[k]), np.uint64(starts[k])
            for q in range(p + one, end):  # column k has all of column j's later rows
                while rows[at] != rows[q]:
                    at += one
                inverse[q] -= value * inverse[at]
                total += values[q] * inverse[at]
                at += one
            inverse[p] -= total
            beyond[j] -= value * inverse[p]
    return beyond
