"""Plug flow in pipes, each of which holds a polynomial of temperature along its length.

This is the discontinuous Galerkin method with one element a pipe. With n coefficients, a pipe
passes its inlet's temperature on as the Padé approximant [n - 1 / n] of its delay does, so it
smears far less than n upwind cells. The state is the temperatures x at the n Lobatto points, of
which the first and last are the pipe's ends. Above the temperature round the pipe,

    dx/dt = (m / M) (A x + b u) - (g / M) x,

for a flow m, a mass M of water and wall, a conductance g to the ground and an inlet temperature u.
Within a step, m is constant and u is linear in time. The step is then exact in the eigenvectors of
A, however much water passes.
"""

from functools import cache
from math import factorial
from typing import Any

import numpy as np
from numpy.polynomial import legendre

from twin.arrays import Floats, Ints

FEWEST_POINTS = 2  # one for each end
MOST_POINTS = 8  # more gain little, as the wall spreads what is sharper
OTHERS = 8  # a pipe's arguments besides its old points
FOR_EVER_S = 1e18  # stands for an infinite step
SLOWEST_DECAY_PER_S = 1e-12  # so that still water without any loss has a steady state
LEAST_CAPACITY = 0.01  # of the factor on a pipe's mass
SERIES_BELOW, SERIES_TERMS = 0.2, 10  # both ways to the φ functions then have eleven digits
_SERIES = np.array([[1 / factorial(j + k) for k in range(5)] for j in range(SERIES_TERMS)])


def points_for(transit_s: Floats, total: int) -> Ints:
    """Share out about ``total`` points, so that pipes that take longer to pass get more."""
    claim, low, high = np.sqrt(transit_s / transit_s.max(initial=1e-9)), 0.0, 10.0 * MOST_POINTS

    def points(most: float) -> Ints:
        return np.clip(np.rint(most * claim), FEWEST_POINTS, MOST_POINTS).astype(np.intp)

    for _ in range(30):
        middle = (low + high) / 2
        low, high = (middle, high) if points(middle).sum() <= total else (low, middle)
    return points(low)


@cache
def _modes(n: int) -> tuple[Any, Any, Any, Any]:
    """Eigenvalues of A; the matrices from its modes to the points and back; and b in its modes."""
    places = np.r_[-1.0, legendre.Legendre.basis(n - 1).deriv().roots(), 1.0]
    i, j = np.indices((n, n))
    sign = (-1.0) ** np.arange(n)
    values, vectors = np.linalg.eig((2 * i + 1) * np.where(i > j, -((-1.0) ** (i + j)), -1.0))
    to_points = legendre.legvander(places, n - 1) @ vectors
    inlet = np.linalg.solve(vectors, (2 * np.arange(n) + 1) * sign)
    return values, to_points, np.linalg.inv(to_points), inlet


def _phi(z: Any) -> tuple[Any, Any]:
    """φ0 = exp(z) and φ(k+1) = (φk - 1 / k!) / z up to φ3, and their derivatives."""
    small = np.abs(z) < SERIES_BELOW
    inverse = 1 / np.where(small, 1.0, z)
    phi, slope = np.empty((2, 4, *z.shape), dtype=complex)
    phi[0] = slope[0] = np.exp(z)
    for k in (1, 2, 3):
        phi[k] = (phi[k - 1] - 1 / factorial(k - 1)) * inverse
        slope[k] = (phi[k - 1] - k * phi[k]) * inverse
    if small.any():
        near = (np.vander(z[small], SERIES_TERMS, increasing=True) @ _SERIES).T
        phi[:, small], slope[:, small] = near[:4], near[:4] - np.arange(4)[:, None] * near[1:]
    return phi, slope


class PolynomialPipes:
    """A step takes each pipe's old points and ``OTHERS`` more arguments. Those are, in order:

    the temperature before its first point at the step's end, and on average over the step; the
    same two for its last point; its flow from first to last; the ground's temperature;
    and the factors on its loss and its mass.

    It gives the new points, and then the means of the first and the last point over the step.
    """

    def __init__(self, points: Ints, mass_kg: Floats, loss_kg_s: Floats) -> None:
        self._mass_kg, self._loss_kg_s = mass_kg, loss_kg_s
        pipes, most = len(points), int(points.max(initial=FEWEST_POINTS))
        self._pipes = np.arange(pipes)
        self._used = np.arange(most) < points[:, None]  # shorter polynomials are padded
        self._given = np.c_[self._used, np.ones((pipes, 2), dtype=bool)]
        self._taken = np.c_[self._used, np.ones((pipes, OTHERS), dtype=bool)]
        self._pairs = self._given[:, :, None] & self._taken[:, None, :]

        self._eigenvalues, self._inlet = np.zeros((2, pipes, most), dtype=complex)
        self._eigenvalues -= 1.0
        self._to_tips = np.zeros((2, pipes, 2, most), dtype=complex)
        self._to_points, self._to_modes = np.zeros((2, 2, pipes, most, most), dtype=complex)
        for n in np.unique(points):
            values, to_points, to_modes, inlet = _modes(int(n))
            these = points == n
            self._eigenvalues[these, :n], self._inlet[these, :n] = values, inlet
            for backward, order in enumerate((slice(None), slice(None, None, -1))):
                self._to_points[backward, these, :n, :n] = to_points[order]
                self._to_tips[backward, these, :, :n] = to_points[[0, -1]][order]
                self._to_modes[backward, these, :n, :n] = to_modes[:, order]

    def place(self, new: Ints, tips: Ints, old: Ints, others: Ints) -> tuple[Ints, Ints, Ints]:
        """Say where the arguments are in a vector and the results, with a column a pipe.

        Returns the rows of ``values``, and the rows and columns of ``slopes``.
        """
        rows = np.zeros(self._given.shape, dtype=np.intp)
        self._columns = np.zeros(self._taken.shape, dtype=np.intp)
        rows[:, :-2][self._used], rows[:, -2:] = new, tips.T
        self._columns[:, :-OTHERS][self._used], self._columns[:, -OTHERS:] = old, others.T
        by_row, by_column = np.broadcast_arrays(rows[:, :, None], self._columns[:, None, :])
        return rows[self._given], by_row[self._pairs], by_column[self._pairs]

    def values(self, vector: Floats, step_s: float) -> Floats:
        return self._step(vector, step_s, False)[self._given]

    def slopes(self, vector: Floats, step_s: float) -> Floats:
        return self._step(vector, step_s, True)[self._pairs]

    def _step(self, vector: Floats, step_s: float, by_all: bool) -> Floats:
        arguments = vector[self._columns]
        *ends_c, flow, ground_c, loss, capacity = arguments[:, -OTHERS:].T[:, :, None]
        backward, step_s = flow < 0, min(step_s, FOR_EVER_S)
        end_k, mean_k = np.where(backward, ends_c[2:], ends_c[:2]) - ground_c
        factor = np.maximum(capacity, LEAST_CAPACITY)
        per_flow = step_s / (factor * self._mass_kg[:, None])
        per_loss = per_flow * self._loss_kg_s[:, None]
        passes, decay = np.abs(flow) * per_flow, np.maximum(loss, 0.0) * per_loss
        phi, slope = _phi(passes * self._eigenvalues - decay - SLOWEST_DECAY_PER_S * step_s)

        way = (backward[:, 0].astype(np.intp), self._pipes)
        to_points, to_tips, to_modes = self._to_points[way], self._to_tips[way], self._to_modes[way]
        old = (to_modes @ (arguments[:, :-OTHERS] - ground_c)[:, :, None])[:, :, 0]
        first_k, rise_k = 2 * mean_k - end_k, 2 * (end_k - mean_k)

        def fed(phi: Any, first: Any, rise: Any) -> Any:
            """Each mode at the step's end and on average, from an inlet that is linear in time."""
            return self._inlet * (phi[1:3] * first + phi[2:4] * rise)

        def seen(modes: Any) -> Floats:
            return np.concatenate([to_points @ modes[0], to_tips @ modes[1]], axis=1).real

        forced = fed(phi, first_k, rise_k)
        if not by_all:
            return seen((phi[:2] * old + passes * forced)[..., None])[:, :, 0] + ground_c

        by_exponent = slope[:2] * old + passes * fed(slope, first_k, rise_k)
        by_passes = by_exponent * self._eigenvalues + forced
        by_inlet = passes * fed(phi, -1.0, 2.0), passes * fed(phi, 2.0, -2.0)
        few = np.stack([*by_inlet, by_passes, by_exponent], axis=-1)
        slopes = seen(np.concatenate([phi[:2, :, :, None] * to_modes, few], axis=-1))
        by_old, (by_end, by_mean, by_passes, by_exponent) = slopes[..., :-4], slopes[..., -4:].T
        by_end, by_mean, by_passes, by_decay = by_end.T, by_mean.T, by_passes.T, -by_exponent.T
        by_flow = by_passes * np.where(backward, -per_flow, per_flow)
        by_others = [
            *(by * side for side in (~backward, backward) for by in (by_end, by_mean)),
            by_flow,
            1 - by_old.sum(axis=2) - by_end - by_mean,
            by_decay * per_loss * (loss >= 0),
            (by_passes * passes + by_decay * decay) * ((capacity >= LEAST_CAPACITY) / -factor),
        ]
        return np.concatenate([by_old, np.stack(by_others, axis=-1)], axis=-1)
