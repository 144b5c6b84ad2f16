"""One network's filter: a model, a filter, a forecaster and a weighting put together."""

from collections.abc import Mapping
from dataclasses import dataclass, field
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np

from twin.arrays import Floats, Ints
from twin.channels import is_angle, wrapped
from twin.estimation import recovery
from twin.estimation.belief import Belief, Projection, triangularize
from twin.estimation.filters import Filter
from twin.estimation.forecasters import Forecaster
from twin.estimation.models.base import NetworkModel
from twin.estimation.protocol import NO_READINGS, Estimate, NetworkView, Readings
from twin.estimation.static import UNKNOWN_SHARE, driver_size, fit_steady, outputs, typical_drivers
from twin.estimation.weights import Innovations, Weighting, discounted

FLAG_SIGMAS = 4.0


class Transition:
    """A step to the forecast drivers. An error in the old drivers is carried into the new."""

    def __init__(
        self, model: NetworkModel, mean: Floats, forecast: Floats, carry: Floats, step_s: float
    ) -> None:
        self.model, self.mean, self.forecast, self.carry, self.step_s = (
            model,
            mean,
            forecast,
            carry,
            step_s,
        )
        self.linear = model.static

    def __call__(self, points: Floats) -> Floats:
        drivers = self.forecast[:, None] + self.carry @ (points - self.mean[:, None])
        return self.model.advance(points, drivers, self.step_s)

    def tangent(self, state: Floats) -> tuple[Floats, Floats]:
        step = self.model.linearise(
            state, self.forecast + self.carry @ (state - self.mean), self.step_s
        )
        return step.state, step.by_state + step.by_drivers @ self.carry


class Measurement:
    """The channels that arrived. Angles are given on the same turn as their readings."""

    def __init__(self, model: NetworkModel, readings: Readings, angles: np.ndarray) -> None:
        self.model, self.rows, self.linear = model, readings.rows, model.is_linear(readings.rows)
        self.angles, self.reading = np.flatnonzero(angles[readings.rows]), readings.value

    def __call__(self, points: Floats) -> Floats:
        values = self.model.observe(points, self.rows)
        if len(self.angles):
            near = self.reading[self.angles]
            near = near + wrapped(values[self.angles, 0] - near)  # the first point is the mean
            values[self.angles] = near[:, None] + wrapped(values[self.angles] - near[:, None])
        return values

    def tangent(self, state: Floats) -> tuple[Floats, Floats]:
        return self(state[:, None])[:, 0], self.model.jacobian(state, self.rows)


class Track(NamedTuple):
    """All that a tracker remembers."""

    time_s: float
    belief: Belief
    forecast_memory: Any
    weight_memory: Any
    streak: Ints


class Outcome(NamedTuple):
    track: Track
    predicted: Floats | None  # the state
    innovation_std: Floats | None
    flagged: np.ndarray | None
    nis: float | None
    events: tuple[str, ...]


@dataclass(frozen=True)
class Tracker:
    view: NetworkView
    filter: Filter
    forecaster: Forecaster
    driver_noise: Floats  # (drivers, drivers), a root of the forecast's covariance over one period
    model_noise: float  # the same for the model's own error, as a share of each state's size
    weighting: Weighting | None = None
    carry: float = 1.0
    calibration: Floats | None = None  # (channels,) see ``weights.discounted``
    _by_drivers: dict[tuple[int, float], Floats] = field(default_factory=dict, init=False)

    @cached_property
    def pick(self) -> Floats:
        """The matrix that gives the drivers from the state."""
        model = self.view.model
        return model.jacobian(self._typical_state, self.view.driver_rows)

    @cached_property
    def _typical_state(self) -> Floats:
        return self.view.model.steady(typical_drivers(self.view).mean)[0]

    @cached_property
    def _angles(self) -> np.ndarray:
        return np.array([is_angle(channel) for channel in self.view.model.channels])

    def drivers(self, track: Track) -> Floats:
        model = self.view.models.at(track.time_s)
        return model.observe(track.belief.mean[:, None], self.view.driver_rows)[:, 0]

    def step(
        self, track: Track | None, time_s: float, readings: Readings, given: Mapping[int, float]
    ) -> Outcome:
        """``given`` has the drivers that other networks predict, by their number."""
        model = self.view.models.at(time_s)
        if track is None:
            return self._start(model, time_s, readings)
        step_s = time_s - track.time_s
        steps = step_s / self.view.step_s
        forecast = self.forecaster.predict(track.forecast_memory, time_s, steps).copy()
        carry = self.carry * self.pick
        forecast[list(given)], carry[list(given)] = list(given.values()), 0.0
        by_drivers, noise = self._noise_path(model, step_s), self.driver_noise * np.sqrt(steps)
        jumped = model is not self.view.models.at(track.time_s)  # an announced event
        if jumped:
            noise = np.diag(UNKNOWN_SHARE * driver_size(model))
        transition = Transition(model, track.belief.mean, forecast, carry, step_s)
        own_noise = self.model_noise * np.sqrt(steps) * model.scale
        belief = prior = self.filter.predict(
            track.belief, transition, by_drivers @ noise, own_noise
        )

        weight_memory, streak = track.weight_memory, track.streak
        innovation_std, flagged, nis, events = None, None, None, []
        if len(readings.rows):
            measurement = Measurement(model, readings, self._angles)
            expected, innovations = self._innovations(prior, measurement, readings)
            innovation_std = np.sqrt(innovations.spread + readings.sigma**2)
            value, sigma = innovations.value, readings.sigma
            if self.weighting:
                streak = recovery.streaks(streak, innovations)
                if (
                    wider := self._widened(prior, by_drivers, streak, innovations, model)
                ) is not None:
                    cleared = readings.rows[recovery.suspects(streak[readings.rows])]
                    weight_memory = self.weighting.forget(weight_memory, cleared)
                    prior, jumped, streak = wider, True, np.zeros_like(streak)
                    expected, innovations = self._innovations(prior, measurement, readings)
                    events.append("jump accepted")
                factors, weight_memory = self.weighting.factors(weight_memory, time_s, innovations)
                flagged = (factors > 1) & (abs(innovations.value) > FLAG_SIGMAS * innovation_std)
                value, sigma = discounted(innovations, factors, self._calibration(readings))
            belief, _, nis = self.filter.update(
                prior, measurement, expected, expected.mean + value, sigma
            )
        if not self._sound(belief, model):
            return self._start(model, time_s, readings)._replace(events=("diverged and restarted",))
        track = track._replace(
            time_s=time_s, belief=belief, weight_memory=weight_memory, streak=streak
        )
        drivers = self.drivers(track)
        if jumped:
            memory = self.forecaster.start(drivers)
        else:
            memory = self.forecaster.update(track.forecast_memory, time_s, steps, drivers)
        return Outcome(
            track._replace(forecast_memory=memory),
            prior.mean,
            innovation_std,
            flagged,
            nis,
            tuple(events),
        )

    def estimate(self, outcome: Outcome) -> Estimate:
        model = self.view.models.at(outcome.track.time_s)
        value, std = outputs(model, *outcome.track.belief)
        predicted = outcome.predicted
        if predicted is not None:
            predicted = model.observe(predicted[:, None], np.arange(len(value)))[:, 0]
        return Estimate(value, std, predicted, *outcome[2:])

    def _start(self, model: NetworkModel, time_s: float, readings: Readings) -> Outcome:
        prior = typical_drivers(self.view)
        fit = fit_steady(model, prior, readings, robust=self.weighting is not None)
        belief = Belief(
            fit.state, triangularize(fit.root, diagonal=max(self.model_noise, 1e-9) * model.scale)
        )
        if not self._sound(belief, model):  # these readings are beyond all reason
            return self._start(model, time_s, NO_READINGS)
        channels = len(model.channels)
        weight_memory = self.weighting.start(channels) if self.weighting else None
        track = Track(time_s, belief, None, weight_memory, np.zeros(channels, dtype=np.intp))
        track = track._replace(forecast_memory=self.forecaster.start(self.drivers(track)))
        return Outcome(
            track,
            None,
            None,
            fit.factor > (FLAG_SIGMAS / 3) ** 4 if self.weighting else None,
            None,
            (),
        )

    def _sound(self, belief: Belief, model: NetworkModel) -> bool:
        return bool((abs(belief.mean) < 1e3 * model.scale).all() and np.isfinite(belief.root).all())

    def _innovations(
        self, prior: Belief, measurement: Measurement, readings: Readings
    ) -> tuple[Projection, Innovations]:
        expected = self.filter.project(prior, measurement)
        spread = expected.variance() * self._calibration(readings)
        return expected, Innovations(
            readings.rows, readings.value - expected.mean, spread, readings.sigma
        )

    def _calibration(self, readings: Readings) -> Floats:
        return (
            np.ones(len(readings.rows))
            if self.calibration is None
            else self.calibration[readings.rows]
        )

    def _widened(
        self,
        prior: Belief,
        by_drivers: Floats,
        streak: Ints,
        innovations: Innovations,
        model: NetworkModel,
    ) -> Belief | None:
        streak = streak[innovations.rows]
        if not recovery.suspects(streak).any():
            return None
        jacobian, reach = (
            model.jacobian(prior.mean, innovations.rows),
            by_drivers * UNKNOWN_SHARE * driver_size(model),
        )
        jump = recovery.explaining_jump(
            streak, innovations, jacobian @ prior.root, jacobian @ reach
        )
        if jump is None:
            return None
        return Belief(prior.mean, triangularize(prior.root, reach * jump, (reach @ jump)[:, None]))

    def _noise_path(self, model: NetworkModel, step_s: float) -> Floats:
        """How an error in the drivers enters the state, taken at the typical operating point."""
        key = (id(model), round(step_s, 3))
        if key not in self._by_drivers:
            state = self._typical_state
            self._by_drivers[key] = model.linearise(state, self.pick @ state, step_s).by_drivers
        return self._by_drivers[key]
