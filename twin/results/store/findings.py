"""What stands of the findings in ``events.parquet``."""

import pandas as pd

KEY = ["estimator", "kind", "element", "start"]


def standing(events: pd.DataFrame) -> pd.DataFrame:
    """The last row on each finding, unless that withdraws it. The likeliest of rivals is first."""
    last = events.drop_duplicates(KEY, keep="last")
    return last[last["probability"] > 0].sort_values(
        ["estimator", "start", "probability"], ascending=[True, True, False], ignore_index=True
    )
