"""Finishes a results folder."""

from collections.abc import Iterator
from contextlib import AbstractContextManager, contextmanager
from contextvars import ContextVar
from pathlib import Path
from typing import Literal

from twin import progress
from twin.results.report.export import write_tables
from twin.results.report.page import write_report
from twin.results.results import Results
from twin.results.scores.held_out import write_held_out
from twin.results.scores.metrics import compute_metrics
from twin.results.store.folder import read_run, write_json

_wanted = ContextVar[Literal["report", "metrics", "tables"]]("wanted", default="report")


@contextmanager
def _up_to(wanted: Literal["metrics", "tables"]) -> Iterator[None]:
    token = _wanted.set(wanted)
    try:
        yield
    finally:
        _wanted.reset(token)


def metrics_only() -> AbstractContextManager[None]:
    """For runs whose report nobody will read, as in a sweep."""
    return _up_to("metrics")


def unscored() -> AbstractContextManager[None]:
    """For replays that are only a step to other results, as the turns of a hold-out are."""
    return _up_to("tables")


def score(folder: Path) -> Results:
    """Write a folder's metrics and report, from its tables."""
    if _wanted.get() == "tables":
        return Results(folder)
    with progress.bar("Scoring", 2) as report:
        write_held_out(folder, read_run(folder))
        metrics = compute_metrics(folder)
        write_json(folder / "metrics.json", metrics)
        report(1)
        if _wanted.get() == "report":
            write_tables(folder, metrics)
            write_report(folder, metrics)
    return Results(folder)
