"""Scores the estimates of held-out sensors against those sensors' readings."""

import math
from collections.abc import Iterator, Mapping
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from twin.arrays import Floats
from twin.channels import is_angle, quantity_of, wrapped
from twin.errors import listed
from twin.results.scores.channels import GROSS_SIGMAS, number
from twin.results.scores.pairs import held_out_pairs
from twin.results.store.held_out import FILE, HeldOutWriter, read_held_out

Z95 = 1.96
KEYS = ["group", "channel", "estimator"]
# An honest interval holds 95%. The margin allows for errors that last, and so average out slowly.
LEAST_COVERAGE = 0.85
WIDE = 2.0  # a σ this many times the RMSE covers next to everything, whatever the estimator does
EXACT = 0.01  # of the sensor's σ: a smaller error, as at a held pressure, tells no rivals apart
NARROW, TOO_WIDE, UNTESTED, PLAUSIBLE = "too narrow", "too wide", "untested", "plausible"
SCORES = ("samples", "rmse", "bias", "scatter", "coverage", "std", "sigma", "intervals")
COLUMNS = ("group", "channel", "unit", "estimator", *SCORES, "beyond_5_sigma", "reading_std")


def groups_in(run: Mapping[str, Any]) -> list[dict[str, Any]]:
    """The name and channels of each group that was held out."""
    held = run.get("hold_out") or {}
    if "turns" in held:
        return list(held["turns"])
    return [{"name": "held out", "channels": held["channels"]}] if held.get("channels") else []


def write_held_out(folder: Path, run: Mapping[str, Any]) -> None:
    """Writes the table of a single hold-out. Turns write theirs as they go."""
    if (run.get("hold_out") or {}).get("channels"):
        with HeldOutWriter(folder) as writer:
            writer.add(groups_in(run)[0]["name"], held_out_pairs(folder, run))


def compared(folder: Path, run: Mapping[str, Any]) -> Iterator[pd.DataFrame]:
    """The rows of ``held_out.parquet``, also if a killed replay has not written it."""
    if (folder / FILE).exists() or "turns" in run["hold_out"]:
        yield from read_held_out(folder)
    else:
        name = groups_in(run)[0]["name"]
        yield from (piece.assign(group=name) for piece in held_out_pairs(folder, run))


def held_out_scores(folder: Path, run: Mapping[str, Any]) -> dict[str, Any] | None:
    """For ``metrics.json``: a row for each group, channel and estimator, and one for each quantity
    and estimator."""
    if not run.get("hold_out"):
        return None
    groups, totals = groups_in(run), pd.DataFrame()
    origins: dict[str, float] = {}
    for piece in compared(folder, run):
        sums = _terms(piece, origins).groupby(KEYS, sort=False).sum()
        totals = sums if totals.empty else totals.add(sums, fill_value=0)
    found = dict(zip(totals.index, totals.to_dict("records"), strict=True))
    channels, pooled = [], dict[tuple[str, str], list[Any]]()
    for group in groups:
        for channel in group["channels"]:
            for name in dict.fromkeys(run["scenario"]["estimators"]):
                if own := found.get((group["name"], channel, name)):
                    quantity = quantity_of(channel)
                    labels = {"group": group["name"], "channel": channel, "unit": quantity.unit}
                    channels.append(labels | {"estimator": name} | _scores([own]))
                    pooled.setdefault((name, quantity.name), []).append(own)
    quantities: dict[str, dict[str, Any]] = {}
    for (name, quantity_name), parts in pooled.items():
        quantities.setdefault(name, {})[quantity_name] = _scores(parts) | _typical(parts)
    return {"channels": channels, "quantities": quantities, "unranked": _unranked(run, channels)}


def add_to_quantities(estimators: Mapping[str, Any], held_out: Mapping[str, Any]) -> None:
    """Puts the RMSE that ranks them among the estimators' other scores."""
    for name, quantities in held_out["quantities"].items():
        for quantity, scores in quantities.items() if name not in held_out["unranked"] else ():
            estimators[name]["quantities"][quantity]["held_out_rmse"] = scores["typical_rmse"]


def held_out_remarks(
    run: Mapping[str, Any], held_out: Mapping[str, Any] | None
) -> list[tuple[str, str]]:
    """What keeps the scores from meaning all that they seem to, as (level, text)."""
    if not held_out:
        return []
    groups, found = groups_in(run), []
    if len(groups) < (planned := run["hold_out"].get("planned", 0)):
        found.append(("error", f"only {len(groups)} of {planned} turns of the hold-out finished"))
    failed = {name for group in groups for name in group.get("failed", ())}
    found += [
        ("error" if name in failed else "warning", f"{name} is not ranked: {why}")
        for name, why in held_out["unranked"].items()
        if not run["estimators"].get(name, {}).get("failed")  # that is said already
    ]
    turns: dict[str, list[str]] = {}
    for group in groups:
        for text in group.get("warnings", ()):
            turns.setdefault(text, []).append(group["name"])
    found += [("warning", f"without {listed(names)}: {text}") for text, names in turns.items()]
    scored = {row["channel"] for row in held_out["channels"] if row["samples"]}
    if unscored := [name for each in groups for name in each["channels"] if name not in scored]:
        found.append(
            (
                "warning",
                f"held out, but with no reading and estimate to compare: {listed(unscored)}",
            )
        )
    return found


def _terms(piece: pd.DataFrame, origins: dict[str, float]) -> pd.DataFrame:
    """What is summed. Readings count from the channel's first, so their squares lose no digits."""
    for channel, first in piece.groupby("channel")["reading"].first().items():
        origins.setdefault(str(channel), first)
    angles = piece["channel"].map(is_angle).to_numpy(bool)

    def less(first: pd.Series, second: pd.Series) -> Floats:
        difference = (first - second).to_numpy(float)
        return np.where(angles, wrapped(difference), difference)

    error = less(piece["estimate"], piece["reading"])
    scored, together = np.isfinite(error), np.hypot(piece["std"], piece["sigma"]).to_numpy()
    stated = scored & np.isfinite(together)
    reading = np.where(scored, less(piece["reading"], piece["channel"].map(origins)), np.nan)
    return (
        piece[KEYS]
        .assign(
            samples=scored,
            error=error,
            square=error**2,
            reading=reading,
            reading_square=reading**2,
            stated=stated,
            covered=stated & (abs(error) <= Z95 * together),
            gross=stated & (abs(error) > GROSS_SIGMAS * together),
            normalised_square=np.where(stated, error / np.where(together > 0, together, 1), 0) ** 2,
            variance=piece["std"].where(stated) ** 2,
            sensor_variance=piece["sigma"].where(scored) ** 2,
        )
        .astype({"samples": float, "stated": float, "covered": float, "gross": float})
    )


def _scores(parts: list[Mapping[Any, float]]) -> dict[str, Any]:
    """From the sums of one or more channels. Scatter is about each channel's own mean."""

    def mean(name: str, count: str = "samples") -> float:
        total = sum(part[count] for part in parts)
        return sum(part[name] for part in parts) / total if total else np.nan

    def spread(name: str, square: str) -> float:
        own = [
            part[square] - part[name] ** 2 / part["samples"] for part in parts if part["samples"]
        ]
        return float(np.sqrt(max(sum(own), 0) / samples)) if samples else np.nan

    samples = int(sum(part["samples"] for part in parts))
    scores = {
        "rmse": np.sqrt(mean("square")),
        "bias": mean("error"),
        "scatter": spread("error", "square"),
        "coverage": mean("covered", "stated"),
        "std": np.sqrt(mean("variance", "stated")),
        "sigma": np.sqrt(mean("sensor_variance")),
        "beyond_5_sigma": mean("gross", "stated"),
        "reading_std": spread("reading", "reading_square"),
    }
    intervals = _judged(scores, np.sqrt(mean("normalised_square", "stated")))
    return {"samples": samples, "intervals": intervals} | {k: number(v) for k, v in scores.items()}


def _typical(parts: list[Mapping[Any, float]]) -> dict[str, float | None]:
    """The geometric mean of the channels' RMSE. Pooled, one broken sensor would tie all rivals."""
    errors = [
        np.sqrt(max(part["square"], EXACT**2 * part["sensor_variance"]) / part["samples"])
        for part in parts
        if part["samples"]
    ]
    return {
        "typical_rmse": number(math.prod(e ** (1 / len(errors)) for e in errors))
        if errors
        else None
    }


def _judged(scores: Mapping[str, float], normalised_rms: float) -> str | None:
    """Coverage alone would praise any σ that is wide enough, the estimator's or the sensor's."""
    if np.isnan(scores["coverage"]):
        return None
    if scores["coverage"] < LEAST_COVERAGE:
        return NARROW
    if (
        np.hypot(scores["std"], scores["sigma"]) > WIDE * scores["rmse"]
        or WIDE * normalised_rms < 1
    ):
        return TOO_WIDE
    return UNTESTED if scores["sigma"] > WIDE * scores["std"] else PLAUSIBLE


def _unranked(run: Mapping[str, Any], rows: list[dict[str, Any]]) -> dict[str, str]:
    """Why an estimator's scores cannot be compared: they are of fewer readings than another's."""
    counts = dict.fromkeys(run["scenario"]["estimators"], 0)
    for row in rows:
        counts[row["estimator"]] += row["samples"]
    most = max(counts.values(), default=0)
    found = {
        name: f"it estimated only {count:,} of {most:,} held-out readings"
        for name, count in counts.items()
        if count < most and run["finished"]  # a killed replay ends amid a step
    }
    for group in reversed(groups_in(run)):
        for name, why in group.get("failed", {}).items():
            found[name] = f"without {group['name']} it failed {why}"
    return found
