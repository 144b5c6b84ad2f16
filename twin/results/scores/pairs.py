"""Sets each reading beside the estimates of it, piece by piece."""

from collections.abc import Iterator, Mapping
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from twin.arrays import Bools, Floats, Ints
from twin.clock import parse_duration
from twin.results.scores.aligned import Piece, Reader, rows_of

SAME_TIME_S = 1e-6


def held_out_pairs(folder: Path, run: Mapping[str, Any]) -> Iterator[pd.DataFrame]:
    """The rows of ``held_out.parquet``, from the tables of a replay with held-out channels."""
    reader = Reader(folder)
    for piece in pairs(reader, run, np.isin(reader.channels, run["hold_out"]["channels"])):
        names = {
            key: np.array(list(reader.names[key]), dtype=object)[piece[key]]
            for key in ("estimator", "channel")
        }
        yield pd.DataFrame(piece | names)


def pairs(reader: Reader, run: Mapping[str, Any], wanted: Bools) -> Iterator[Piece]:
    """A row for each estimator and each reading of the ``wanted`` channels that arrived.

    The columns are time, estimator, channel, reading, sigma, estimate and std. A reading between
    two estimates is set beside their interpolation, and a meter's mean over its period beside
    their mean. One that has no estimate on either side is left out.
    """
    sampling = run.get("sampling") or _sampling(run["scenario"])
    means_s = np.array([sampling["means_s"].get(name, 0.0) for name in reader.channels])
    reach_s = 2 * sampling["longest_period_s"]  # no reading needs an estimate from further away
    readings = _Readings(reader, wanted)
    kept: Piece = {}
    for piece in reader.pieces("estimates"):
        until_s = piece["time"].max() - reach_s
        own = rows_of(
            piece, wanted[piece["channel"]], "time", "estimator", "channel", "value", "std"
        )
        kept = _joined(kept, own)
        yield from _beside(reader, readings.until(until_s), kept, means_s)
        kept = rows_of(kept, kept["time"] >= until_s - reach_s)
    if kept and len(kept["time"]):
        yield from _beside(reader, readings.until(kept["time"].max() + SAME_TIME_S), kept, means_s)


def _sampling(scenario: Mapping[str, Any]) -> dict[str, Any]:
    """For the results of releases that did not store it."""
    periods_s = [parse_duration(sensor["period"]) for sensor in scenario.get("sensor", ())]
    return {"longest_period_s": max(periods_s, default=0.0), "means_s": {}}


class _Readings:
    """The readings that arrived, a stretch of time after the other."""

    def __init__(self, reader: Reader, wanted: Bools) -> None:
        self._wanted, self._pieces = wanted, reader.pieces("measurements")
        self._waiting: Piece = {}
        # Samples may be recorded as they arrive, so a later piece can hold earlier stamps.
        firsts_s = [piece["time"].min() for piece in reader.pieces("measurements", "time")]
        self._earliest_left_s = np.minimum.accumulate(firsts_s[::-1]).tolist()

    def until(self, time_s: float) -> Piece:
        while self._earliest_left_s and self._earliest_left_s[-1] <= time_s:
            self._earliest_left_s.pop()
            piece = next(self._pieces)
            good = self._wanted[piece["channel"]] & np.isfinite(piece["arrival"] + piece["value"])
            own = rows_of(piece, good, "time", "channel", "value", "sigma")
            self._waiting = _joined(self._waiting, own)
        if not self._waiting:
            return {}
        due = self._waiting["time"] <= time_s
        found, self._waiting = rows_of(self._waiting, due), rows_of(self._waiting, ~due)
        return found


def _beside(reader: Reader, readings: Piece, estimates: Piece, means_s: Floats) -> Iterator[Piece]:
    if not readings or not len(readings["time"]):
        return
    for estimator in np.unique(estimates["estimator"]).tolist():
        own = _Estimates(rows_of(estimates, estimates["estimator"] == estimator))
        value, std, known = own.at(reader, readings, means_s[readings["channel"]])
        if known.any():
            piece = {
                "time": readings["time"],
                "estimator": np.full(len(known), estimator),
                "channel": readings["channel"],
                "reading": readings["value"],
                "sigma": readings["sigma"],
                "estimate": value,
                "std": np.where(std >= 0, std, np.nan),
            }
            yield rows_of(piece, known)


class _Estimates:
    """One estimator's, sorted by channel and then by time."""

    def __init__(self, rows: Piece) -> None:
        self._times = np.unique(rows["time"])
        keys = rows["channel"] * len(self._times) + self._times.searchsorted(rows["time"])
        order = keys.argsort(kind="stable")
        self._keys, self._rows = keys[order], rows_of(rows, order)

    def at(self, reader: Reader, readings: Piece, means_s: Floats) -> tuple[Floats, Floats, Bools]:
        """The estimate and its σ for each reading, and whether there is one."""
        rows, channel, time_s = self._rows, readings["channel"], readings["time"]
        last = len(self._keys) - 1
        before = self._first_from(channel, time_s + SAME_TIME_S) - 1
        after = self._first_from(channel, time_s - SAME_TIME_S)
        known = (before >= 0) & (after <= last)
        before, after = before.clip(0, last), after.clip(0, last)
        known &= (rows["channel"][before] == channel) & (rows["channel"][after] == channel)
        gap_s = rows["time"][after] - rows["time"][before]
        share = np.where(gap_s > 0, time_s - rows["time"][before], 0) / np.where(
            gap_s > 0, gap_s, 1
        )
        change = reader.difference(readings, rows["value"][after], rows["value"][before])
        value = rows["value"][before] + share * change
        std = (1 - share) * rows["std"][before] + share * rows["std"][after]
        first = self._first_from(channel, time_s - means_s + SAME_TIME_S)
        if (several := known & (before > first)).any():
            edges = np.column_stack([first[several], before[several] + 1]).ravel()
            count = (before + 1 - first)[several]
            # The mean of the σ is right for errors that last through the period, as most do.
            for column, name in (value, "value"), (std, "std"):
                column[several] = np.add.reduceat(np.append(rows[name], 0), edges)[::2] / count
        return value, std, known

    def _first_from(self, channel: Ints, time_s: Floats) -> Ints:
        return self._keys.searchsorted(
            channel * len(self._times) + self._times.searchsorted(time_s)
        )


def _joined(first: Piece, second: Piece) -> Piece:
    if not first:
        return second
    return {name: np.concatenate([first[name], column]) for name, column in second.items()}
