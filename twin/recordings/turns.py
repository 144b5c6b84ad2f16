"""Replays a recording once for each group of sensors, with that group held out."""

import tempfile
from collections.abc import Callable, Sequence
from pathlib import Path
from typing import Any

from twin import progress
from twin.estimation.checks import is_failure
from twin.recordings.hold_out import Group, groups_of, without
from twin.results.results import Results
from twin.results.scores.pairs import held_out_pairs
from twin.results.scoring import score, unscored
from twin.results.store.folder import batches, write_json
from twin.results.store.held_out import HeldOutWriter
from twin.scenario.study import Study

Replay = Callable[[Study, Path | None], Results]  # of one recording, into this folder


def replay_holding_out(
    replay: Replay, study: Study, out: Path | None, patterns: Sequence[str], each: str | None
) -> Results:
    """In turns, the folder is that of a replay with all sensors, and gains the turns' scores."""
    if not study.probes or (not patterns and each is None):
        return replay(study, out)
    groups = groups_of(study, patterns, each)
    with unscored():
        results = replay(study if each else without(study, groups[0]), out)
    results.run.setdefault("hold_out", {"channels": []})["patterns"] = list(patterns)
    try:
        if each:
            _take_turns(replay, study, groups, each, results)
    finally:  # so that `twin report` can score the turns that finished
        write_json(results.folder / "run.json", results.run)
    return score(results.folder)


def _take_turns(
    replay: Replay, study: Study, groups: Sequence[Group], each: str, results: Results
) -> None:
    """Only a turn's held-out readings and their estimates are kept, so the disk holds one turn."""
    folder, turns = results.folder, list[dict[str, Any]]()
    results.run["hold_out"] |= {"each": each, "planned": len(groups), "turns": turns}
    read = _channels_read(folder)
    bar = progress.bar(f"Holding out each {each}", len(groups))
    with HeldOutWriter(folder) as writer, bar as report:
        for group in groups:
            troubles = {}
            if not read.isdisjoint(group.channels):
                with tempfile.TemporaryDirectory(prefix=".turn-", dir=folder) as scratch:
                    with unscored(), progress.hidden():
                        turn = replay(without(study, group), Path(scratch))
                    writer.add(group.name, held_out_pairs(turn.folder, turn.run))
                troubles = _troubles(turn.run, results.run)
            turns.append(group._asdict() | troubles)
            report(len(turns))


def _channels_read(folder: Path) -> set[str]:
    """A turn for any other would score nothing."""
    found: set[str] = set()
    for batch in batches(folder, "measurements", ["channel", "value"]):
        found.update(batch.drop_null()["channel"].unique().to_pylist())
    return found


def _troubles(turn: dict[str, Any], whole: dict[str, Any]) -> dict[str, Any]:
    """What went wrong in a turn, and not with all sensors."""
    records = turn["estimators"]
    warnings = [text for text in turn["warnings"] if text not in whole["warnings"]]
    warnings += [
        f"{name}: {event}"
        for name, record in records.items()
        for event in record["events"]
        if is_failure(event) and event not in whole["estimators"].get(name, {}).get("events", ())
    ]
    failed = {name: record["failed"] for name, record in records.items() if record["failed"]}
    return {"failed": failed, "warnings": warnings}
