"""The estimator of one set of networks that are tied together."""

import copy
from collections.abc import Callable, Mapping
from math import inf, sqrt, tau
from typing import NamedTuple

import numpy as np

from twin.arrays import Bools, Floats, Ints
from twin.channels import order_of
from twin.estimation.checks import chi_square_limit
from twin.estimation.findings import Calibration, Finding
from twin.estimation.fusion.belief import BIAS, OUTLIER, Belief, Scan, Spread, Suspects
from twin.estimation.fusion.fit import Fit, Fitter
from twin.estimation.fusion.health import Health
from twin.estimation.fusion.learning import Learning
from twin.estimation.fusion.reporting import Standing, calibrations, plant_findings
from twin.estimation.fusion.screening import Rates, Screen, threshold
from twin.estimation.fusion.selection import Doubt
from twin.estimation.fusion.states import Transition
from twin.estimation.fusion.system import Moment, Point, System
from twin.estimation.phasors import Phasors
from twin.estimation.protocol import NO_READINGS, NOT_CONVERGED, Estimate, Readings, Setup

WILD = 1e3  # times the largest value of its quantity: no reading, but a mark or a wrong unit
RESTART_SHARE = 0.25  # of a level's first variance, which it gains at a new start
UNLIKELY = -4.5  # the log odds below which a suspect is taken off the list
COMPETITIVE = 2.0  # the log likelihood ratio with which a bias stays on it all the same
LOST_SHARE = 0.4  # of the sensors: with more of them out, it is the estimate that is wrong


class Stepped(NamedTuple):
    """Of all channels and of the sensors that were read."""

    value: Floats
    std: Floats
    predicted: Floats
    innovation_std: Floats
    flagged: Bools
    nis: float
    events: tuple[str, ...]
    findings: list[Finding]


class Tracker:
    def __init__(self, setup: Setup, system: System, start: Callable[[Floats], Belief]) -> None:
        """``start`` makes the first belief from the states' variances."""
        self._system, self._states, self._setup = system, system.states, setup
        self.belief, self._number = start(system.states.initial), 0
        self._learning, self._rates = Learning(system), Rates(system.states)
        self._health = Health(system.meters)
        self._sensor = np.full(len(system.channels), -1)
        self._sensor[system.meters.rows] = np.arange(len(system.meters.rows))
        grids = [
            name for name in system.names if name.startswith("power") and len(self._states.angle)
        ]
        self._phasors = {name: Phasors(setup.networks[name].model, []) for name in grids}
        self.is_part = np.array(
            [name.partition("@")[0].endswith(("_re", "_im")) for name in system.channels]
        )
        self.orders = np.array([order_of(name) for name in system.channels])
        self._usual_surprise, self.channels_of = 0.0, system.channels_of
        # A smoother is shown each scan's time, channels and fit, before its suspects are settled.
        self.watcher: Callable[[float, Floats, Fit, Doubt, Belief], None] | None = None
        self.restart()

    def __deepcopy__(self, memo: dict[int, object]) -> "Tracker":
        twin = copy.copy(self)
        for name in "_learning", "_rates", "_health", "_standing", "_times_s":
            setattr(
                twin, name, copy.deepcopy(getattr(self, name), {id(self._system): self._system})
            )
        return twin

    def restart(self) -> None:
        """The next scan starts anew, but for what has been learnt of what lasts."""
        self._time_s, self._first = -inf, self._number
        self._health.forgive()
        self._standing = Standing()
        self._times_s: dict[int, float] = {}
        self._unknowns, self._channels = np.empty((2, 0))
        if self._number:
            states, suspects = self._states, self.belief.suspects
            is_lost = states.fades | (states.initial == 0)
            variance = (
                np.where(is_lost, self._learning.noise.values, RESTART_SHARE * states.moves)
                * states.initial
            )
            variance[states.angle] = states.initial[states.angle]
            settled = self.belief.settled(
                suspects["active"], np.zeros(len(suspects), bool), np.empty((len(suspects), 0))
            )
            self.belief = settled.restarted(
                Transition(
                    np.sqrt(1 - RESTART_SHARE * states.moves) * ~is_lost,
                    variance,
                    states.angle,
                    0.0,
                )
            )

    def calibrations(self) -> list[Calibration]:
        return calibrations(
            self._states, self.belief.mean, self.belief.variances(), self._states.initial
        )

    def step(
        self, time_s: float, readings: Mapping[str, Readings], *, quietly: bool = False
    ) -> dict[str, Estimate]:
        """``quietly``, as in the history, nothing is worked out for the user."""
        system, own = self._system, [readings.get(name, NO_READINGS) for name in self._system.names]
        rows = np.concatenate(
            [
                each.rows + at.start
                for each, at in zip(own, system.channels_of.values(), strict=True)
            ]
        )
        known = self._sensor[rows] >= 0
        value, sigma = (
            np.concatenate([getattr(each, name) for each in own])[known]
            for name in ("value", "sigma")
        )
        sensors = self._sensor[rows[known]]
        with np.errstate(all="ignore"):
            try:
                stepped = self._step(time_s, sensors, value, sigma, quietly)
            except np.linalg.LinAlgError:
                self.restart()
                stepped = self._step(time_s, sensors[:0], value[:0], sigma[:0], quietly)
                stepped = stepped._replace(
                    innovation_std=sigma, flagged=np.ones(len(sigma), bool), events=(NOT_CONVERGED,)
                )
                self.restart()
        innovation_std, flagged = np.full(len(rows), np.nan), np.zeros(len(rows), dtype=bool)
        innovation_std[known], flagged[known] = stepped.innovation_std, stepped.flagged
        estimates, first, findings = {}, 0, tuple(stepped.findings)
        for (name, at), each in zip(system.channels_of.items(), own, strict=True):
            read, first = slice(first, first + len(each.rows)), first + len(each.rows)
            if name in readings:
                nis = stepped.nis * len(each.rows) / max(len(rows), 1)
                arrays = stepped.value[at], stepped.std[at], stepped.predicted[at]
                estimates[name] = Estimate(
                    *arrays, innovation_std[read], flagged[read], nis, stepped.events, findings
                )
                findings = ()
        return estimates

    def _step(
        self, time_s: float, sensors: Ints, value: Floats, sigma: Floats, quietly: bool
    ) -> Stepped:
        system, states, meters, learning = (
            self._system,
            self._states,
            self._system.meters,
            self._learning,
        )
        moment, number = Moment(time_s, time_s - self._time_s), self._number
        transition = states.transition(
            moment.step_s if number > self._first else 0.0, learning.noise.values
        )
        prior, needed = self.belief.predicted(transition), threshold(system.step_s)
        if number == self._first:
            start = system.solved(moment, prior.mean)
            self._unknowns, self._channels = start.unknowns, system.evaluate(moment, start)[1]
        used, inflation = self._health.admit(time_s, sensors, value, needed)
        used &= abs(value) < WILD * meters.typical(self._channels, sensors, value)
        sigma = self._health.grown(sensors, sigma)
        variance = sigma**2 * learning.readings.values[sensors]
        scan = Scan(number, sensors[used], value[used], (variance * inflation)[used])
        learning.sigma[sensors] = sigma
        start = self._aligned(moment, scan, Point(self._unknowns, prior.mean))
        mean = prior.mean.copy()
        mean[states.angle] += tau * np.rint((start.state - mean)[states.angle] / tau)

        signs = system.signs(moment, mean, prior.variances())
        rates = self._rates.per_day(states.per_day), self._rates.outliers
        screen = Screen(
            states,
            scan,
            self._first,
            system.step_s,
            *rates,
            self._health.suspicion(),
            learning.sigma,
            signs,
        )
        fitter = Fitter(system, moment, screen, prior, mean)
        # The χ² of many readings varies by more than a finding needs.
        alarming = 3 * (max(needed, sqrt(len(scan.sensors))) + self._usual_surprise)
        fit = fitter.best(start, alarming)
        self._usual_surprise += (
            np.clip(fitter.surprise(fit), 0, alarming) - self._usual_surprise
        ) / 10
        update, explanation, doubt = fit.update, fit.explanation, fit.explanation.doubt()
        self._time_s, self._times_s[number], self._number = time_s, time_s, number + 1
        self._unknowns, self._channels = fit.point.unknowns, system.evaluate(moment, fit.point)[1]

        nis = update.misfit(explanation.change)
        estimate, std = self._published(
            fit, doubt, meters.rows[sensors[~used]] if quietly else slice(None)
        )
        # What no explanation accounts for must show in the intervals.
        std *= (
            np.sqrt(nis / len(scan.sensors))
            if nis > chi_square_limit(max(len(scan.sensors), 1))
            else 1.0
        )
        misfit = meters.misfit(sensors, value, self._channels, fit.point.state[states.lasting])
        spread = variance + std[meters.rows[sensors]] ** 2 * ~used
        flagged = ~used | np.isin(sensors, self._faulty(explanation.suspects, doubt))
        flagged |= np.isin(sensors, update.discarded)
        self._health.was_flagged[sensors] = flagged
        self._health.judge(explanation.suspects, doubt.probability, self._times_s, prior.window)
        self._health.review(time_s, sensors, value, misfit, spread, needed)
        faults, closed = self._health.findings()
        self._standing.close(-inf, closed, ())
        units = states.sizes(time_s, fit.point.state)
        findings = plant_findings(
            states, units, explanation, doubt, self._times_s, self._first, needed
        )
        news = self._standing.news([*findings, *faults])
        news += [Finding("unexplained", system.names[0], time_s)] * (
            fit.restarted and number > self._first
        )

        learning.note(transition.variance, scan, inflation[used] == 1)
        learning.learn(update, explanation, number)
        self.belief = learning.with_priors(self._settled(fit, doubt), number)
        self._rates.count(
            self._just_settled, len(update.discarded), len(scan.sensors), system.step_s
        )
        spread[used] = update.innovation_variance()
        is_lost = np.count_nonzero(self._health.is_out) > max(LOST_SHARE * len(meters.rows), 2)
        if is_lost:
            news += self._standing.news(findings)
        if not fit.converged:
            std = np.hypot(std, estimate - fitter.predicted)
        if not fit.converged or is_lost:
            self.restart()
        events = () if fit.converged else (NOT_CONVERGED,)
        return Stepped(estimate, std, fitter.predicted, np.sqrt(spread), flagged, nis, events, news)

    def _aligned(self, moment: Moment, scan: Scan, point: Point) -> Point:
        """With the common angle at which the last voltages meet this scan's phasors."""
        rows, angle = self._system.meters.rows[scan.sensors], self._states.angle
        channels = self._system.evaluate(moment, point)[1] if self._phasors else self._channels
        for name, phasors in self._phasors.items():
            view, at = self._setup.networks[name], self._system.channels_of[name]
            own, model = (at.start <= rows) & (rows < at.stop), view.models.at(moment.time_s)
            readings = rows[own] - at.start, scan.value[own], np.sqrt(scan.variance[own])
            if found := phasors.align(model, channels[at][view.driver_rows], *readings):
                state = point.state.copy()
                state[angle] += found.angle_rad / phasors.order
                return Point(point.unknowns, state)
        return point

    def _published(self, fit: Fit, doubt: Doubt, rows: Ints | slice) -> tuple[Floats, Floats]:
        """The mean and standard deviation of these channels, over all explanations."""
        spread = fit.update.channels(rows, np.column_stack([doubt.shift, doubt.root]))
        return self.moments(self._channels, rows, spread)

    def moments(self, fitted: Floats, rows: Ints | slice, spread: Spread) -> tuple[Floats, Floats]:
        """The first of the spread's changes moves the mean, and the others are a root."""
        value, std = fitted.copy(), np.zeros(len(fitted))
        variance, changes, turning, angle = spread
        value[rows] += changes[:, 0]
        variance += np.einsum("ij,ij->i", changes[:, 1:], changes[:, 1:])
        # A phasor turns on a circle, so with a wide angle its mean lies inside that.
        wide = angle * self.orders[rows] ** 2 * self.is_part[rows]
        tangent, along = (turning / self.orders[rows]) ** 2, value[rows] ** 2
        variance += tangent * (-np.expm1(-2 * wide) / 2 - wide) + along * np.expm1(-wide) ** 2 / 2
        value[rows] *= np.exp(-wide / 2)
        std[rows] = np.sqrt(variance.clip(0))
        return value, std

    def _faulty(self, suspects: Suspects, doubt: Doubt) -> Ints:
        """The sensors whose reading in this scan is more likely faulty than not."""
        kind = suspects["kind"]
        is_on = (kind == BIAS) | ((kind == OUTLIER) & (suspects["start"] == self._number - 1))
        return np.flatnonzero(np.bincount(suspects["at"][is_on], doubt.probability[is_on]) > 0.5)

    def _settled(self, fit: Fit, doubt: Doubt) -> Belief:
        """Suspects leave at the end of the window, and an outlier as soon as it has no rival."""
        explanation, belief = (
            fit.explanation,
            fit.update.finished(fit.point, fit.explanation.suspects),
        )
        if self.watcher:
            self.watcher(self._time_s, self._channels, fit, doubt, belief)
        suspects, oldest = explanation.suspects, self._number - belief.window
        is_old, is_active = suspects["start"] <= oldest, suspects["active"]
        # A bias is unlikely at first, and must wait for its second reading.
        promise = explanation.promise() + (suspects["kind"] == BIAS) * (
            suspects["cost"] + UNLIKELY - COMPETITIVE
        )
        stays = ~is_old & (suspects["usual"] > 0) & (promise > UNLIKELY)
        is_clear = (suspects["kind"] == OUTLIER) & ~explanation.contested(stays)
        settled = is_active & (is_old | is_clear)
        self._just_settled = suspects[settled & (suspects["start"] > self._first)]
        self._standing.close(self._times_s.pop(oldest, -inf), (), self._states.findings)
        left = doubt.moves[:, np.isin(doubt.owners, np.flatnonzero(settled | is_old))]
        return belief.settled(settled, np.where(is_active, ~settled, stays), left)
