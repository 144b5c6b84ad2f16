"""What is wrong with an accused sensor, from its last readings and the estimates of them."""

from typing import NamedTuple

import numpy as np

from twin.arrays import Floats
from twin.estimation.fusion.priors import HOUR_S

LEFT_OVER = 0.1  # the share of the error's χ² that a fault with no size of its own may leave
SIGNIFICANT = 16.0  # the χ² by which another shape must beat a constant bias, beyond halving it


class Log(NamedTuple):
    """Of one sensor, by scan. All are NaN where it was not read."""

    time_s: Floats
    value: Floats
    estimate: Floats
    variance: Floats

    def misfit(self, expected: Floats) -> float:
        return float(np.nansum((self.value - expected) ** 2 / self.variance))

    def is_explained_by(self, expected: Floats) -> bool:
        both_read = np.isfinite(self.value - expected).any()
        return bool(both_read and self.misfit(expected) < LEFT_OVER * self.misfit(self.estimate))


def diagnosis(log: Log, others: list[Log]) -> tuple[str, float | None]:
    """The fault's kind and size. ``others`` are the accused sensors of the same quantity."""
    time_s, value, estimate, _ = (each[np.isfinite(log.value)] for each in log)
    if len(value) > 2 and np.ptp(value) == 0:
        return "stuck", None
    if log.is_explained_by(-log.estimate):
        return "sign", None
    if any(log.is_explained_by(e.estimate) and e.is_explained_by(log.estimate) for e in others):
        return "swap", None
    error, hours = value - estimate, (log.time_s - time_s[0]) / HOUR_S
    shapes = [("bias", float(error.mean()), log.estimate + error.mean())]
    if len(value) > 3:
        slope, offset = np.polyfit(hours[np.isfinite(log.value)], error, 1)
        factor = float(value @ estimate / (estimate @ estimate))
        shapes += [
            ("scale", factor, factor * log.estimate),
            ("drift", slope, log.estimate + offset + slope * hours),
        ]
    misfits = [
        SIGNIFICANT + 2 * log.misfit(shape) if n else log.misfit(shape)
        for n, (_, _, shape) in enumerate(shapes)
    ]
    kind, size, _ = shapes[int(np.nanargmin(misfits))]
    return kind, float(size)
