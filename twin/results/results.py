"""A results folder, as Python sees it."""

import json
from functools import cached_property
from pathlib import Path
from typing import Any

import pandas as pd

from twin.results.scores.held_out import COLUMNS, compared
from twin.results.scores.metrics import compute_metrics
from twin.results.scores.ranking import overall, to_lowest
from twin.results.scores.summary import ranked_by
from twin.results.store.findings import standing
from twin.results.store.folder import read_run, whole
from twin.results.store.held_out import SCHEMA


class Results:
    """The files of one run. Each is read when it is first asked for."""

    def __init__(self, folder: str | Path) -> None:
        self.folder = Path(folder).absolute()
        self.run: dict[str, Any] = read_run(self.folder)

    def __repr__(self) -> str:
        return f"Results({str(self.folder)!r})"

    @cached_property
    def truth(self) -> pd.DataFrame:
        return self._table("truth")

    @cached_property
    def measurements(self) -> pd.DataFrame:
        return self._table("measurements")

    @cached_property
    def estimates(self) -> pd.DataFrame:
        return self._table("estimates")

    @cached_property
    def innovations(self) -> pd.DataFrame:
        return self._table("innovations")

    @cached_property
    def steps(self) -> pd.DataFrame:
        return self._table("steps")

    @cached_property
    def events(self) -> pd.DataFrame:
        """All that the estimators reported, with every revision and withdrawal."""
        return self._table("events")

    @cached_property
    def findings(self) -> pd.DataFrame:
        """The last word on each finding that was not withdrawn."""
        return standing(self.events)

    @cached_property
    def incidents(self) -> pd.DataFrame:
        """What really happened, in the order of time. A replay has none."""
        return self._table("incidents").sort_values("time", kind="stable", ignore_index=True)

    @cached_property
    def calibrations(self) -> pd.DataFrame:
        return self._table("calibrations")

    @cached_property
    def metrics(self) -> dict[str, Any]:
        path = self.folder / "metrics.json"
        return (
            json.loads(path.read_text(encoding="utf-8"))
            if path.is_file()
            else compute_metrics(self.folder)
        )

    @cached_property
    def scores(self) -> pd.DataFrame:
        """One row for each estimator and quantity."""
        rows = [
            {"estimator": name, "quantity": quantity, **scores}
            for name, estimator in self.metrics["estimators"].items()
            for quantity, scores in estimator["quantities"].items()
        ]
        return (
            pd.json_normalize(rows, sep="_").set_index(["estimator", "quantity"])
            if rows
            else pd.DataFrame()
        )

    @cached_property
    def held_out(self) -> pd.DataFrame:
        """Each held-out reading beside each estimate of it. Empty if nothing was held out."""
        pieces = list(compared(self.folder, self.run)) if self.run.get("hold_out") else []
        table = pd.concat(pieces, ignore_index=True) if pieces else SCHEMA.empty_table().to_pandas()
        return table[SCHEMA.names]

    @cached_property
    def held_out_scores(self) -> pd.DataFrame:
        """One row for each held-out group, channel and estimator."""
        rows = self.metrics.get("held_out", {}).get("channels", [])
        return pd.DataFrame(rows, columns=list(COLUMNS))

    @cached_property
    def ranking(self) -> pd.Series:
        """Each estimator's error over the lowest, as a geometric mean over the quantities. The best
        is first, and the series is named for the score."""
        ratios = overall(to_lowest(self.metrics))
        return pd.Series(ratios, name=ranked_by(self.metrics), dtype=float)

    def _table(self, name: str) -> pd.DataFrame:
        return whole(self.folder, name)
