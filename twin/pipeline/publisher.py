"""What an estimator agent reports back into the co-simulation."""

from collections import Counter
from collections.abc import Mapping, Sequence
from itertools import compress
from typing import Any

import numpy as np

from twin.arrays import Floats
from twin.channels import Frame, by_quantity, order_of, wrapped
from twin.estimation.agent import Published
from twin.estimation.checks import Checks
from twin.estimation.findings import Finding, Key
from twin.estimation.models.power import PowerModel
from twin.estimation.protocol import NO_READINGS, Estimate, Readings, Setup
from twin.networks.harmonics.spectra import Distortion
from twin.timeline import Timeline


class TrackingError:
    """Of one network's latest estimate, for each quantity that the reference has."""

    def __init__(self, channels: Sequence[str]) -> None:
        self.channels, self.groups = channels, by_quantity(channels)
        self.rmse: dict[str, float] = {}
        self.relative: dict[str, float] = {}  # to the quantity's own root mean square

    def update(self, estimate: Floats, reference: Mapping[str, float]) -> None:
        self.rmse, self.relative = {}, {}
        if not reference:
            return
        truth = np.array(list(map(reference.get, self.channels)), dtype=float)  # None becomes NaN
        errors = estimate - truth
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


class Publisher:
    def __init__(self, setup: Setup, distortion: Timeline[Distortion] | None) -> None:
        self.views, self.distortion = setup.networks, distortion
        self.errors = {
            part: TrackingError(view.model.channels) for part, view in self.views.items()
        }
        self.checks = {part: Checks(part, view.model.channels) for part, view in self.views.items()}
        self.events: Counter[str] = Counter()
        self.latest: dict[str, Any] = {"estimate": {}, "std": {}, "findings": []}
        self._standing: dict[Key, dict[str, Any]] = {}

    def publish(
        self, time_s: float, published: Mapping[str, Published], reference: Frame
    ) -> list[dict[str, Any]]:
        """Update ``latest``, and give the estimates as blocks for the log."""
        blocks = []
        for part, (estimate, readings) in published.items():
            channels = self.views[part].model.channels
            failures = self.checks[part].failures(estimate, readings)
            self.errors[part].update(estimate.value, reference)
            self.events.update(f"{part}: {event}" for event in (*estimate.events, *failures))
            blocks.append(_block(part, channels, estimate, readings))
        value, std = dict(self.latest["estimate"]), dict(self.latest["std"])

        def note(block: Mapping[str, Any]) -> None:
            value.update(zip(block["channel"], block["value"].tolist(), strict=True))
            if block["std"] is not None:
                pairs = zip(block["channel"], block["std"].tolist(), strict=True)
                std.update(compress(pairs, (block["std"] >= 0).tolist()))

        for block in blocks:
            note(block)
        if self.distortion and "power" in published:
            voltages = {
                order_of(part): view.model.voltage(
                    np.asarray(published[part].estimate.value)[view.driver_rows, None]
                )[:, 0]
                for part, view in self.views.items()
                if isinstance(view.model, PowerModel)
            }
            distortion = self.distortion.at(time_s)
            derived = Estimate(distortion.values(voltages), distortion.spread(std))
            blocks.append(_block(None, distortion.channels, derived, NO_READINGS))
            note(blocks[-1])
        relative = self._pooled("relative")
        overall = float(np.sqrt(np.mean(np.square(list(relative.values()))))) if relative else None
        self.latest = self.latest | {
            "estimate": value,
            "std": std,
            "tracking_error": overall,
            "rmse": self._pooled("rmse"),
        }
        return blocks

    def report(self, time_s: float, findings: Sequence[Finding]) -> None:
        """Update the findings that stand, in ``latest``."""
        for each in findings:
            if each.probability:
                self._standing[each[:3]] = {"time": time_s, **each._asdict()}
            else:
                del self._standing[each[:3]]
        if findings:
            self.latest = self.latest | {"findings": list(self._standing.values())}

    def _pooled(self, score: str) -> dict[str, float]:
        """Over the parts that share a quantity, as harmonic orders do."""
        found: dict[str, list[float]] = {}
        for error in self.errors.values():
            for quantity, each in getattr(error, score).items():
                found.setdefault(quantity, []).append(each**2)
        return {
            quantity: (sum(squares) / len(squares)) ** 0.5 for quantity, squares in found.items()
        }


def _block(
    part: str | None, channels: Sequence[str], estimate: Estimate, readings: Readings
) -> dict[str, Any]:
    arrays = {
        key: None if (each := getattr(estimate, key)) is None else np.array(each)
        for key in ("value", "std", "predicted", "innovation_std", "flagged")
    }
    return arrays | {
        "nis": None if estimate.nis is None else float(estimate.nis),
        "network": part,
        "channel": channels,
        "rows": readings.rows,
        "reading": readings.value,
    }
