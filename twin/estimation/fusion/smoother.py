"""Estimates that also use later readings, for offline use."""

from collections import deque
from collections.abc import Iterable, Mapping
from math import inf

import numpy as np

from twin.arrays import Floats
from twin.estimation.checks import chi_square_limit
from twin.estimation.findings import Calibration
from twin.estimation.fusion.belief import Belief, Spread
from twin.estimation.fusion.dense import DenseBelief
from twin.estimation.fusion.estimator import Fusion
from twin.estimation.fusion.hindsight import LAG, Held, HindsightBelief
from twin.estimation.fusion.iteration import Fit
from twin.estimation.fusion.priors import WIDEST_RAD
from twin.estimation.fusion.selection import Doubt
from twin.estimation.fusion.tracker import Tracker
from twin.estimation.protocol import Estimate, Readings

MOST_AHEAD = 100 * LAG  # steps, however seldom one of the networks is read


class Smoother:
    """Steps like an estimator, through readings that it can take ahead of their time.

    Only values and their standard deviations are smoothed. All else is as the filter said it.
    """

    def __init__(
        self, fusion: Fusion, steps: Iterable[tuple[float, Mapping[str, Readings]]]
    ) -> None:
        self._fusion, self._steps = fusion, iter(steps)
        self._revisers = [_Reviser(tracker) for tracker in fusion.trackers.values()]
        self._waiting: deque[dict[str, Estimate]] = deque()

    def step(self, time_s: float, readings: Mapping[str, Readings]) -> dict[str, Estimate]:
        while not self._waiting or any(each.is_open(time_s) for each in self._revisers):
            if len(self._waiting) > MOST_AHEAD or not (ahead := next(self._steps, None)):
                break
            self._waiting.append(self._fusion.step(*ahead))
        estimates = self._waiting.popleft()
        for reviser in self._revisers:
            estimates |= reviser.closed(time_s, estimates)
        return estimates

    def calibrations(self) -> list[Calibration]:
        return self._fusion.calibrations()


class _Reviser:
    """Revises the estimates of one tracker's last scans after each further one."""

    def __init__(self, tracker: Tracker) -> None:
        assert isinstance(tracker.belief, DenseBelief)
        tracker.belief, tracker.watcher = HindsightBelief.holding(tracker.belief, []), self._revise
        self._tracker = tracker
        self._open: dict[int, tuple[float, Floats]] = {}  # each scan's time and fitted channels
        self._revised: dict[float, tuple[Floats, Floats]] = {}  # values and stds, by time

    def is_open(self, time_s: float) -> bool:
        return min((each[0] for each in self._open.values()), default=inf) <= time_s

    def closed(self, time_s: float, filtered: Mapping[str, Estimate]) -> dict[str, Estimate]:
        """The revised estimates of this time, which is then forgotten."""
        self._open = {number: each for number, each in self._open.items() if each[0] > time_s}
        if time_s not in self._revised:
            return {}
        value, std = self._revised.pop(time_s)
        return {
            name: filtered[name]._replace(value=value[at], std=std[at])
            for name, at in self._tracker.channels_of.items()
            if name in filtered
        }

    def _revise(
        self, time_s: float, channels: Floats, fit: Fit, doubt: Doubt, belief: Belief
    ) -> None:
        assert isinstance(belief, HindsightBelief)
        limit = chi_square_limit(max(len(belief.stages[-1].scan.sensors), 1))
        if fit.restarted or not fit.converged or fit.update.misfit(fit.explanation.change) > limit:
            self._open = {}  # a scan that nothing explains would spoil the earlier ones
            return
        amplitudes, was_open = np.column_stack([doubt.shift, doubt.root]), self._open
        self._open, present = {}, belief.held[-1]
        for held in belief.held:
            if held.number in was_open:
                then_s, fitted = was_open[held.number]
                self._revised[then_s] = self._moments(held, fitted, amplitudes)
                if present.number - held.number < LAG:
                    self._open[held.number] = then_s, fitted
        # Later phasors cannot tell how often an angle that is as good as unknown went round.
        if present.variance[-1] < (WIDEST_RAD / 2) ** 2:
            self._open[present.number] = time_s, channels

    def _moments(self, held: Held, fitted: Floats, amplitudes: Floats) -> tuple[Floats, Floats]:
        """A phasor follows a revision of the common angle on its circle, not on the tangent."""
        changes, orders = held.effects @ amplitudes, self._tracker.turning.orders
        changes[:, 0] += held.shift
        turning, angle_variance = held.slopes[:-1] @ held.slopes[-1], held.variance[-1]
        turn = changes[-1, 0] * orders * self._tracker.turning.is_part
        turned = fitted * np.cos(turn) + turning / orders * (np.sin(turn) - turn)
        variance = (
            held.variance[:-1].clip(0) + (fitted * orders * np.sin(turn)) ** 2 * angle_variance
        )
        spread = Spread(variance, changes[:-1], turning, angle_variance)
        return self._tracker.turning.moments(turned, slice(None), spread)


class Listener(list[tuple[float, Mapping[str, Readings]]]):
    """Takes an estimator's place, to gather the steps that a smoother needs."""

    def step(self, time_s: float, readings: Mapping[str, Readings]) -> dict[str, Estimate]:
        self.append((time_s, readings))
        return dict.fromkeys(readings, Estimate(np.empty(0)))
