"""Finishes a results folder."""

from pathlib import Path

from twin import progress
from twin.results.export import write_tables
from twin.results.metrics import compute_metrics
from twin.results.report import write_report
from twin.results.results import Results
from twin.results.store import write_json


def score(folder: Path) -> Results:
    """Write a folder's metrics and report, from its tables."""
    with progress.bar("Scoring", 2) as report:
        metrics = compute_metrics(folder)
        write_json(folder / "metrics.json", metrics)
        write_tables(folder, metrics)
        report(1)
        write_report(folder, metrics)
    return Results(folder)
