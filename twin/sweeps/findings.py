"""The scores of findings over many runs.

They are ratios of counts, which are pooled. A mean of each run's own rate would let one accusation
in a run of half a minute outweigh a thousand clean sensor-days.
"""

from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd
from scipy.special import stdtrit

# Each figure: what is counted, among what, and the highest value that it can have.
POOLED = {
    "found": ("found", "expected", 1.0),
    "right_place": ("right_place", "found", 1.0),
    "among_named": ("among_named", "found", 1.0),
    "delay_s": ("delays_s", "found", np.inf),
    "size_error": ("size_errors", "sized", np.inf),
    "false_findings": ("false_alarms", "runs", np.inf),
    "accused": ("accused", "thousand_days", np.inf),
}
SUMS = ("reported", "expected", "found", "right_place", "among_named", "false_alarms", "accused")
COLUMNS = [f"findings_{key}" for key in (*SUMS, "delay_s", "size_error", "sized", "sensor_days")]


def scorecard(own: Mapping[str, Any]) -> dict[str, Any]:
    """Of one estimator's findings in one run."""
    return {key: value for key, value in own.items() if not isinstance(value, list)}


def pooled(runs: pd.DataFrame) -> dict[str, float]:
    """Each figure with its 95% interval over the seeds, from one estimator's scorecards.

    The interval is that of a ratio of two means, to first order. An estimator that reported
    nothing in any of the runs is taken to have no findings to give, and has no figures.
    """
    own = runs.reindex(columns=COLUMNS).astype(float)
    own = own.rename(columns=lambda name: name.removeprefix("findings_"))
    sums = (
        own.assign(
            delays_s=own["delay_s"] * own["found"],
            size_errors=own["size_error"] * own["sized"],
            runs=1.0,
            thousand_days=own["sensor_days"] / 1000,
            seed=runs["seed"],
        )
        .dropna(subset="reported")
        .groupby("seed")
        .sum()
    )
    found: dict[str, float] = {}
    for figure, (counted, among, highest) in POOLED.items():
        values = np.full(3, np.nan)
        if sums["reported"].sum() and sums[among].sum():
            ratio = sums[counted].sum() / sums[among].sum()
            error = (sums[counted] - ratio * sums[among]).sem() / sums[among].mean()
            half = stdtrit(len(sums) - 1, 0.975) * error
            values = np.clip([ratio, ratio - half, ratio + half], 0.0, highest)
        found |= dict(
            zip((figure, f"{figure}_low", f"{figure}_high"), values.tolist(), strict=True)
        )
    return found
