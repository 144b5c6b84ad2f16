"""The files of a sweep's folder: the plan, and one record for each run that has ended."""

import json
import shutil
from collections.abc import Iterator, Mapping
from contextlib import contextmanager, suppress
from itertools import count
from pathlib import Path
from typing import Any

from filelock import FileLock, Timeout

from twin.errors import InputError
from twin.results.store.folder import FILES, write_json
from twin.sweeps.plan import FORMAT, Job, Plan

PLAN, RECORDS, SCRATCH = "sweep.json", "records", ".scratch"
TABLES = (
    "runs",
    "scores",
    "scorecards",
    "summary",
    "differences",
    "effects",
    "ranking",
    "findings",
)
SUITE_TABLES = ("runs", "scores", "scorecards", "summary", "leaderboard", "standings")
OWN = (RECORDS, "report.html", *(f"{name}.csv" for name in (*TABLES, *SUITE_TABLES)))


def read_plan(folder: Path) -> Plan:
    path = folder / PLAN
    try:
        plan = json.loads(path.read_text(encoding="utf-8-sig"))
        if int(plan["format"]) > FORMAT:
            raise InputError(
                f"{path}: has format {plan['format']}, and this twin reads up to {FORMAT}; "
                "upgrade it"
            )
        return {key: plan[key] for key in ("name", "version", "seeds", "vary", "variants")} | plan
    except (OSError, ValueError, KeyError, TypeError):
        raise InputError(f"{path}: is damaged, or was not written by twin") from None


def read_record(folder: Path, job: Job) -> dict[str, Any] | None:
    """None if the run has yet to be made. A damaged record counts as none."""
    with suppress(OSError, ValueError, KeyError, TypeError):
        record = json.loads((folder / RECORDS / f"{job.name}.json").read_text(encoding="utf-8"))
        return {key: record[key] for key in ("error", "run", "metrics")}
    return None


def write_record(folder: Path, job: Job, record: Mapping[str, Any]) -> None:
    write_json(folder / RECORDS / f"{job.name}.json", {"format": FORMAT, **record})


@contextmanager
def claimed(out: Path | None, plan: Plan, overwrite: bool) -> Iterator[Path]:
    """A folder that is new, or holds a part of this same sweep. It is locked meanwhile."""
    folder = out or _default_folder(plan)
    lock = FileLock(folder / ".lock", timeout=0)
    try:
        folder.mkdir(parents=True, exist_ok=True)
        lock.acquire()
    except Timeout:
        raise InputError(f"{folder}: another sweep is writing here; wait for it to end") from None
    except OSError as error:
        raise InputError(f"{error.filename}: cannot write results here: {error.strerror}") from None
    try:
        _make_room(folder, plan, overwrite)
        write_json(folder / PLAN, plan)
        shutil.rmtree(folder / SCRATCH, ignore_errors=True)  # what a killed sweep has left
        for name in RECORDS, SCRATCH:
            (folder / name).mkdir(exist_ok=True)
        yield folder
    finally:
        shutil.rmtree(folder / SCRATCH, ignore_errors=True)
        lock.release()


def _make_room(folder: Path, plan: Plan, overwrite: bool) -> None:
    if not (folder / PLAN).exists():
        # Without a plan these are not a sweep's files, and so not for --overwrite to delete.
        if taken := [name for name in (*FILES, *OWN) if (folder / name).exists()]:
            raise InputError(f"{folder}: holds {taken[0]} but no sweep; choose another folder")
    elif overwrite:
        for path in (folder / name for name in OWN):
            shutil.rmtree(path) if path.is_dir() else path.unlink(missing_ok=True)
    elif cause := _mismatch(read_plan(folder), plan):
        raise InputError(
            f"{folder}: holds another sweep, as {cause}; choose another folder, or pass --overwrite"
        )


def _mismatch(old: Plan, new: Plan) -> str | None:
    """Why the new plan does not continue the old. It may add seeds and values, but drop none."""
    if old["version"] != new["version"]:
        return f"twin {old['version']} made it"
    was, asked = (plan.get("suite", {}).get("version") for plan in (old, new))
    if was != asked:
        return f"it is version {was} of the suite" if was else "it is not the suite"
    known = {variant["id"] for variant in new["variants"]}
    for variant in old["variants"]:
        if variant["id"] in known:
            continue
        same = next((each for each in new["variants"] if each["label"] == variant["label"]), None)
        if same is None:
            return f"it has runs with {variant['label'] or 'nothing varied'}"
        before, now = (each["scenario"] | each["sources"] for each in (variant, same))
        changed = [key for key in before | now if before.get(key) != now.get(key)]
        return f"this has changed: {', '.join(changed)}"
    if not set(old["seeds"]) <= set(new["seeds"]):
        return f"it has the seeds {old['seeds'][0]} to {old['seeds'][-1]}"
    return None


def _default_folder(plan: Plan) -> Path:
    """The first under ``runs/`` that is free or can be continued."""
    for number in count(1):
        folder = Path("runs", f"{plan['name']}-sweep{f'-{number}' if number > 1 else ''}")
        with suppress(InputError):
            if not folder.exists() or not _mismatch(read_plan(folder), plan):
                break
    return folder
