"""The report's tables of the lasting errors that estimators have learnt."""

from pathlib import Path

import numpy as np
import pandas as pd

from twin.results.report.export import Cell, Figure, Table
from twin.results.report.wording import amount, calibrated
from twin.results.scores.held_out import Z95
from twin.results.store.folder import whole

MOST_ROWS = 1000  # in each table; a large grid has tens of thousands
UNLEARNT = 0.9  # of the prior's σ: above it, readings have taken away under a fifth of the variance
HEADINGS = ["Estimator", "Element", "Calibration", "95% interval", "Before any reading"]


class Calibrations:
    """Those whose interval leaves out zero are ``significant``, and the surest come first."""

    def __init__(self, folder: Path) -> None:
        found = whole(folder, "calibrations")
        found["sureness"] = found["value"].abs() / found["std"].clip(lower=np.finfo(float).eps)
        found = found.sort_values("sureness", ascending=False, kind="stable")
        self._named = found["estimator"].nunique() > 1
        self.estimators = list(found["estimator"].unique())
        self.significant = found[found["sureness"] > Z95]
        self.others = found[found["sureness"] <= Z95]
        self.is_cut = max(len(self.significant), len(self.others)) > MOST_ROWS

    def tables(self) -> dict[str, Table]:
        parts = {"calibrations": self.significant, "other-calibrations": self.others}
        return {name: self._table(part) for name, part in parts.items() if len(part)}

    def _table(self, part: pd.DataFrame) -> Table:
        rows: list[list[Cell]] = []
        for each in part.head(MOST_ROWS).to_dict("records"):
            value, std, unit, prior = (each[key] for key in ("value", "std", "unit", "prior_std"))
            said = calibrated(each["parameter"], value, unit)
            if std > UNLEARNT * prior and each["sureness"] <= Z95:
                said = f"The readings tell little of its {each['parameter']}"
            low, high = (amount(value + side * Z95 * std, unit) for side in (-1, 1))
            before = None if np.isnan(prior) else Figure(f"±{amount(Z95 * prior, unit, 2)}")
            who = each["estimator"] if self._named else None
            rows.append([who, each["element"], said, Figure(f"{low} to {high}"), before])
        return Table(HEADINGS, rows)
