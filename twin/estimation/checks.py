"""The checks that every estimate passes through, whoever made it."""

from collections.abc import Sequence
from functools import cache

import numpy as np
from scipy.special import chdtri

from twin.channels import is_angle, order_of, partner, quantity_of, wrapped
from twin.estimation.protocol import NOT_CONVERGED, Estimate, Readings

FALSE_ALARMS = 1e-6  # a step: a sound estimator then fails once in ten years of 5-minute samples
ROUNDING = 1e-7  # in any unit: what iterations leave of a value that is known exactly
DIVERGED = 1e30  # no quantity comes near this in any unit, and its square is still a number
HIGHEST_PU = 2.0  # a healthy phase reaches √3 in an earth fault, and nothing lasts above that
PHYSICAL = {
    "voltage magnitude": (0.0, HIGHEST_PU),
    "pressure": (0.0, np.inf),  # absolute
    "temperature": (-50.0, 374.0),  # from the coldest ground to water's critical point
    "boundary temperature": (-50.0, 374.0),
}
MISFIT = "the estimate does not fit its readings (χ² test)"
MOST_REJECTED = "most readings are rejected"
LASTING = 12  # samples in a row; chance and passing outliers never come near it
LONG_REJECTED = "several channels stay rejected, so either their sensors or the model are wrong"
NO_PREDICTION = "a prediction is missing, so its innovation is not scored"
NOT_PHYSICAL = "is not physical"
RESTARTED = "diverged and restarted"  # an estimator's own event
FAILURES = frozenset(
    {MISFIT, MOST_REJECTED, LONG_REJECTED, NO_PREDICTION, NOT_CONVERGED, RESTARTED}
    | {f"a {name} {NOT_PHYSICAL}" for name in PHYSICAL}
)


def is_failure(event: str) -> bool:
    """Whether an event, stored as "part: text", casts doubt on the estimate. The others only say
    what happened, whatever words or names they hold."""
    return event.partition(": ")[2] in FAILURES


@cache
def chi_square_limit(degrees: int) -> float:
    return float(chdtri(degrees, FALSE_ALARMS))


class Checks:
    """For one network, or one harmonic order of it."""

    def __init__(self, part: str, channels: Sequence[str]) -> None:
        self.part, self.size = part, len(channels)
        self._angles = np.array([is_angle(channel) for channel in channels])
        names = np.array([quantity_of(channel).name for channel in channels])
        self._ranges = [
            (name, rows, *limits)
            for name, limits in PHYSICAL.items()
            if len(rows := np.flatnonzero(names == name))
        ]
        row = {channel: number for number, channel in enumerate(channels)}
        self._phasors = np.array(
            [
                (number, row[partner(channel)])
                for channel, number in row.items()
                if channel.endswith("/v_re") and order_of(channel) == 1
            ],
            dtype=np.intp,
        ).reshape(-1, 2)
        self._has_stepped, self._rejected = False, np.zeros(self.size, dtype=np.intp)

    def failures(self, estimate: Estimate, readings: Readings) -> list[str]:
        """The checks that it fails, as events. Raises ValueError if it cannot even be scored."""
        self._refuse_nonsense(estimate)
        value, found = np.asarray(estimate.value), []
        for name, rows, low, high in self._ranges:
            if value[rows].min() < low or value[rows].max() > high:
                found.append(f"a {name} {NOT_PHYSICAL}")
        if np.square(value[self._phasors]).sum(axis=1).max(initial=0.0) > HIGHEST_PU**2:
            found.append(f"a voltage magnitude {NOT_PHYSICAL}")
        rows = readings.rows
        residual = readings.value - value[rows]
        residual = np.where(self._angles[rows], wrapped(residual), residual)
        residual /= np.maximum(readings.sigma, ROUNDING)
        if estimate.flagged is not None:
            residual = residual[~estimate.flagged]
            self._rejected[rows] = (self._rejected[rows] + 1) * estimate.flagged
            if np.count_nonzero(self._rejected[rows] >= LASTING) > 1:
                found.append(LONG_REJECTED)
        # A fit's residuals are smaller than the readings' errors, so this limit is a safe one.
        if len(residual) and np.hypot.reduce(residual) > chi_square_limit(len(residual)) ** 0.5:
            found.append(MISFIT)
        if 2 * len(residual) < len(rows) - 1:
            found.append(MOST_REJECTED)
        predicted = estimate.predicted
        if self._has_stepped and predicted is not None and np.isnan(predicted[rows]).any():
            found.append(NO_PREDICTION)
        self._has_stepped = True
        return list(dict.fromkeys(found))

    def _refuse_nonsense(self, estimate: Estimate) -> None:
        if np.shape(estimate.value) != (self.size,) or not np.isfinite(estimate.value).all():
            raise ValueError(f"its estimate of {self.part} is not {self.size} finite numbers")
        for name, values in ("estimate", estimate.value), ("prediction", estimate.predicted):
            if values is not None and (np.abs(values) > DIVERGED).any():
                largest = np.nanmax(np.abs(values))
                raise ValueError(f"its {name} of {self.part} has diverged, to {largest:.3g}")
        for name in "std", "innovation_std", "nis":
            if (values := getattr(estimate, name)) is not None and np.less(values, 0).any():
                raise ValueError(f"its {name} for {self.part} is negative")
