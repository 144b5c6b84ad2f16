"""One pass of a plain extended Kalman filter over the history, and one back.

The way back is the Rauch-Tung-Striebel smoother in the form of Durbin and Koopman, "Time Series
Analysis by State Space Methods", which inverts no covariance. Its r and N also give the score of
each noise, and a second column of simulated errors gives a draw from the posterior.
"""

from collections.abc import Iterator
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from scipy.linalg import block_diag, cholesky, lapack

from twin.arrays import Bools, Floats, Ints
from twin.clock import seconds, ticks
from twin.estimation.filters.belief import Belief, row_squares, triangularize
from twin.estimation.functions import Measurement
from twin.estimation.models.turned import Turned, across
from twin.estimation.protocol import NetworkView, Readings
from twin.estimation.smoothing.archive import GROSS_SIGMAS, Archive
from twin.estimation.static.least_squares import fit_steady

MEMORY_STEPS = 72  # in which a driver's own deviation fades to 1/e
ANGLE_STEP_RAD = 0.05  # of what the rough common angle misses: so wide that it is free
WIDE_MODEL_ERROR = 0.02  # of the size of a pipe network's states
FRESH_STEPS = 8  # for which the derivative of a pipe network's step is kept
KEPT_NUMBERS = 1e7  # that the way back may hold; a longer history is smoothed in stretches
ROUNDING = 1e-6  # of the terms that a reading adds up: the least σ that a covariance can hold
EXACTEST = 1e-9  # of a prediction's variance: a reading any sharper would drown in rounding


@dataclass(frozen=True)
class Statistics:
    """The drivers' own deviations from ``usual`` fade, while their common level stays."""

    usual: Floats  # (drivers,)
    range_root: Floats  # (drivers, any), with the common level in its first column
    change_root: Floats  # (drivers, any), over one sampling period
    model_noise: float  # as a share of each state's size
    offset: Floats  # (columns,) each channel's lasting error
    noise: Floats  # (columns,) its white noise, as a share of the stated σ


class Step(NamedTuple):
    """Vectors have two columns: the estimate, and a simulated error of it."""

    by_state: Floats  # of the step that led here
    by_drivers: Floats
    steps: float
    state: Floats  # (states, 2) after the update; a common angle is the last state
    covariance: Floats
    columns: Ints  # of the readings that were used
    whitener: Floats  # L⁻¹, where L Lᵀ is the innovations' covariance in units of their σ
    slope: Floats  # L⁻¹ H
    gain: Floats  # P Hᵀ L⁻ᵀ
    innovation: Floats  # L⁻¹ ν (readings, 2)


class Scores:
    """For each noise: how large the history shows it, and how large it would if it were right."""

    def __init__(self, drivers: int, columns: int) -> None:
        self.drivers, self.model = np.zeros((2, drivers, drivers)), np.zeros(2)
        self.readings = np.zeros((2, columns))


class Smoothed(NamedTuple):
    mean: Floats  # (times, states)
    draw: Floats
    angle_rad: Floats  # (times,) that the rough common angle misses
    used: Bools  # (times, columns)


class Smoother:
    def __init__(
        self, view: NetworkView, statistics: Statistics, random: np.random.Generator
    ) -> None:
        self.view, self.statistics, self.random = view, statistics, random
        self.states = len(view.model.scale)
        self.turns = int(view.phasors is not None and view.phasors.order == 1)
        root = statistics.range_root
        self.common = np.outer(root[:, 0], np.linalg.pinv(root, 1e-9)[0])
        self.usual_state, self.by_usual = view.model.steady(statistics.usual)
        wide = np.hstack([self.by_usual @ root, self._model_error(WIDE_MODEL_ERROR)])
        self.wide = self._with_angle(wide @ wide.T, 0.0)

    def smooth(
        self, archive: Archive, scores: Scores | None = None, *, jumps: bool = False
    ) -> Smoothed:
        """With ``jumps``, a step that the readings agree on is followed at once. Without, it counts
        towards the process noise."""
        size = self.states + len(archive.rows)
        stretch = int(max(KEPT_NUMBERS / size**2, 30))
        waiting: list[Step] = []
        states, used = [], np.zeros(archive.value.shape, dtype=bool)
        for number, step in enumerate(self._forwards(archive, jumps)):
            waiting.append(step)
            used[number, step.columns] = True
            if len(waiting) == stretch + stretch // 4:
                states += self._backwards(waiting, stretch, scores)
                del waiting[:stretch]
        both = np.array(states + self._backwards(waiting, len(waiting), scores))
        mean, error = both[:, : self.states, 0], both[:, : self.states, 1]
        return Smoothed(mean, mean + error, both[:, -1, 0] * self.turns, used)

    def _forwards(self, archive: Archive, jumps: bool) -> Iterator[Step]:
        view, model, known, random = self.view, self.view.model, self.statistics, self.random
        slope = model.jacobian(self.usual_state, archive.rows)
        least = ROUNDING * abs(slope) @ np.sqrt(self.wide.diagonal()[: self.states])
        value, sigma = archive.value - known.offset, np.maximum(archive.sigma * known.noise, least)
        transitions: dict[float, tuple[int, Floats, Floats, Floats, Floats]] = {}
        for number, time_s in enumerate(archive.times_s.tolist()):
            columns = np.flatnonzero(np.isfinite(value[number]))
            readings = Readings(
                archive.rows[columns], value[number, columns], sigma[number, columns]
            )
            if not number:
                state, covariance = self._start(readings)
                by_state, by_drivers, steps = 0 * covariance, self.by_usual, 0.0
            else:
                step_s = seconds(ticks(float(time_s - archive.times_s[number - 1])))
                steps, before = step_s / view.step_s, state[: self.states, :1]
                off = model.observe(before, view.driver_rows)[:, 0] - known.usual
                kept = np.exp(-steps / MEMORY_STEPS)
                drivers = known.usual + kept * off + (1 - kept) * (self.common @ off)
                made = transitions.get(step_s, (None,))[0]
                if made is None or (not model.static and number - made >= FRESH_STEPS):
                    transitions[step_s] = (number, *self._tangent(before[:, 0], drivers, step_s))
                _, by_state, by_drivers, noise_root, noise = transitions[step_s]
                state = by_state @ state
                state[: self.states, :1] = model.advance(before, drivers[:, None], step_s)
                state[:, 1] += noise_root @ random.standard_normal(noise_root.shape[1])
                covariance = by_state @ covariance @ by_state.T
                covariance = (covariance + covariance.T) / 2 + noise
            update = self._update(state, covariance, columns, readings, jumps)
            state, covariance = update[:2]
            yield Step(by_state, by_drivers, steps, *update)

    def _start(self, readings: Readings) -> tuple[Floats, Floats]:
        known, view = self.statistics, self.view
        own = np.sqrt(MEMORY_STEPS / 2) * known.change_root
        prior = Belief(known.usual, triangularize(known.range_root[:, :1], own))
        mean = self.usual_state
        if not view.model.static:  # pipes are too far from linear to start anywhere else
            mean = fit_steady(view, view.model, readings, prior, robust=True).state
        root = np.hstack([self.by_usual @ prior.root, self._model_error(3 * known.model_noise)])
        root = self._with_angle(root, 10 * ANGLE_STEP_RAD)
        error = root @ self.random.standard_normal(root.shape[1])
        return np.column_stack([np.append(mean, [0.0] * self.turns), error]), root @ root.T

    def _tangent(
        self, state: Floats, drivers: Floats, step_s: float
    ) -> tuple[Floats, Floats, Floats, Floats]:
        """A step's derivatives by the state and the drivers, and its noise as root and square."""
        known, steps = self.statistics, step_s / self.view.step_s
        step, kept = (
            self.view.model.linearise(state, drivers, step_s),
            np.exp(-steps / MEMORY_STEPS),
        )
        carry = kept * self.view.pick + (1 - kept) * self.common @ self.view.pick
        root = np.hstack(
            [step.by_drivers @ known.change_root, self._model_error(known.model_noise)]
        )
        root = self._with_angle(np.sqrt(steps) * root, ANGLE_STEP_RAD)
        by_state = self._with_angle(step.by_state + step.by_drivers @ carry, 1.0)
        return by_state, step.by_drivers, root, root @ root.T

    def _update(
        self, state: Floats, covariance: Floats, columns: Ints, readings: Readings, jumps: bool
    ) -> tuple[Floats, Floats, Ints, Floats, Floats, Floats, Floats]:
        missed, slope = self._missed(state[:, 0], readings)
        reach = covariance @ slope.T
        if (missed**2 > GROSS_SIGMAS**2 * (1 + np.einsum("ij,ji->i", slope, reach))).any():
            sound, jump = _agreeing(covariance + self.wide, slope, missed)
            columns, readings = columns[sound], Readings._make(each[sound] for each in readings)
            missed, slope, reach = missed[sound], slope[sound], reach[:, sound]
            spread = 1 + np.einsum("ij,ji->i", slope, reach)
            if jumps and (missed**2 > GROSS_SIGMAS**2 * spread).any():
                covariance = covariance + np.outer(jump, jump)
                state = state + np.outer(jump, [0.0, self.random.standard_normal()])
                reach = covariance @ slope.T
        for again in (True, True, False):
            whitener = _whitener(slope @ reach)
            gain = reach @ whitener.T
            shift = gain @ (whitener @ missed)
            if not again or (self.view.model.is_linear(readings.rows) and not self.turns):
                break
            left = self._missed(state[:, 0] + shift, readings, with_slope=False)[0]
            if (abs(left - missed + slope @ shift) < 0.5).all():  # the tangent held, in σ
                break
            slope = self._missed(state[:, 0] + shift, readings)[1]
            missed, reach = left + slope @ shift, covariance @ slope.T
        simulated = self.random.standard_normal(len(missed)) - slope @ state[:, 1]
        innovation = whitener @ np.column_stack([missed, simulated])
        state, covariance = state + gain @ innovation, covariance - gain @ gain.T
        return state, covariance, columns, whitener, whitener @ slope, gain, innovation

    def _missed(
        self, state: Floats, readings: Readings, *, with_slope: bool = True
    ) -> tuple[Floats, Floats]:
        """The readings less the state's, and their derivative, both in σ."""
        model = Turned(self.view.model, state[-1]) if self.turns else self.view.model
        measurement, own = Measurement(model, readings, self.view.angles), state[: self.states]
        missed = (readings.value - measurement(own[:, None])[:, 0]) / readings.sigma
        if not with_slope:
            return missed, np.empty(0)
        slope = model.jacobian(own, readings.rows) / readings.sigma[:, None]
        return missed, np.column_stack([slope, slope @ across(own)]) if self.turns else slope

    def _backwards(self, waiting: list[Step], count: int, scores: Scores | None) -> list[Floats]:
        """The first ``count`` states. The later steps only let these see ahead."""
        r, n, states = 0 * waiting[0].state, 0 * waiting[0].covariance, []
        for number, step in reversed(list(enumerate(waiting))):
            states.append(step.state + step.covariance @ r)
            left = step.innovation - step.gain.T @ r
            r = r + step.slope.T @ left
            if scores:
                through = n @ step.gain
                spread = step.gain.T @ through + np.eye(len(left))
                crossed = (through - step.slope.T @ spread / 2) @ step.slope
                n = n - crossed - crossed.T
                if number < count:
                    self._score(scores, step, left[:, 0], spread, r[:, 0], n)
                n = step.by_state.T @ n @ step.by_state
                n = (n + n.T) / 2
            r = step.by_state.T @ r
        return states[::-1][:count]

    def _score(
        self, scores: Scores, step: Step, left: Floats, spread: Floats, r: Floats, n: Floats
    ) -> None:
        scores.readings[0, step.columns] += (left @ step.whitener) ** 2
        scores.readings[1, step.columns] += (step.whitener * (spread @ step.whitener)).sum(axis=0)
        r, n = r[: self.states], n[: self.states, : self.states]
        if not self.view.model.static:
            sizes = self.view.model.scale**2
            scores.model += step.steps * np.array([r**2 @ sizes, n.diagonal() @ sizes])
            r, n = r @ step.by_drivers, step.by_drivers.T @ n @ step.by_drivers
        scores.drivers[0] += np.outer(step.steps * r, r)
        scores.drivers[1] += step.steps * n

    def _model_error(self, share: float) -> Floats:
        model = self.view.model
        return np.empty((self.states, 0)) if model.static else np.diag(share * model.scale)

    def _with_angle(self, matrix: Floats, entry: float) -> Floats:
        return block_diag(matrix, entry) if self.turns else matrix


def _whitener(predicted: Floats) -> Floats:
    """L⁻¹ for innovations with this predicted covariance, and a noise of one."""
    if not len(predicted):
        return predicted
    noise = np.maximum(EXACTEST * predicted.diagonal(), 1.0)
    return lapack.dtrtri(cholesky(predicted + np.diag(noise), lower=True), lower=1)[0]


def _agreeing(covariance: Floats, slope: Floats, missed: Floats) -> tuple[Bools, Floats]:
    """The readings that one state fits, and the way there, by the largest normalised residual.

    The covariance spans the state's whole range. So a reading is only left out for contradicting
    others, and a real step, however large, is never locked out.
    """
    reach = covariance @ slope.T
    whitener = _whitener(slope @ reach)
    information, sound = whitener.T @ whitener, np.ones(len(missed), dtype=bool)
    least = 1e-12 * row_squares(whitener.T)
    while sound.any():
        scores = sound * (information @ missed) ** 2 / np.maximum(information.diagonal(), least)
        if scores[worst := scores.argmax()] < GROSS_SIGMAS**2:
            break
        column = information[worst]
        information = information - np.outer(column, column) / max(column[worst], least[worst])
        sound[worst], missed = False, missed * (np.arange(len(missed)) != worst)
    return sound, reach @ (sound * (information @ missed))
