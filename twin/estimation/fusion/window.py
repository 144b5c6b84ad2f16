"""A few scans as one sparse least-squares problem."""

from collections.abc import Sequence
from functools import cached_property
from typing import NamedTuple

import numpy as np
from scipy import sparse
from scipy.sparse.csgraph import min_weight_full_bipartite_matching

from twin.arrays import Bools, Floats, Ints, assembled
from twin.estimation.fusion.belief import BIAS, JUMP, OUTLIER, Suspects
from twin.estimation.fusion.ldl import Factors, Pattern, pattern_of
from twin.estimation.fusion.states import Transition

# A row of endless variance, or a variable of none, changes nothing. Both stand in the matrix all
# the same: its pattern then stays, and its inverse tells their variance or information.
ENDLESS, NONE = 1e60, 1e-60
# The factors need some noise in each equation and some prior on each unknown. These variances
# are in the unknowns' units, of which none is far from one, and so they have no effect.
SLACK, FREE = 1e-20, 1e10


class Stage(NamedTuple):
    """One scan: slopes · (change of the unknowns, states) = right + noise.

    Its rows are the equations and then all sensors.
    """

    number: int
    transition: Transition  # from the scan before
    shift: Floats  # what is known to be added to the states then
    slopes: sparse.csr_array
    variance: Floats  # of the rows' noise
    right: Floats
    unknowns: Floats  # from which their change counts
    # The rest is known after the scan.
    state: Floats  # as estimated then
    lag: Floats  # the pipes' memory less its new value
    unsteady: Floats  # the variance of the equations, if that lag were taken as known


class Window:
    """The variables are the states at the first scan, their noise in each later one, and each
    scan's unknowns. With their prior variances P, the rows' slopes J and their noise R,

        | P⁻¹  Jᵀ | | variables |   |   0   |
        |  J   -R | | -weights  | = | right |,   where weights = (J P Jᵀ + R)⁻¹ right.

    The last rows are the ``channels``, which nothing reads.
    """

    def __init__(
        self,
        stages: Sequence[Stage],
        variance: Floats,
        can_jump: Bools,
        memory: Ints,
        channels: sparse.csr_array,
    ) -> None:
        """``variance`` is the states' at the first scan."""
        self.stages, self.size, states = stages, len(stages[0].unknowns), len(variance)
        variances = np.array([variance, *(stage.transition.variance for stage in stages[1:])])
        self.has_column = (variances > 0) | can_jump
        self.column = self.has_column.cumsum().reshape(variances.shape) - 1  # (scans, states)
        self.noises = int(self.has_column.sum())
        self.width, self.height = self.noises + len(stages) * self.size, len(stages[0].variance)
        self.prior = np.concatenate(
            [variances[self.has_column].clip(NONE), np.full(len(stages) * self.size, FREE)]
        )
        shape, own = (self.size + states, self.width), np.arange(self.size)
        kept, blocks = self.size + states - len(memory) + np.arange(len(memory)), []
        motions = sparse.csr_array(shape)
        for n, stage in enumerate(stages):
            at, first = np.flatnonzero(self.has_column[n]), self.noises + n * self.size
            noise = assembled([(1.0, self.size + at, self.column[n, at])], shape).tocsr()
            motions = self._moving(stage.transition) @ motions + noise
            # The first scan's memory is its own unknowns, so that its pipes are about steady.
            unknowns = [(1.0, own, first + own), (1.0, kept, first - self.size * (n > 0) + memory)]
            self.last = motions + assembled(unknowns, shape).tocsr()  # the variables as a point
            blocks.append(stage.slopes @ self.last)
        self.slopes = sparse.vstack([*blocks, channels @ self.last], format="csr")
        self.noise = np.concatenate(
            [*(stage.variance for stage in stages), np.full(channels.shape[0], ENDLESS)]
        )
        self.noise[: self.size] += stages[0].unsteady if len(stages) > 1 else 0.0

    def _moving(self, transition: Transition) -> sparse.csr_array:
        at, angle = self.size + np.arange(len(transition.decay)), self.size + transition.angle
        entries = [(transition.decay, at, at), (transition.turn, angle, angle + 1)]
        return assembled(entries, (self.size + len(at),) * 2).tocsr()

    def factorise(self, pattern: Pattern | None) -> None:
        """``pattern`` is an earlier window's."""
        if pattern is None or (entries := pattern.values(self.slopes)) is None:
            scans, own = np.arange(len(self.stages))[:, None], np.arange(self.size)
            matched: Ints = np.array([_matched(each) for each in self.stages])
            columns = self.noises + scans * self.size + matched
            pattern = pattern_of(
                self.slopes, (scans * self.height + own).ravel(), columns.ravel(), pattern
            )
            entries = pattern.values(self.slopes)
        if entries is None:
            raise np.linalg.LinAlgError("the window's slopes are not finite")
        self.pattern, self._entries = pattern, entries
        self.factors = Factors(
            self.slopes, np.concatenate([1 / self.prior, -self.noise]), pattern, entries
        )
        diagonal, shares = self.factors.inverse_diagonal()
        self.variance = diagonal[: self.width]  # of the variables
        self.row_variance = (shares[self.width :] * self.noise).clip(0)
        # Of a unit jump of each state at each scan, and of a unit error in each row.
        self.jump_information = self.by_state((shares[: self.width] / self.prior).clip(0))
        self.information = (-diagonal[self.width :]).clip(0) * (self.noise < ENDLESS)

    def solve(self, right: Floats, *, roughly: bool = False) -> tuple[Floats, Floats]:
        """The variables and the weights."""
        padded = np.concatenate([np.zeros((self.width, *right.shape[1:])), right])
        solution = (self.factors.solve if roughly else self.factors.refined)(padded)
        return solution[: self.width], -solution[self.width :]

    def earlier_square(self, right: Floats) -> float:
        """right · weights, if the last scan had no readings."""
        padded = np.concatenate([np.zeros(self.width), right])
        return -float(padded @ self._earlier.solve(padded)) if len(self.stages) > 1 else 0.0

    @cached_property
    def _earlier(self) -> Factors:
        noise = self.noise.copy()
        noise[(len(self.stages) - 1) * self.height :] = ENDLESS
        prior = self.prior.copy()
        prior[-self.size :] = NONE
        return Factors(
            self.slopes, np.concatenate([1 / prior, -noise]), self.pattern, self._entries
        )

    def gram(self, signatures: sparse.csr_array) -> Floats:
        """Their weighted products with each other."""
        entries, count = signatures.tocoo(), signatures.shape[1]
        shape = self.width + len(self.noise), count
        gram = -self.factors.form(
            assembled([(entries.data, self.width + entries.row, entries.col)], shape)
        )
        # Rounding must not leave two like signatures with a negative difference.
        size = np.sqrt(abs(gram.diagonal())).clip(NONE)
        values, vectors = np.linalg.eigh(gram / np.outer(size, size))
        root = size[:, None] * vectors * np.sqrt(values.clip(0))
        return root @ root.T

    def effects(self, suspects: Suspects) -> tuple[sparse.csr_array, sparse.csr_array]:
        """What a unit amplitude of each adds to the variables, and to the rows."""
        kind, at, count = suspects["kind"], suspects["at"], len(suspects)
        start, scans = suspects["start"] - self.stages[0].number, np.arange(len(self.stages))
        jumps = np.flatnonzero(kind == JUMP)
        moved = assembled(
            [(1.0, self.column[start[jumps], at[jumps]], jumps)], (self.width, count)
        ).tocsr()
        scan, faults = np.nonzero(
            ((kind == OUTLIER) & (scans[:, None] == start))
            | ((kind == BIAS) & (scans[:, None] >= start))
        )
        rows = scan * self.height + self.size + at[faults]
        hits = assembled([(1.0, rows, faults)], (len(self.noise), count)).tocsr()
        return moved, self.slopes @ moved + hits

    def by_state(self, values: Floats) -> Floats:
        """From one for each variable to (scans, states, ...), with zeros for what cannot move."""
        found = np.zeros(self.has_column.shape + values.shape[1:])
        found[self.has_column] = values[: self.noises]
        return found

    def by_sensor(self, values: Floats) -> Floats:
        """From one for each row to a view of (scans, sensors, ...)."""
        scans = len(self.stages)
        rows = values[: scans * self.height].reshape(scans, self.height, *values.shape[1:])
        return rows[:, self.size :]


def _matched(stage: Stage) -> Ints:
    """An unknown for each equation, such that the product of their slopes is largest."""
    size = len(stage.unknowns)
    costs = stage.slopes[:size, :size]
    costs.eliminate_zeros()
    costs.data = np.rint(np.log(abs(costs.data).max()) - np.log(abs(costs.data))) + 1
    return min_weight_full_bipartite_matching(costs)[1]
