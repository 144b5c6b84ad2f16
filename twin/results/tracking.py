"""The error that an estimator agent reports back into the co-simulation."""

from collections.abc import Mapping, Sequence

import numpy as np

from twin.arrays import Floats
from twin.channels import by_quantity, wrapped


class TrackingError:
    """Of one network's latest estimate, for each quantity that the reference has."""

    def __init__(self, channels: Sequence[str]) -> None:
        self.channels, self.groups = channels, by_quantity(channels)
        self.rmse: dict[str, float] = {}
        self.relative: dict[str, float] = {}  # to the quantity's own root mean square

    def update(self, estimate: Floats, reference: Mapping[str, float]) -> None:
        truth = np.array([reference.get(channel, np.nan) for channel in self.channels], dtype=float)
        errors = estimate - truth
        self.rmse, self.relative = {}, {}
        for quantity, rows in self.groups.items():
            rows = rows[np.isfinite(errors[rows])]
            if not len(rows):
                continue
            error = wrapped(errors[rows]) if quantity.unit == "°" else errors[rows]
            self.rmse[quantity.name] = rmse = float(np.sqrt(error @ error / len(rows)))
            # An angle has no size of its own; one radian makes its error that of a unit phasor.
            size = (
                np.degrees(1)
                if quantity.unit == "°"
                else np.sqrt(truth[rows] @ truth[rows] / len(rows))
            )
            if size:
                self.relative[quantity.name] = rmse / float(size)


def overall(parts: Sequence[TrackingError]) -> float | None:
    shares = [share for part in parts for share in part.relative.values()]
    return float(np.sqrt(np.mean(np.square(shares)))) if shares else None
