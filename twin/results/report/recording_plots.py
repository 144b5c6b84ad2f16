"""The data of a recording's map, and of its held-out readings against the estimates."""

from collections.abc import Mapping
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from twin.arrays import Floats, Ints
from twin.results.report.packing import listed, packed_rows
from twin.results.report.recording import Recording
from twin.results.report.state import place_of
from twin.results.report.survey import Survey
from twin.results.report.thinning import Axis, Times
from twin.results.scores.held_out import compared
from twin.results.scores.summary import figure

BUDGET_POINTS = 500_000  # of all held-out series together, which is about 1.5 MB of the page
FEWEST_POINTS, MOST_POINTS = 40, 1000


def recording_plots(
    folder: Path, run: Mapping[str, Any], recording: Recording, survey: Survey
) -> dict[str, Any]:
    return {
        "state": _state(run, recording, survey),
        "heldOut": _held_out(folder, run, recording, survey),
    }


def _state(run: Mapping[str, Any], recording: Recording, survey: Survey) -> dict[str, Any]:
    state, number = recording.state, survey.reader.names["channel"]
    checked = {
        row["channel"]: figure(row["rmse"])
        for row in recording.held_out["channels"]
        if row["estimator"] == state.estimator
    }
    return {
        "estimator": survey.reader.names["estimator"].get(state.estimator),
        "suspects": [number[each.channel] for each in recording.suspects.sensors],
        "hidden": [number[c] for c in run.get("hold_out", {}).get("channels", ()) if c in number],
        "kinds": [
            kind._asdict()
            | {
                "channels": [number[state.latest[c].get("from", c)] for c in kind.channels],
                "values": listed((state.latest[channel]["value"] for channel in kind.channels), 7),
                "cells": [
                    [place_of(c), state.written(c), state.reading(c), checked.get(c, "")]
                    for c in kind.channels
                ],
            }
            for kind in state.kinds
        ],
    }


def _held_out(
    folder: Path, run: Mapping[str, Any], recording: Recording, survey: Survey
) -> dict[str, Any] | None:
    """A series is a channel in one turn. Its row of estimates is estimator × series + series."""
    scores: dict[tuple[str, str], dict[int, Any]] = {}
    for row in recording.held_out["channels"]:
        own = scores.setdefault((row["group"], row["channel"]), {})
        own[survey.estimators.index(row["estimator"])] = row
    if not scores:
        return None
    times, count = Times(), len(scores)
    for piece in compared(folder, run):
        times.add(piece["time"].to_numpy())
    points = BUDGET_POINTS // (count * (1 + len(survey.estimators)))
    axis = times.axis(min(max(points, FEWEST_POINTS), MOST_POINTS), per_bin=1)
    readings, estimates = _Firsts(count, axis), _Firsts(count * len(survey.estimators), axis)
    keys = pd.MultiIndex.from_tuples(scores)
    for piece in compared(folder, run):
        series = keys.get_indexer(pd.MultiIndex.from_frame(piece[["group", "channel"]]))
        own_rows, series = piece[series >= 0], series[series >= 0]  # not an unfinished turn's
        times_s = own_rows["time"].to_numpy()
        row = pd.Index(survey.estimators).get_indexer(own_rows["estimator"]) * count + series
        readings.add(series, times_s, own_rows[["reading", "sigma"]].to_numpy())
        estimates.add(row, times_s, own_rows[["estimate", "std"]].to_numpy())
    shown = ("rmse", "bias", "coverage", "intervals", "reading_std", "sigma")
    return {
        "series": [
            {
                "name": recording.named(channel)
                + f", without {group}" * (recording.in_turn == "pattern"),
                "channel": survey.reader.names["channel"][channel],
                "scores": {n: {key: row[key] for key in shown} for n, row in own.items()},
            }
            for (group, channel), own in scores.items()
        ],
        "times": listed(axis.starts, 12),
        "binSeconds": axis.width_s,
        "readings": readings.packed(),
        "estimates": estimates.packed(),
    }


class _Firsts:
    """The first value and σ in each bin. Extremes, as the other plots keep them, would set the
    readings beside estimates of other times, and show nothing of the coverage."""

    def __init__(self, series: int, axis: Axis) -> None:
        self._axis, self._times_s = axis, np.full((series, len(axis)), np.inf)
        self._kept = np.full((series, len(axis), 2), np.nan)

    def add(self, series: Ints, times_s: Floats, values: Floats) -> None:
        bins = self._axis.bins(times_s)
        np.minimum.at(self._times_s, (series, bins), times_s)
        first = times_s == self._times_s[series, bins]
        self._kept[series[first], bins[first]] = values[first]

    def packed(self) -> dict[str, Any]:
        return {
            "values": packed_rows(self._kept[..., 0]),
            "stds": packed_rows(self._kept[..., 1], 8),
        }
