"""The score table and the remarks that go with it, for the terminal and the report alike."""

from collections.abc import Mapping
from typing import Any, NamedTuple


class Row(NamedTuple):
    quantity: str
    unit: str
    estimator: str
    best: bool
    scores: Mapping[str, Any]

    def cells(self) -> list[str]:
        scores = self.scores
        values = (
            scores["rmse"],
            scores["measured"]["rmse"],
            scores["unmeasured"]["rmse"],
            scores["filter_coefficient"],
            scores["total_variance"],
        )
        return [figure(value) for value in values]


HEADINGS = ("RMSE", "RMSE measured", "RMSE unmeasured", "Filter coefficient", "Total variance")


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


def score_rows(metrics: Mapping[str, Any]) -> list[Row]:
    """By quantity. A failed estimator is left out, as its scores cover another stretch of time."""
    finished = {
        name: each["quantities"]
        for name, each in metrics["estimators"].items()
        if not each["failed"]
    }
    rows = []
    for quantity in next(iter(finished.values()), {}):
        scored = {
            name: each[quantity]
            for name, each in finished.items()
            if each[quantity]["rmse"] is not None
        }
        least = min((scores["rmse"] for scores in scored.values()), default=0.0)
        rows += [
            Row(quantity, scores["unit"], name, scores["rmse"] <= least * (1 + 1e-6), scores)
            for name, scores in scored.items()
        ]
    return rows


def remarks(run: Mapping[str, Any]) -> list[tuple[str, str]]:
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
            ("warning" if "diverged" in event else "note", f"{name}: {event} ({count}×)")
            for event, count in record["events"].items()
        ]
        unused = {cause: count for cause, count in record["samples"].items() if cause != "used"}
        found += [
            ("note", f"{name}: {count} samples not used: {cause}")
            for cause, count in unused.items()
        ]
    found += [("warning", warning) for warning in run["warnings"]]
    if run["scenario"]["truth"] == "matched":
        found.append(
            (
                "warning",
                'truth = "matched": the truth has the estimators\' own cells and steps and smooth '
                "loads, which flatters them",
            )
        )
    return found + [("note", note) for note in run["notes"]]
