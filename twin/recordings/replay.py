"""Runs a study's estimators on recorded measurements. Nothing is simulated, and no truth known."""

import json
from contextlib import suppress
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
from threadpoolctl import threadpool_limits

from twin import cache, progress
from twin.clock import format_duration, next_multiple, seconds, ticks
from twin.errors import InputError
from twin.estimation.agent import Samples
from twin.estimation.protocol import Setup
from twin.pipeline.estimator_runner import EstimatorRunner
from twin.pipeline.history import SHAPING_KEYS, from_recording, prepare
from twin.pipeline.ledger import ledger_of
from twin.pipeline.output import Output, description
from twin.recordings.alignment import Aligned, align
from twin.recordings.reader import Form, read_recording
from twin.recordings.smoothing import smoothing_runner
from twin.results.results import Results
from twin.results.store.recorder import Recorder
from twin.scenario.cost import cost_of
from twin.scenario.room import check_room
from twin.scenario.study import Study

SENT = ("time", "channel", "value", "sigma", "arrival")


def replay_study(
    study: Study, path: Path, form: Form, out: Path | None, overwrite: bool = False
) -> Results:
    if not study.probes:
        raise InputError(f"{study.name}: has no [[sensor]]; add those that made the recording")
    if not study.estimators:
        raise InputError(f"{study.name}: has no estimators; name one with --estimator")
    if path.joinpath("measurements.parquet").exists():
        path /= "measurements.parquet"
    if out and out.resolve() == path.resolve().parent and (out / "run.json").exists():
        raise InputError(f"{out}: holds the run that is replayed; choose another folder")
    recorded = read_recording(path, study.measured, form)
    aligned = align(recorded, study)
    about = _description(study, path, aligned)
    if about["replay"]["history"] == "simulated":
        check_room(study, cost_of(study), out)
    is_past = aligned.samples["time"] < 0
    with threadpool_limits(1):
        if about["replay"]["history"] == "recorded":
            setup, warnings = from_recording(study, aligned.samples[is_past]), list[str]()
        else:
            setup, warnings = prepare(study)
            warnings = [*warnings, *_other_run(study, path)]
        output = Output(out, f"{study.name}-replay", overwrite, about, {})
        output.recorder.run["warnings"] += [*recorded.notes, *aligned.warnings, *warnings]
        samples, duration_s = aligned.samples[~is_past], aligned.duration_s
        play = partial(_play, study, setup, samples, duration_s, output.recorder)
        return output.results_of(play, duration_s)


def _description(study: Study, path: Path, aligned: Aligned) -> dict[str, Any]:
    past_s = max(-aligned.samples["time"].min(), 0.0)
    is_recorded = aligned.start is not None or past_s > 0
    if is_recorded:
        until = "time zero" if aligned.start is None else f"{aligned.start}, which is time zero"
        history = f"the history is the recording's first {format_duration(past_s)}, up to {until}"
    else:
        history = (
            f"the history is the scenario's simulated {format_duration(study.scenario.history)}, "
            "as the recording counts seconds from zero"
        )
    counted = [f"{path.name}: {count:,} samples {cause}" for cause, count in aligned.counts.items()]
    common = description(study)
    return common | {
        "scenario": common["scenario"] | {"duration": format_duration(aligned.duration_s)},
        "inputs": common["inputs"]
        | ({str(path.absolute()): cache.file_digest(path)} if path.is_file() else {}),
        "notes": [history, *counted, *study.notes],
        "replay": {
            "history": "recorded" if is_recorded else "simulated",
            "start": None if aligned.start is None else aligned.start.isoformat(),
            "samples": aligned.counts,
            "labelled": bool(aligned.samples["fault"].notna().any()),
        },
    }


def _other_run(study: Study, path: Path) -> list[str]:
    """A forgotten --seed or --set is the usual reason why a replay differs from its run."""
    with suppress(OSError, ValueError, KeyError, TypeError, AttributeError):
        theirs = json.loads(path.with_name("run.json").read_text(encoding="utf-8"))["scenario"]
        ours = study.resolved()
        keys = [key for key in (*SHAPING_KEYS, "estimation") if ours.get(key) != theirs.get(key)]
        if keys and path.name == "measurements.parquet":
            return [
                f"the run that made {path.name} differs in {', '.join(keys)}, so its estimates "
                "differ from these; repeat its --seed and --set to get the same"
            ]
    return []


def _play(
    study: Study, setup: Setup, samples: pd.DataFrame, duration_s: float, recorder: Recorder
) -> None:
    """As in a run, an estimate is made ``wait`` after its time, from what has arrived by then."""
    periods = study.estimate_periods
    dues, wait = [0], ticks(study.scenario.estimation.wait)
    while (due := next_multiple(dues[-1], periods)) + wait < ticks(duration_s):
        dues.append(due)
    sent = samples.dropna(subset="arrival").sort_values("arrival", kind="stable")[list(SENT)]
    runners = [_runner(study, setup, name, sent, dues) for name in study.estimators]
    stamped = _Cursor(samples, "time")
    with progress.bar("Replaying", duration_s) as report, ledger_of(recorder) as ledger:

        def record(now_s: float, until_s: float) -> None:
            if measurements := stamped.until(until_s):
                recorder.add(now_s, {"measurements": measurements})
                ledger.add(measurements)

        for due in dues:
            now_s = seconds(due + wait)
            record(now_s, now_s)
            for runner, inbox in runners:
                if arrived := inbox.until(now_s):
                    runner.receive(arrived, due + wait)
                if log := runner.publish(due, {}) or runner.take_failure():
                    recorder.add(now_s, log)
            report(now_s)
        record(duration_s, np.inf)
        for runner, _ in runners:
            if log := runner.finish(dues[-1] + wait) or runner.take_failure():
                recorder.add(duration_s, log)


def _runner(
    study: Study, setup: Setup, name: str, sent: pd.DataFrame, dues: list[int]
) -> tuple[EstimatorRunner, "_Cursor"]:
    """An estimator, and the samples in the order in which it gets them."""
    if not study.estimators[name].smooths:
        return EstimatorRunner(study, name, setup, has_truth=False), _Cursor(sent, "arrival")
    sent = sent.assign(arrival=sent["time"]).sort_values("time", kind="stable")
    ahead = _Cursor(sent, "time")
    runner = smoothing_runner(
        study, setup, name, ((due, ahead.until(seconds(due))) for due in dues)
    )
    return runner, _Cursor(sent, "arrival")


class _Cursor:
    """Reads a table that is sorted by one column, a stretch at a time."""

    def __init__(self, table: pd.DataFrame, by: str) -> None:
        self._columns = {name: table[name].to_numpy() for name in table}
        self._keys, self._next = self._columns[by], 0

    def until(self, time_s: float) -> Samples:
        rows = slice(self._next, int(self._keys.searchsorted(time_s + 1e-9, "right")))
        self._next = rows.stop
        found = {name: column[rows].tolist() for name, column in self._columns.items()}
        return found if rows.start < rows.stop else {}
