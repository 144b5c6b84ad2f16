"""A sweep as the terminal shows it."""

from collections.abc import Iterator

import pandas as pd
from rich.console import RenderableType

from twin.results.report.export import Figure, Table
from twin.results.report.terminal import YARDSTICK_NOTE, drawn, starred
from twin.results.scores.summary import figure
from twin.sweeps.results import Sweep, as_table
from twin.sweeps.statistics import ALL
from twin.sweeps.suite_tables import findings_table, rows_of, terminal_tables


def sweep_tables(sweep: Sweep) -> Iterator[RenderableType]:
    if sweep.scores.empty:
        return
    if sweep.is_suite:
        yield from terminal_tables(sweep.board)
        return
    for label, own in sweep.summary.query("score == 'rmse'").groupby("variant", sort=False):
        if sweep.plan["vary"]:
            yield str(label)
        yield drawn(_errors(sweep, str(label), own), grouped=True)
        yield ""
        rows = rows_of(sweep.findings[sweep.findings["variant"] == label])
        if rows:
            yield drawn(findings_table(rows, {"estimator": "Findings of"}, narrow=True))
            yield ""
    if len(sweep.ranking):
        yield drawn(_ranking(sweep), grouped=bool(sweep.plan["vary"]))
    yield "\n± and the ranges are 95% intervals. Those against the best are paired by seed."
    if sweep.yardsticks:
        yield YARDSTICK_NOTE


def _errors(sweep: Sweep, label: str, own: pd.DataFrame) -> Table:
    units = dict(zip(sweep.scores["quantity"], sweep.scores["unit"], strict=True))
    best = next(iter(sweep.ranking.loc[sweep.ranking["variant"] == label, "estimator"]), None)
    pairs = sweep.differences.set_index(["variant", "quantity", "estimator", "against"])
    rows = []
    for quantity, rivals in own.groupby("quantity", sort=False):
        for _, row in rivals.iterrows():
            key = (label, quantity, row["estimator"], best)
            gap = _spread(pairs.loc[key]) if key in pairs.index else None
            name = starred(row["estimator"], row["estimator"] in sweep.yardsticks)
            rows.append([f"{quantity} ({units[quantity]})", name, _spread(row), gap])
    return Table(["Quantity", "Estimator", "RMSE", "Less that of\nthe best"], rows)


def _spread(row: pd.Series) -> Figure:
    half = row["high"] - row["mean"]
    return Figure(figure(row["mean"]) + ("" if pd.isna(half) else f" ± {figure(half)}"))


def _ranking(sweep: Sweep) -> Table:
    ranking = sweep.ranking.sort_values("variant", key=lambda label: label == ALL, kind="stable")
    shown = {
        "Variant": ranking["variant"] if sweep.plan["vary"] else None,
        "Rank": ranking["rank"],
        "Estimator": ranking["estimator"],
        "RMSE over\nthe best's": ranking["ratio"],
        "From": ranking["low"].where(ranking["rank"] > 1),
        "To": ranking["high"].where(ranking["rank"] > 1),
        "Runs\nwon": ranking["wins"],
        "Runs\nfailed": ranking["failed"] if ranking["failed"].any() else None,
    }
    return as_table(pd.DataFrame(shown))
