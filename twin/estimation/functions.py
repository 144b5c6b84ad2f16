"""A model's step and its measurements, as the functions that filters take."""

from dataclasses import dataclass

import numpy as np

from twin.arrays import Bools, Floats
from twin.channels import wrapped
from twin.estimation.models.base import NetworkModel
from twin.estimation.protocol import Readings


@dataclass
class Transition:
    """A step to the forecast drivers, shifted by ``carry`` times a point's offset from the mean."""

    model: NetworkModel
    mean: Floats
    forecast: Floats
    carry: Floats  # (drivers, states)
    step_s: float

    @property
    def linear(self) -> bool:
        return self.model.static

    def __call__(self, points: Floats) -> Floats:
        drivers = self.forecast[:, None] + self.carry @ (points - self.mean[:, None])
        return self.model.advance(points, drivers, self.step_s)

    def tangent(self, state: Floats) -> tuple[Floats, Floats]:
        drivers = self.forecast + self.carry @ (state - self.mean)
        if self.model.static:
            return self.model.settled(drivers), self.model.settled(self.carry)
        step = self.model.linearise(state, drivers, self.step_s)
        return step.state, step.by_state + step.by_drivers @ self.carry


class Measurement:
    """The channels that arrived. Angles are given on the same turn as their readings."""

    def __init__(self, model: NetworkModel, readings: Readings, angles: Bools) -> None:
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
