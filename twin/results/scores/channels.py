"""Scores that are means over time, for each channel and each quantity."""

from collections import defaultdict
from typing import Any

import numpy as np

from twin.arrays import Bools, Floats, Ints
from twin.results.scores.aligned import Lookup, Piece, Reader

GROSS_SIGMAS = 5.0  # honest Gaussian errors go beyond this less than once in a million


class Means:
    """Running means of named series, for each channel."""

    def __init__(self, channels: int) -> None:
        self.channels = channels
        self.totals: dict[str, Floats] = defaultdict(lambda: np.zeros(channels))
        self.counts: dict[str, Floats] = defaultdict(lambda: np.zeros(channels))

    def add(self, name: str, channel: Ints, values: Floats) -> None:
        known = np.isfinite(values)
        if not known.all():
            channel, values = channel[known], values[known]
        self.totals[name] += np.bincount(channel, values, self.channels)
        self.counts[name] += np.bincount(channel, minlength=self.channels)

    def each(self, name: str) -> Floats:
        return self.totals[name] / np.where(self.counts[name] > 0, self.counts[name], np.nan)

    def pooled(self, name: str, rows: Ints) -> float:
        count = self.counts[name][rows].sum()
        return float(self.totals[name][rows].sum() / count) if count else np.nan


def number(value: float) -> float | None:
    """JSON has no NaN."""
    return float(value) if np.isfinite(value) else None


def series(reader: Reader, piece: Piece, samples: Lookup, wait_s: float) -> dict[str, Floats]:
    """What is averaged, for each row of estimates. NaN where it does not apply."""
    own = {"value": piece["value"], "std": piece["std"]}
    if not reader.has_truth:
        return own
    sample, present = samples.rows(piece, "value", "arrival", "sigma")
    arrived = present & np.isfinite(sample["arrival"])
    in_time = arrived & (sample["arrival"] - piece["time"] <= wait_s + 1e-6)
    truth, error = piece["truth"], abs(piece["error"])
    sample_square = np.where(arrived, reader.difference(piece, sample["value"], truth) ** 2, np.nan)
    # The filter coefficient and the error ratio compare estimate and sample at the same times.
    sampled_square = np.where(arrived, error**2, np.nan)
    variance = np.where(arrived, sample["sigma"] ** 2, np.nan)
    miss, size = (
        abs(reader.difference(piece, piece["predicted"], truth)),
        np.where(truth == 0, np.nan, abs(truth)),
    )
    # A value that is known exactly, such as a held pressure, says nothing about the intervals.
    uncertain = np.isfinite(error + piece["std"]) & (error > 1e-9 * np.maximum(abs(truth), 1))
    return own | {
        "square": error**2,
        "absolute": error,
        "relative": error / size,
        "square when sampled": sampled_square,
        "sample square": sample_square,
        "estimate in σ": sampled_square / variance,
        "sample in σ": sample_square / variance,
        "prediction square": miss**2,
        "prediction absolute": miss,
        "prediction relative": miss / size,
        "filling square": np.where(present & ~in_time, error**2, np.nan),
        "covered": np.where(uncertain, error <= 1.96 * piece["std"], np.nan),
        "gross": np.where(uncertain, error > GROSS_SIGMAS * piece["std"], np.nan),
        "truth square": truth**2,
    }


def _coefficients(means: Means) -> Floats:
    noise = means.each("sample square")
    return means.each("square when sampled") / np.where(noise > 0, noise, np.nan)


def _error(variance: float) -> dict[str, float | None]:
    return {"rmse": number(np.sqrt(variance)), "total_variance": number(variance)}


def of_quantity(means: Means, rows: Ints, measured: Bools) -> dict[str, Any]:
    coefficients = _coefficients(means)[rows]
    coefficients = coefficients[np.isfinite(coefficients)]
    scores: dict[str, Any] = _error(means.pooled("square", rows))
    scores["filter_coefficient"] = float(coefficients.mean()) if len(coefficients) else None
    scores["worst_filter_coefficient"] = float(coefficients.max()) if len(coefficients) else None
    scores["coverage"] = number(means.pooled("covered", rows))
    for name, series_name in (
        ("prediction_rmse", "prediction"),
        ("filling_rmse", "filling"),
        ("innovation_rms", "innovation"),
    ):
        scores[name] = number(np.sqrt(means.pooled(f"{series_name} square", rows)))
    scores["beyond_5_sigma"] = number(means.pooled("gross", rows))
    scores["truth_rms"] = number(np.sqrt(means.pooled("truth square", rows)))
    for name, part in ("measured", rows[measured[rows]]), ("unmeasured", rows[~measured[rows]]):
        scores[name] = {"channels": len(part), **_error(means.pooled("square", part))}
    return scores


def of_channels(means: Means, channels: list[str], measured: Bools) -> dict[str, Any]:
    variance, coefficient = means.each("square"), _coefficients(means)
    return {
        channel: {
            "measured": bool(measured[row]),
            **_error(variance[row]),
            "filter_coefficient": number(coefficient[row]),
        }
        for row, channel in enumerate(channels)
    }
