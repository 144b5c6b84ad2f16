"""The scores, computed from the result files alone."""

from collections import defaultdict
from collections.abc import Mapping
from pathlib import Path
from typing import Any

import numpy as np

from twin.arrays import Bools, Floats, Ints
from twin.channels import by_quantity
from twin.results.aligned import Lookup, Piece, Reader
from twin.results.store import FORMAT, read_run


class Means:
    """Running means of named series, for each channel."""

    def __init__(self, channels: int) -> None:
        self.channels = channels
        self.totals: dict[str, Floats] = defaultdict(lambda: np.zeros(channels))
        self.counts: dict[str, Floats] = defaultdict(lambda: np.zeros(channels))

    def add(self, name: str, channel: Ints, values: Floats) -> None:
        known = np.isfinite(values)
        self.totals[name] += np.bincount(channel[known], values[known], self.channels)
        self.counts[name] += np.bincount(channel[known], minlength=self.channels)

    def each(self, name: str) -> Floats:
        return self.totals[name] / np.where(self.counts[name] > 0, self.counts[name], np.nan)

    def pooled(self, name: str, rows: Ints) -> float:
        count = self.counts[name][rows].sum()
        return float(self.totals[name][rows].sum() / count) if count else np.nan


def number(value: float) -> float | None:
    """JSON has no NaN."""
    return float(value) if np.isfinite(value) else None


def compute_metrics(folder: Path) -> dict[str, Any]:
    run, reader = read_run(folder), Reader(folder)
    channels, groups = reader.channels, by_quantity(reader.channels)
    sensed = Means(len(channels))
    for piece in reader.with_truth("measurements"):
        arrived = np.isfinite(piece["arrival"])
        sensed.add("lost", piece["channel"], (~arrived).astype(float))
        sensed.add("square", piece["channel"], np.where(arrived, piece["error"] ** 2, np.nan))
    measured = sensed.counts["lost"] > 0

    means: dict[int, Means] = defaultdict(lambda: Means(len(channels)))
    samples = Lookup(reader.pieces("measurements"))
    for piece in reader.with_truth("estimates"):
        series = _series(reader, piece, samples)
        for estimator in np.unique(piece["estimator"]).tolist():
            own = piece["estimator"] == estimator
            for name, values in series.items():
                means[estimator].add(name, piece["channel"][own], values[own])

    estimators = {}
    for name in run["scenario"]["estimators"]:
        record = run["estimators"].get(name, {})
        estimators[name] = {key: record.get(key) for key in ("failed", "samples", "events")}
        own_means = means[reader.names["estimator"].get(name, -1)]
        estimators[name]["quantities"] = {
            q.name: {"unit": q.unit, **_quantity(own_means, rows, measured)}
            for q, rows in groups.items()
        }
        estimators[name]["channels"] = _channels(own_means, channels, measured)
    return {
        "format": FORMAT,
        "truth": run["scenario"]["truth"],
        "finished": run["finished"],
        "measurements": {
            q.name: {
                "unit": q.unit,
                "samples": int(sensed.counts["lost"][rows].sum()),
                "lost": int(sensed.totals["lost"][rows].sum()),
                "rmse": number(np.sqrt(sensed.pooled("square", rows))),
            }
            for q, rows in groups.items()
            if measured[rows].any()
        },
        "estimators": estimators,
    }


def _series(reader: Reader, piece: Piece, samples: Lookup) -> Mapping[str, Floats]:
    sample, present = samples.rows(piece, "value", "arrival")
    arrived = present & np.isfinite(sample["arrival"])
    square = piece["error"] ** 2
    sample_square = reader.difference(piece, sample["value"], piece["truth"]) ** 2
    return {
        "square": square,
        # The filter coefficient compares the two over the same times.
        "square when sampled": np.where(arrived, square, np.nan),
        "sample square": np.where(arrived, sample_square, np.nan),
    }


def _coefficients(means: Means) -> Floats:
    noise = means.each("sample square")
    return means.each("square when sampled") / np.where(noise > 0, noise, np.nan)


def _error(variance: float) -> dict[str, float | None]:
    return {"rmse": number(np.sqrt(variance)), "total_variance": number(variance)}


def _quantity(means: Means, rows: Ints, measured: Bools) -> dict[str, Any]:
    coefficients = _coefficients(means)[rows]
    coefficients = coefficients[np.isfinite(coefficients)]
    scores: dict[str, Any] = _error(means.pooled("square", rows))
    scores["filter_coefficient"] = float(coefficients.mean()) if len(coefficients) else None
    scores["worst_filter_coefficient"] = float(coefficients.max()) if len(coefficients) else None
    for name, part in ("measured", rows[measured[rows]]), ("unmeasured", rows[~measured[rows]]):
        scores[name] = {"channels": len(part), **_error(means.pooled("square", part))}
    return scores


def _channels(means: Means, channels: list[str], measured: Bools) -> dict[str, Any]:
    variance, coefficient = means.each("square"), _coefficients(means)
    return {
        channel: {
            "measured": bool(measured[row]),
            **_error(variance[row]),
            "filter_coefficient": number(coefficient[row]),
        }
        for row, channel in enumerate(channels)
    }
