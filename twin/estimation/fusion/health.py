"""Which sensors are left out, when they may come back, and what is wrong with them."""

import numpy as np

from twin.arrays import Bools, Floats, Ints
from twin.estimation.findings import Finding
from twin.estimation.fusion.meters import Meters

REPEAT_VARIANCE = 4.0  # a value that a dead band repeats also repeats its error
LOG = 24  # scans of readings and estimates, from which a fault is named
PROBATION = 6  # readings in a row that must agree, before a sensor is used again
AGREEING, CONTRADICTING = 2.0, 5.0  # σ
SIGNIFICANT = 25.0  # the χ² by which a drift must beat a constant bias


class Health:
    def __init__(self, meters: Meters) -> None:
        count, self._meters = len(meters.rows), meters
        self._last = np.full(count, np.nan)
        self._run, self._repeats, self._seen = np.zeros((3, count))
        self._changed_s, self._agreed = np.zeros((2, count))
        self.is_out = np.zeros(count, dtype=bool)
        self._is_frozen = np.zeros(count, dtype=bool)
        self._accused: dict[int, tuple[float, float]] = {}  # the start, and the probability
        self._log = np.full((LOG, 4, count), np.nan)  # time, reading, estimate, variance

    def __deepcopy__(self, memo: object) -> "Health":
        twin = object.__new__(Health)
        vars(twin).update({k: v if k == "_meters" else v.copy() for k, v in vars(self).items()})
        return twin

    def admit(
        self, time_s: float, sensors: Ints, value: Floats, threshold: float
    ) -> tuple[Bools, Floats]:
        """Which readings are used, and a factor on the variance of each.

        A sensor is frozen once its run of equal values is too long for its own habit of repeating.
        Zero is exempt, as it is what a meter shows for as long as nothing flows.
        """
        repeats = (value == self._last[sensors]) & (value != 0)
        self._last[sensors], self._run[sensors] = value, (self._run[sensors] + 1) * repeats
        self._changed_s[sensors[~repeats]] = time_s
        self._repeats[sensors] += repeats
        self._seen[sensors] += 1
        habit = (self._repeats[sensors] + 1) / (self._seen[sensors] + 2)
        self._is_frozen[sensors] = repeats & (
            self._is_frozen[sensors] | (-self._run[sensors] * np.log(habit) > threshold)
        )
        return ~(self.is_out | self._is_frozen)[sensors], np.where(repeats, REPEAT_VARIANCE, 1.0)

    def exclude(self, sensor: int) -> None:
        self.is_out[sensor], self._agreed[sensor] = True, 0

    def accuse(self, sensor: int, start_s: float, probability: float) -> None:
        self._accused.setdefault(sensor, (start_s, probability))

    def acquit(self, sensor: int) -> None:
        self.is_out[sensor] = False
        self._accused.pop(sensor, None)

    def review(
        self, time_s: float, sensors: Ints, value: Floats, misfit: Floats, variance: Floats
    ) -> None:
        """``variance`` is that of the misfit, for the sensors that were left out."""
        self._log = np.roll(self._log, 1, axis=0)
        self._log[0] = np.nan
        self._log[0][:, sensors] = np.full(len(value), time_s), value, value - misfit, variance
        off = abs(misfit) / np.sqrt(variance)
        self._agreed[sensors] = (self._agreed[sensors] + 1) * (off < AGREEING)
        for sensor in sensors[self._is_frozen[sensors] & (off > CONTRADICTING)].tolist():
            self.accuse(sensor, self._changed_s[sensor], 1.0)
        self.is_out &= self._agreed < PROBATION

    def findings(self) -> tuple[list[Finding], set[str]]:
        """The faults that are still being named, and the sensors of which no more will be said."""
        found, closed, oldest_s = [], set(), np.fmin.reduce(self._log[-1, 0], initial=np.inf)
        for sensor, (start_s, probability) in list(self._accused.items()):
            name = self._meters.names[sensor]
            if not (self.is_out[sensor] or self._is_frozen[sensor]):
                del self._accused[sensor]
                closed.add(name)
            elif (
                start_s < oldest_s < np.inf
                and self._log[-1, 0, sensor] > start_s + 0
                and self._is_named(sensor)
            ):
                closed.add(name)
            else:
                kind, size = self._diagnosis(sensor, start_s)
                found.append(Finding(kind, name, float(start_s), size, probability))
        return found, closed

    def _is_named(self, sensor: int) -> bool:
        return True

    def _diagnosis(self, sensor: int, start_s: float) -> tuple[str, float | None]:
        since = self._log[self._log[:, 0, sensor] >= start_s]
        time_s, value, estimate, variance = since[:, :, sensor].T
        error = value - estimate
        if self._run[sensor] >= max(len(value) - 1, 2):
            return "stuck", None

        def misfit(expected: Floats) -> float:
            return float(np.nansum((value - expected) ** 2 / variance))

        # A fault that needs no size is taken where it leaves little of the error unexplained.
        allowed = max(misfit(estimate) / CONTRADICTING**2, AGREEING**2 * len(value))
        if misfit(-estimate) < min(allowed, misfit(estimate) / AGREEING**2):
            return "sign", None
        alike = self._meters.quantities == self._meters.quantities[sensor]
        for other in (each for each in self._accused if each != sensor and alike[each]):
            mirrored = np.nansum((since[:, 1, other] - estimate) ** 2 / since[:, 3, other])
            if max(misfit(since[:, 2, other]), mirrored) < min(
                allowed, misfit(estimate) / AGREEING**2
            ):
                return "swap", None
        if len(value) > 2:
            trend = np.polyval(np.polyfit(time_s - start_s, error, 1), time_s - start_s)
            if misfit(estimate + error.mean()) > SIGNIFICANT + 2 * misfit(estimate + trend):
                return "drift", float(error[0])
        return "bias", float(error.mean())
