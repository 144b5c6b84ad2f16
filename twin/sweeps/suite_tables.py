"""The suite's standings as readers see them, in the terminal and in the report."""

from collections.abc import Callable, Iterator, Mapping, Sequence
from itertools import groupby
from typing import Any

import pandas as pd
from rich.console import RenderableType

from twin.results.report.export import Cell, Figure, Table
from twin.results.report.terminal import YARDSTICK_NOTE, drawn, shortened, starred
from twin.results.scores.summary import figure
from twin.sweeps.leaderboard import Board, with_interval
from twin.sweeps.results import as_table
from twin.sweeps.statistics import ALL

Row = Mapping[str, Any]
UNRANKED = (
    "A rank needs every run finished, by the estimator and by the bound. Figures in brackets "
    "have no rank, and cover only the finished runs."
)


def rows_of(standings: pd.DataFrame) -> list[Row]:
    table = as_table(standings)
    return [dict(zip(table.headings, row, strict=True)) for row in table.rows]


def seeds_of(board: Board) -> str:
    seeds = board.plan["seeds"]
    return f"seeds {seeds[0]} to {seeds[-1]}" if seeds[1:] else f"seed {seeds[0]}"


def _percent(share: float) -> str:
    return f"{100 * share:.2f}" if 0 < share < 0.01 else f"{100 * share:.1f}"


def _number(value: float) -> str:
    return f"{value:.0f}" if 100 <= value < 1e6 else figure(value)


# For each column: its heading in the report and in the terminal, and how it is written.
COLUMNS: dict[str, tuple[str, str, Callable[[float], str]]] = {
    "ratio": ("RMSE over the bound", "RMSE over\nthe bound", _number),
    "to_leader": ("RMSE over the leader's", "Over the\nleader's", _number),
    "worst_ratio": ("In the worst case", "In the\nworst case", _number),
    "coverage": ("95% coverage (%)", "Cover\n(%)", _percent),
    "beyond_5_sigma": ("Beyond 5σ (%)", "Beyond\n5σ (%)", _percent),
    "false_alarms": ("False alarms per 1000", "False\nalarms\n/1000", _number),
    "recall": ("Bad data caught (%)", "Bad data\ncaught (%)", _percent),
    "recovery_s": ("Recovery time (s)", "Recov.\n(s)", _number),
    "unrecovered": ("Never recovered (%)", "Never\n(%)", _percent),
    "step_ms": ("Step time (ms)", "Step\n(ms)", _number),
}
FINDINGS: dict[str, tuple[str, str, Callable[[float], str]]] = {
    "found": ("Events and faults found (%)", "Found\n(%)", _percent),
    "right_place": ("At the right place (%)", "Right\nplace (%)", _percent),
    "among_named": ("True place among those named (%)", "Among\nnamed (%)", _percent),
    "delay_s": ("Delay (s)", "Delay\n(s)", _number),
    "size_error": ("Size error (%)", "Size\nerror (%)", _percent),
    "false_findings": ("False alarms in a run", "False\nin a run", _number),
    "accused": ("Sound sensors accused per 1000 sensor-days", "Accused\n/1000 d", _number),
}


def cell(row: Row, column: str, *, interval: bool = True) -> Figure | None:
    """A figure, with its interval on a second line."""
    write = (COLUMNS | FINDINGS)[column][2]
    mean, low, high = (row[key] for key in with_interval(column))
    if mean is None:
        return None
    text = write(mean) if row.get("rank", True) or row["yardstick"] else f"({write(mean)})"
    if interval and low is not None and write(low) != write(high):
        text += f"\n{write(low)}\N{EN DASH}{write(high)}"
    return Figure(text)


def findings_table(
    rows: Sequence[Row], labels: Mapping[str, str], *, narrow: bool = False
) -> Table:
    """Of the rows that have findings. ``labels`` has the heading of each column that names a row.
    A ``narrow`` one is for the terminal, which has no room for the intervals."""
    cells: list[list[Cell]] = [
        [*(row[key] for key in labels), *(cell(row, key, interval=not narrow) for key in FINDINGS)]
        for row in rows
        if row["false_findings"] is not None
    ]
    headings = (terminal if narrow else page for page, terminal, _ in FINDINGS.values())
    return Table([*labels.values(), *headings], cells)


def _by_case(rows: Sequence[Row], name: Callable[[Row], str], columns: Sequence[str]) -> Table:
    """One line to an estimator, under its case's name. Only the ratio has room for its interval."""
    cells, titles = list[list[Cell]](), []
    blank = Figure("") if any(row["ratio_low"] for row in rows) else None
    for case, own in groupby(rows, lambda row: row["case"]):
        titles.append(len(cells))
        cells.append([case, Figure(""), blank, *[Figure("")] * len(columns)])
        for row in own:
            ratio, _, interval = (cell(row, "ratio") or "-").partition("\n")
            figures = [cell(row, column, interval=False) for column in columns]
            cells.append([f" {name(row)}", Figure(ratio), Figure(interval) or blank, *figures])
    headings = ["Case and\n estimator", "RMSE\nover\nbound", "95%\ninterval"]
    return Table([*headings, *(COLUMNS[column][1] for column in columns)], cells, titles)


def terminal_tables(board: Board) -> Iterator[RenderableType]:
    rows = rows_of(board.standings)
    overall = [row for row in rows if row["case"] == ALL]
    short = shortened([row["estimator"] for row in overall])

    def name(row: Row) -> str:
        return starred(short[row["estimator"]], row["yardstick"])

    def headings(columns: Sequence[str]) -> list[str]:
        return [COLUMNS[column][1] for column in columns]

    yield f"Suite {board.plan['suite']['version']}, {seeds_of(board)}, by case:"
    rest = ("coverage", "beyond_5_sigma", "false_alarms", "recovery_s", "step_ms")
    yield drawn(_by_case(rows[len(overall) :], name, rest))
    yield "\nOver all cases:"
    honesty = [[name(row), *(cell(row, column) for column in rest)] for row in overall]
    yield drawn(Table(["Estimator", *headings(rest)], honesty))
    yield ""
    named = [{**row, "estimator": name(row)} for row in overall]
    if (found := findings_table(named, {"estimator": "Findings of"}, narrow=True)).rows:
        yield from (drawn(found), "")
    ranking = [
        [
            *(row["rank"], name(row), cell(row, "ratio"), cell(row, "worst_ratio")),
            *(row["worst_case"], Figure(f"{row['cases']}/{len(board.cases)}"), row["failed"]),
        ]
        for row in overall
    ]
    ratios = headings(("ratio", "worst_ratio"))
    last = ("Worst case", "Cases\ndone", "Runs\nfailed")
    yield drawn(Table(["Rank", "Estimator", *ratios, *last], ranking))
    yield ""
    if board.plan["seeds"][1:]:
        yield "The ranges are 95% intervals over the seeds."
    if any(not row["rank"] and not row["yardstick"] for row in overall):
        yield UNRANKED
    if board.yardsticks:
        yield YARDSTICK_NOTE
