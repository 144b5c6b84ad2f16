"""What an estimator is given, and what it gives back."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from functools import cached_property
from typing import NamedTuple, Protocol

import numpy as np

from twin.arrays import Bools, Floats, Ints
from twin.channels import is_angle, wrapped
from twin.clock import DAY_S, TICKS_PER_S, ticks
from twin.estimation.filters.belief import Belief, triangularize
from twin.estimation.findings import Finding
from twin.estimation.models.base import NetworkModel
from twin.estimation.models.turned import turned
from twin.estimation.phasors import Phasors
from twin.instruments import Instrument
from twin.networks.couplings import Transfer
from twin.timeline import Timeline

DENSE_STATES = 1000  # beyond these, an estimator that has a sparse form takes it
LEAST_STEPS = 50  # a shorter history is not used
UNKNOWN_SHARE = 0.3  # of its nominal size: how far off a driver may be, if nothing else is known
NOT_CONVERGED = "the fit did not converge"  # an event


class Readings(NamedTuple):
    """The samples of one network that are stamped with one time. There may be none."""

    rows: Ints  # of the model's channels
    value: Floats
    sigma: Floats


NO_READINGS = Readings(np.empty(0, dtype=np.intp), np.empty(0), np.empty(0))


class Estimate(NamedTuple):
    """One network at one time. All but ``value`` may be left out."""

    value: Floats  # (channels,)
    std: Floats | None = None
    predicted: Floats | None = None  # (channels,), before this time's readings
    innovation_std: Floats | None = None  # (readings,)
    flagged: Bools | None = None  # (readings,), taken for bad data
    nis: float | None = None
    events: tuple[str, ...] = ()  # anything out of the ordinary, to be counted
    findings: tuple[Finding, ...] = ()  # those that are new, or have changed


class History(NamedTuple):
    """Earlier days of one network, at its sampling times, which are all negative."""

    times_s: Floats  # (times,)
    reference: Floats  # (times, channels)
    value: Floats  # (times, measured); NaN where there is no sample
    sigma: Floats

    def last(self, count: int) -> "History":
        return History(*(each[-count:] for each in self))

    def first(self, count: int) -> "History":
        return History(*(each[:count] for each in self))


class Posterior(NamedTuple):
    """What goes with a reference that is estimated from the history's measurements."""

    drivers: Floats  # (times, drivers): one draw, in the slack's frame; empty after static fits
    gross: Bools  # (times, measured): the samples taken for bad data


@dataclass(frozen=True)
class NetworkView:
    """All that an estimator may know before the run, of a network or one harmonic order of it."""

    models: Timeline[NetworkModel]  # it changes at announced events only
    measured: Ints  # rows of the model's channels
    step_s: float  # the shortest sampling period
    history: History
    phasors: Phasors | None = None  # if they all turn against the clock by a common angle
    past_angle_rad: Floats | None = None  # (times,) the fundamental's, in the history
    posterior: Posterior | None = None  # None if the reference is the true states
    # A grid without a history: a root of its voltages' range, as far as its file tells.
    assumed_range: Floats | None = None
    _by_drivers: dict[tuple[int, int], Floats] = field(default_factory=dict, init=False)

    @property
    def model(self) -> NetworkModel:
        return self.models.values[0]

    @cached_property
    def angles(self) -> Bools:
        return np.array([is_angle(channel) for channel in self.model.channels])

    @cached_property
    def driver_rows(self) -> Ints:
        return self.model.rows(self.model.drivers)

    @cached_property
    def driver_size(self) -> Floats:
        if self.model.static:
            return self.model.scale
        size = abs(self.model.nominal_drivers[self.model.is_load])
        size = np.maximum(size, 0.2 * size.mean() + 1e-9) if size.size else size
        return np.r_[size, self.model.strays / UNKNOWN_SHARE]

    @cached_property
    def unknown_drivers(self) -> Floats:
        return UNKNOWN_SHARE * self.driver_size

    @cached_property
    def past_drivers(self) -> Floats:
        """(times, drivers) in the history, evenly ``step_s`` apart, in the slack's frame."""
        return self.drawn_drivers[self.on_step(self.history)]

    @cached_property
    def drawn_drivers(self) -> Floats:
        """The same at all times. Estimates move less than the truth, and not at all where no sensor
        sees it. So statistics are learnt from a draw of their posterior."""
        if self.posterior and self.posterior.drivers.size:
            return self.posterior.drivers
        if not len(self.history.times_s):
            return np.empty((0, len(self.driver_rows)))
        return self.in_slack_frame(self.history.reference[:, self.driver_rows])

    def in_slack_frame(self, drivers: Floats) -> Floats:
        """Drivers (times, drivers) against the clock, at the history's last times."""
        if self.phasors is None or self.past_angle_rad is None or not len(drivers):
            return drivers
        return turned(drivers.T, -self.phasors.order * self.past_angle_rad[-len(drivers) :]).T

    @cached_property
    def mean_drivers(self) -> Floats:
        past = self.past_drivers
        return past.mean(axis=0) if len(past) else self.model.nominal_drivers

    @cached_property
    def typical_drivers(self) -> Belief:
        """The drivers' mean and covariance in the history, which serve as pseudo-measurements.

        For voltages they are so wide that they only settle what the sensors cannot see.
        """
        past, mean = self.past_drivers, self.mean_drivers
        if self.model.static or len(past) < 2:
            return Belief(mean, np.diag(self.unknown_drivers))
        # A short history shows too little of the range, and a constant load none.
        unseen = max(0.03, 1 - len(past) * self.step_s / DAY_S) * self.unknown_drivers
        return Belief(mean, triangularize((past - mean).T / np.sqrt(len(past)), diagonal=unseen))

    @cached_property
    def typical_state(self) -> Floats:
        return self.model.steady(self.typical_drivers.mean)[0]

    @cached_property
    def pick(self) -> Floats:
        """The matrix that gives the drivers from the state."""
        return self.model.jacobian(self.typical_state, self.driver_rows)

    def by_drivers(self, model: NetworkModel, step_s: float) -> Floats:
        """How an error in the drivers enters the state in one step, at the typical state."""
        key = (id(model), ticks(step_s))
        if key not in self._by_drivers:
            self._by_drivers[key] = model.linearise(
                self.typical_state, self.typical_drivers.mean, step_s
            ).by_drivers
        return self._by_drivers[key]

    def difference(self, first: Floats, second: Floats, rows: Ints | slice = slice(None)) -> Floats:
        """Of values (..., rows), with angles wrapped."""
        return np.where(self.angles[rows], wrapped(first - second), first - second)

    def on_step(self, history: History) -> Bools:
        return np.rint(history.times_s * TICKS_PER_S) % ticks(self.step_s) == 0

    def readings(self, history: History, number: int) -> Readings:
        present = np.isfinite(history.value[number])
        return Readings(
            self.measured[present], history.value[number, present], history.sigma[number, present]
        )


@dataclass(frozen=True)
class Setup:
    networks: Mapping[str, NetworkView]  # upstream networks first
    transfers: Sequence[Transfer]
    seed: int
    key: str  # a digest of all this, for the cache
    learned_voltage_noise: bool = False
    independent_loads: bool = False
    instruments: Mapping[str, Instrument] = field(default_factory=dict)  # by measured channel
    held_out: frozenset[str] = frozenset()  # channels whose samples the agent keeps back


class Estimator(Protocol):
    """Built from a Setup, then stepped at rising times.

    It may also have a method ``calibrations()``, which gives a sequence of ``Calibration``.
    """

    def step(self, time_s: float, readings: Mapping[str, Readings]) -> Mapping[str, Estimate]:
        """An estimate for each network in ``readings``."""
