"""What a recording's user asks beside the scores: the latest state, and how each sensor fared."""

from collections import defaultdict
from collections.abc import Iterable, Mapping
from pathlib import Path
from typing import Any

import numpy as np

from twin.results.scores.alarms import alarms_of, is_likely, names_of, words_of
from twin.results.scores.aligned import Piece, Reader, by_estimator, rows_of
from twin.results.scores.channels import Means, number
from twin.results.scores.pairs import pairs
from twin.results.store.folder import whole

FAR_SIGMAS = 3.0  # a sound reading lies further from the estimate at most three times in 1000
OF_INSTRUMENTS = ("gain", "offset", "phase")


class _Latest:
    """Each channel's row with the latest time."""

    def __init__(self, channels: int, *columns: str) -> None:
        self._rows = {name: np.full(channels, -np.inf) for name in ("time", *columns)}

    def add(self, piece: Piece) -> None:
        np.maximum.at(self._rows["time"], piece["channel"], piece["time"])
        latest = piece["time"] == self._rows["time"][piece["channel"]]
        for name, column in self._rows.items():
            column[piece["channel"][latest]] = piece[name][latest]

    def of(self, row: int) -> dict[str, float | None] | None:
        found = {name: number(column[row]) for name, column in self._rows.items()}
        return None if found["time"] is None else found


def recording_scores(reader: Reader, run: Mapping[str, Any]) -> dict[str, Any]:
    """For ``metrics.json``. All but ``sensors`` is by estimator and channel."""
    return {
        "state": _state(reader),
        "sensors": (sensors := _sensors(reader)),
        "blamed": _blamed(reader.folder, sensors),
        "miscalibrated": _miscalibrated(reader.folder, sensors),
        "residuals": _residuals(reader, run),
    }


def _state(reader: Reader) -> dict[str, dict[str, Any]]:
    latest = defaultdict[int, _Latest](lambda: _Latest(len(reader.channels), "value", "std"))
    for piece in reader.pieces("estimates", "time", "estimator", "channel", "value", "std"):
        for estimator, own in by_estimator(piece):
            latest[estimator].add(rows_of(piece, own))
    return {
        name: {
            channel: found
            for row, channel in enumerate(reader.channels)
            if (found := latest[code].of(row))
        }
        for name, code in reader.names["estimator"].items()
        if code in latest
    }


def _sensors(reader: Reader) -> dict[str, dict[str, Any]]:
    count = len(reader.channels)
    latest, means = _Latest(count, "value"), Means(count)
    lowest, highest = np.full(count, np.inf), np.full(count, -np.inf)
    for piece in reader.pieces("measurements", "time", "channel", "value", "arrival"):
        arrived = np.isfinite(piece["arrival"] + piece["value"])
        means.add("missing", piece["channel"], (~arrived).astype(float))
        latest.add(own := rows_of(piece, arrived))
        np.minimum.at(lowest, own["channel"], own["value"])
        np.maximum.at(highest, own["channel"], own["value"])
    return {
        reader.channels[row]: {
            "samples": int(means.counts["missing"][row]),
            "missing": int(means.totals["missing"][row]),
            "lowest": number(lowest[row]),
            "highest": number(highest[row]),
            "latest": latest.of(row),
        }
        for row in np.flatnonzero(means.counts["missing"]).tolist()
    }


def _called(channels: Iterable[str]) -> dict[str, list[str]]:
    """The channels that an estimator may mean by each name."""
    found: dict[str, list[str]] = {}
    for channel in channels:
        for name in names_of(channel):
            found.setdefault(name, []).append(channel)
    return found


def _blamed(folder: Path, channels: Iterable[str]) -> dict[str, dict[str, Any]]:
    """The last finding that stands against each sensor, and is at least as likely as not."""
    events, called = whole(folder, "events"), _called(channels)
    return {
        name: {
            channel: word._asdict()
            for alarm in alarms_of(words_of(events, name))
            if (word := alarm.lead).accuses
            and is_likely(each for each in alarm.rivals if each.element == word.element)
            for channel in called.get(word.element, ())
        }
        for name in events["estimator"].unique()
    }


def _miscalibrated(folder: Path, channels: Iterable[str]) -> dict[str, dict[str, Any]]:
    """The lasting errors that are surely there, and beyond what the data sheet allows."""
    table, called, found = whole(folder, "calibrations"), _called(channels), dict[str, Any]()
    is_beyond = table["value"].abs() > FAR_SIGMAS * np.fmax(table["prior_std"], table["std"])
    for row in table[is_beyond & table["parameter"].isin(OF_INSTRUMENTS)].to_dict("records"):
        for channel in called.get(row["element"], ()):
            own = {key: row[key] for key in ("parameter", "value", "unit")}
            found.setdefault(row["estimator"], {})[channel] = own
    return found


def _residuals(reader: Reader, run: Mapping[str, Any]) -> dict[str, dict[str, Any]]:
    """A residual is a reading less the estimate. It is far if neither's σ accounts for it."""
    means = defaultdict[int, Means](lambda: Means(len(reader.channels)))
    for piece in pairs(reader, run, np.ones(len(reader.channels), bool)):
        own, channel = means[int(piece["estimator"][0])], piece["channel"]
        residual = reader.difference(piece, piece["reading"], piece["estimate"])
        is_far = abs(residual) > FAR_SIGMAS * np.hypot(np.nan_to_num(piece["std"]), piece["sigma"])
        own.add("far", channel, np.where(np.isfinite(residual), is_far, np.nan))
        own.add("far by", channel[is_far], residual[is_far])
        own.add("far size", channel[is_far], abs(residual[is_far]))
        own.add("residual", channel, residual)
    for piece in reader.pieces("innovations"):
        for estimator, own_rows in by_estimator(piece):
            rows = rows_of(piece, own_rows)
            flagged = np.where(rows["flagged"] >= 0, rows["flagged"], np.nan)
            means[estimator].add("flagged", rows["channel"], flagged)
            squares = np.where(rows["time"] > 0, rows["value"] ** 2, np.nan)
            means[estimator].add("innovation square", rows["channel"], squares)
    names = list(reader.names["estimator"])
    return {names[code]: _by_channel(own, reader.channels) for code, own in means.items()}


def _by_channel(means: Means, channels: list[str]) -> dict[str, Any]:
    columns = {
        "mean": means.each("residual"),
        "far": means.each("far"),
        "far_mean": means.each("far by"),
        "far_size": means.each("far size"),
        "flagged": means.each("flagged"),
        "innovation_rms": np.sqrt(means.each("innovation square")),
    }
    return {
        channels[row]: {"samples": int(means.counts["far"][row])}
        | {name: number(column[row]) for name, column in columns.items()}
        for row in np.flatnonzero(means.counts["far"]).tolist()
    }
