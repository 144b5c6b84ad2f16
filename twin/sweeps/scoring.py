"""Finishes a sweep's folder."""

from pathlib import Path

from twin.sweeps.folder import TABLES
from twin.sweeps.report import write_report
from twin.sweeps.results import Sweep, as_table


def summarise(folder: Path) -> Sweep:
    """Write a sweep's tables and report, from the records that it has."""
    sweep = Sweep(folder)
    for name in TABLES:
        text = as_table(getattr(sweep, name)).csv()
        (folder / f"{name}.csv").write_text(text, encoding="utf-8-sig", newline="")
    write_report(sweep)
    return sweep
