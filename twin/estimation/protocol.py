"""What an estimator is given, and what it gives back."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple, Protocol

import numpy as np

from twin.arrays import Bools, Floats, Ints
from twin.estimation.models.base import NetworkModel
from twin.networks.couplings import Transfer
from twin.timeline import Timeline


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


class History(NamedTuple):
    """Earlier days of one network, at its sampling times, which are all negative."""

    times_s: Floats  # (times,)
    reference: Floats  # (times, channels)
    value: Floats  # (times, measured); NaN where there is no sample
    sigma: Floats

    def last(self, count: int) -> "History":
        return History(*(each[-count:] for each in self))


@dataclass(frozen=True)
class NetworkView:
    """All that an estimator may know of one network before the run."""

    models: Timeline[NetworkModel]  # it changes at announced events only
    measured: Ints  # rows of the model's channels
    step_s: float  # the shortest sampling period
    history: History

    @property
    def model(self) -> NetworkModel:
        return self.models.values[0]

    @cached_property
    def driver_rows(self) -> Ints:
        return self.model.rows(self.model.drivers)

    @cached_property
    def past_drivers(self) -> Floats:
        """(times, drivers) in the history, evenly ``step_s`` apart."""
        return self.history.reference[self.on_step(self.history)][:, self.driver_rows]

    def on_step(self, history: History) -> Bools:
        return np.rint(history.times_s * 1e3) % round(self.step_s * 1e3) == 0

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


class Estimator(Protocol):
    """Built from a Setup, then stepped at rising times."""

    def step(self, time_s: float, readings: Mapping[str, Readings]) -> Mapping[str, Estimate]:
        """An estimate for each network in ``readings``."""
