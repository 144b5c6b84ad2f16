"""The score table and the remarks that go with it, for the terminal and the report alike."""

from collections.abc import Mapping
from typing import Any, NamedTuple

from twin.clock import format_duration, parse_duration
from twin.errors import suggest
from twin.estimation.checks import is_failure
from twin.estimation.findings import KINDS
from twin.results.scores.held_out import held_out_remarks

UNLIKELY_NIS = 25.0
YARDSTICK = "it is told what no estimator can know, and is never ranked"
SCORE_NAMES = {"rmse": "RMSE", "held_out_rmse": "held-out RMSE", "innovation_rms": "innovation RMS"}
NO_ESTIMATE = "the run ended before the first was due, so shorten estimation.wait"


class Row(NamedTuple):
    quantity: str
    unit: str
    estimator: str
    best: bool
    scores: Mapping[str, Any]


def is_yardstick(metrics: Mapping[str, Any], name: str) -> bool:
    """A yardstick is told what no estimator can know, so it is shown but never ranked."""
    return name in metrics.get("yardsticks", ())


def marked(name: str, yardstick: bool) -> str:
    """An estimator's name for readers."""
    return f"{name} (yardstick)" if yardstick else name


def figure(value: float | None) -> str:
    if value is None:
        return "-"
    return (
        f"{value:#.3g}".rstrip(".")
        if 1e-3 <= abs(value) < 1e3
        else f"{value:.2e}"
        if value
        else "0"
    )


def ranked_by(metrics: Mapping[str, Any]) -> str:
    """The score that says which estimator is best. Without a truth there is no RMSE."""
    scores = [s for each in metrics["estimators"].values() for s in each["quantities"].values()]
    blind = all(each["rmse"] is None for each in scores)
    for key in ("held_out_rmse", "innovation_rms") if blind else ():
        if any(each.get(key) is not None for each in scores):
            return key
    return "rmse"


def score_rows(metrics: Mapping[str, Any], key: str | None = None) -> list[Row]:
    """By quantity. A failed estimator is left out, as its scores cover another stretch of time."""
    key, scored = key or ranked_by(metrics), dict[str, dict[str, Any]]()
    for name, each in metrics["estimators"].items():
        for quantity, scores in each["quantities"].items():
            rivals = scored.setdefault(quantity, {})
            if not each["failed"] and scores.get(key) is not None:
                rivals[name] = scores
    rows = []
    for quantity, rivals in scored.items():
        ranked = {name: own[key] for name, own in rivals.items() if not is_yardstick(metrics, name)}
        least = min(ranked.values(), default=0.0)
        best = [name for name, error in ranked.items() if error <= least * (1 + 1e-6)]
        rows += [
            Row(quantity, scores["unit"], name, name in best, scores)
            for name, scores in rivals.items()
        ]
    return rows


def step_ms(run: Mapping[str, Any], estimator: str) -> float | None:
    record = run["estimators"].get(estimator, {})
    return 1000 * record["busy_s"] / record["steps"] if record.get("steps") else None


def counted(record: Mapping[str, Any], event: str) -> str:
    """An estimator's event, with how often and when it came. Format 1 stored no times."""
    times = [*dict.fromkeys(map(format_duration, record.get("event_times", {}).get(event, ())))]
    when = f", {'at' if len(times) == 1 else 'from'} {' to '.join(times)}" if times else ""
    return f"{event} ({record['events'][event]}×{when})"


def remarks(run: Mapping[str, Any], metrics: Mapping[str, Any]) -> list[tuple[str, str]]:
    """Everything a reader must know beside the scores, as (level, text)."""
    found = []
    if not run["finished"]:
        found.append(
            (
                "error",
                f"the run did not finish: {run['error'] or 'it was killed, or is still going'}",
            )
        )
    for name, record in run["estimators"].items():
        if record["failed"]:
            found.append(("error", f"{name} failed {record['failed']}"))
        found += [
            ("warning" if is_failure(event) else "note", f"{name}: {counted(record, event)}")
            for event in record["events"]
        ]
        if record["steps"] and not record["samples"].get("used"):
            found.append(("warning", f"{name} got no sample in time, so it only gives its prior"))
        unused = {cause: count for cause, count in record["samples"].items() if cause != "used"}
        found += [
            ("note", f"{name}: {count} samples not used: {cause}")
            for cause, count in unused.items()
        ]
    if run["finished"]:
        silent = [name for name in metrics["estimators"] if name not in run["estimators"]]
        found += [("error", f"{name} made no estimate; {NO_ESTIMATE}") for name in silent]
    found += [
        ("warning", f'{name} reported "{kind}", a kind that no scenario has{suggest(kind, KINDS)}')
        for name, own in metrics["estimators"].items()
        for kind in (own.get("findings") or {}).get("unknown_kinds", ())
    ]
    found += [("warning", warning) for warning in run["warnings"]]
    fates = metrics.get("delivery") or {}
    missed = fates.get("folded in", 0) + fates.get("late", 0)
    is_delayed = (
        "replay" in run or run["scenario"].get("link") or run["scenario"].get("concentrator")
    )
    if run["estimators"] and is_delayed and missed > fates.get("on time", 0):
        found.append(
            (
                "warning",
                "most samples arrived after the estimate for their time was published, so the "
                "estimates are mostly forecasts; set estimation.wait above the usual delay "
                f"(it is {run['scenario']['estimation']['wait']})",
            )
        )
    if "replay" in run:
        found += [("warning", text) for text in _misfits(metrics)]
        found += held_out_remarks(run, metrics.get("held_out"))
    if run["scenario"]["truth"] == "matched" and "replay" not in run:
        found.append(
            (
                "warning",
                'truth = "matched": the truth has the estimators\' own cells and steps and smooth '
                "loads, which flatters them",
            )
        )
    notes = [*run["notes"], *(advantages(run) if run["estimators"] else ())]
    return found + [("note", note) for note in notes]


def advantages(run: Mapping[str, Any]) -> list[str]:
    """What made a run easier than a real plant would be."""
    scenario, found = run["scenario"], []
    if scenario["truth"] != "field" and "replay" not in run:
        found.append('the world was kind; rankings may differ under truth = "field"')
    if (
        run.get("replay", {}).get("history") != "recorded"
        and scenario.get("estimation", {}).get("reference") != "estimated"
        and parse_duration(scenario.get("history", "0s")) > 0
    ):
        found.append("the estimators learnt from the history's true states")
    return found


def _misfits(metrics: Mapping[str, Any]) -> list[str]:
    """Where no estimator can make sense of a recording, the recording is the likelier cause."""
    least: dict[str, float] = {}
    for own in metrics["estimators"].values():
        least |= {part: min(nis, least.get(part, nis)) for part, nis in own["nis"].items()}
    return [
        f"{part}: the NIS is {figure(nis)} or more, and should be near 1; check the recording's "
        "units and the sensors' σ"
        for part, nis in least.items()
        if nis > UNLIKELY_NIS
    ]
