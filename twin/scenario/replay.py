"""Runs a study's estimators on recorded measurements. Nothing is simulated, and no truth known."""

import json
from collections.abc import Mapping
from contextlib import suppress
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
from threadpoolctl import threadpool_limits

from twin import cache, progress
from twin.arrays import Floats
from twin.clock import format_duration, next_multiple, seconds, ticks
from twin.errors import InputError
from twin.estimation.agent import Agent, Published, Samples
from twin.estimation.fusion.estimator import Fusion
from twin.estimation.fusion.smoother import Listener, Smoother
from twin.estimation.protocol import Setup
from twin.results.publisher import Publisher
from twin.results.recording import Recording
from twin.results.results import Results
from twin.results.scoring import score
from twin.results.store import claim_folder
from twin.scenario.alignment import Aligned, align
from twin.scenario.history import SHAPING_KEYS, from_recording, prepare
from twin.scenario.recordings import Form, read_recording
from twin.scenario.runner import description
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
    is_past = aligned.samples["time"] < 0
    with threadpool_limits(1):
        if about["replay"]["history"] == "recorded":
            setup, warnings = from_recording(study, aligned.samples[is_past]), list[str]()
        else:
            setup, warnings = prepare(study)
            warnings = [*warnings, *_other_run(study, path)]
        recording = Recording(claim_folder(out, f"{study.name}-replay", overwrite), about, {})
        recording.run["warnings"] += [*recorded.notes, *aligned.warnings, *warnings]
        try:
            _play(study, setup, aligned.samples[~is_past], aligned.duration_s, recording)
        except BaseException as error:
            recording.close(None, str(error) or "interrupted")
            raise
    recording.close(aligned.duration_s)
    return score(recording.folder)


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
    study: Study, setup: Setup, samples: pd.DataFrame, duration_s: float, recording: Recording
) -> None:
    """As in a run, an estimate is made ``wait`` after its time, from what has arrived by then."""
    periods = {ticks(period) for name in study.sites for period in study.periods_s(name)}
    dues, wait = [0], ticks(study.scenario.estimation.wait)
    while (due := next_multiple(dues[-1], periods)) + wait < ticks(duration_s):
        dues.append(due)
    inbox = samples.dropna(subset="arrival").sort_values("arrival", kind="stable")[list(SENT)]
    players = [_Player(study, setup, name, recording, inbox, dues) for name in study.estimators]
    stamped = _Cursor(samples, "time")
    with progress.bar("Replaying", duration_s) as report:
        for due in dues:
            now_s = seconds(due + wait)
            recording.add(now_s, {"measurements": stamped.until(now_s)})
            for player in players:
                player.step(due, now_s)
            report(now_s)
    recording.add(duration_s, {"measurements": stamped.until(np.inf)})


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


class _Player:
    """One estimator. If it fails, that is recorded and the others go on."""

    def __init__(
        self,
        study: Study,
        setup: Setup,
        name: str,
        recording: Recording,
        inbox: pd.DataFrame,
        dues: list[int],
    ) -> None:
        self.name, self.setup, self.recording = name, setup, recording
        power: Any = study.sites.get("power")
        self.publisher = Publisher(setup, power and power.distortion())
        self.last: dict[str, Floats] = {}
        self.predicts: set[str] = set()  # the parts for which it has ever done so
        self.agent: Agent | None = None
        try:
            periods_s = {network: study.periods_s(network) for network in study.sites}
            wait_s, built = study.scenario.estimation.wait, study.estimators[name].build(setup)
            lag_s = study.lag_s
            if study.estimators[name].smooths:  # offline, no sample is late
                assert isinstance(built, Fusion)
                inbox, lag_s = (
                    inbox.assign(arrival=inbox["time"]).sort_values("time", kind="stable"),
                    0.0,
                )
                listening = Agent(steps := Listener(), setup, periods_s)
                listening.receive(_Cursor(inbox, "time").until(np.inf), 0.0)
                for due in dues:
                    listening.estimate(due)
                built = Smoother(built, steps)
            self.inbox = _Cursor(inbox, "arrival")
            self.agent = Agent(built, setup, periods_s, wait_s, lag_s)
        except Exception as error:
            self._fail(0.0, "while being built", error)

    def step(self, due: int, now_s: float) -> None:
        if not self.agent:
            return
        try:
            if samples := self.inbox.until(now_s):
                self.agent.receive(samples, now_s)
            published = self.agent.estimate(due)
            blocks = self.publisher.publish(seconds(due), published, {})
        except Exception as error:
            self._fail(now_s, f"at t = {format_duration(now_s)}", error)
            return
        for block in blocks:
            if block["network"] and self._stand_in(seconds(due), block, published):
                block["flagged"] = None  # written with the innovations
        log = {
            "estimator": self.name,
            "time": seconds(due),
            "estimates": blocks,
            "tracking_error": None,
            "busy_s": self.agent.busy_s,
            "samples": dict(self.agent.counts),
            "events": dict(self.publisher.events),
        }
        self.recording.add(now_s, log)

    def _stand_in(
        self, time_s: float, block: Mapping[str, Any], published: Mapping[str, Published]
    ) -> bool:
        """A static estimator predicts nothing. Its last estimate serves, so that it has a score."""
        part = block["network"]
        estimate, (rows, value, _) = published[part]
        if estimate.predicted is not None:
            self.predicts.add(part)
        before, self.last[part] = self.last.get(part), np.array(estimate.value)
        if part in self.predicts or before is None or not len(rows):
            return False
        self.recording.tables["innovations"].add(
            len(rows),
            time=time_s,
            estimator=self.name,
            channel=[block["channel"][row] for row in rows],
            value=self.setup.networks[part].difference(value, before[rows], rows),
            std=None,
            flagged=block["flagged"],
        )
        note = f"{self.name} predicts nothing, so its innovations are taken from its last estimate"
        if note not in self.recording.run["notes"]:
            self.recording.run["notes"].append(note)
        return True

    def _fail(self, now_s: float, when: str, error: Exception) -> None:
        self.agent = None
        failed = f"{when}: {type(error).__name__}: {error}"
        self.recording.add(now_s, {"estimator": self.name, "failed": failed})
