"""The suite's report."""

import shlex
from collections.abc import Sequence

import tomli_w

from twin.results.report.export import Cell, Figure, Table
from twin.results.report.rendering import colours_of, render
from twin.results.scores.ranking import TIE
from twin.results.scores.summary import YARDSTICK, figure, marked
from twin.sweeps.leaderboard import Board, with_interval
from twin.sweeps.results import Sweep, as_table
from twin.sweeps.statistics import ALL
from twin.sweeps.suite_tables import COLUMNS, UNRANKED, Row, cell, findings_table, rows_of, seeds_of

PLOTTED = [column for column in COLUMNS if column != "worst_ratio"]


def write_suite_report(sweep: Sweep) -> None:
    board, plan = sweep.board, sweep.plan
    rows = rows_of(board.standings)
    overall = [row for row in rows if row["case"] == ALL]
    names, cases = [row["estimator"] for row in overall], [ALL, *board.cases]
    colours, scenarios = colours_of(names, board.yardsticks), {}
    for variant in plan["variants"]:
        scenarios[variant["label"]] = {"seed": plan["seeds"][0]} | variant["scenario"]
    numbers = {"overall": board.standings[: len(overall)], "cases": board.standings[len(overall) :]}
    numbers["findings"] = board.standings.dropna(subset="false_findings")
    headline, reason = _answer(overall)
    render(
        sweep.folder,
        "suite.html",
        ("figures", "suite"),
        {
            "estimators": [
                {"name": _name(row), "colour": colours[row["estimator"]]} for row in overall
            ],
            "ranking": [number for number, row in enumerate(overall) if not row["yardstick"]],
            "cases": cases,
            "figures": [{"key": column, "name": COLUMNS[column][0]} for column in PLOTTED],
            "rows": [
                {
                    "case": cases.index(row["case"]),
                    "estimator": names.index(row["estimator"]),
                    "whole": bool(row["rank"] or row["yardstick"]),
                    **{key: [row[each] for each in with_interval(key)] for key in PLOTTED},
                }
                for row in rows
            ],
        },
        _tables(sweep, overall, rows[len(overall) :]),
        {f"{case}.toml": tomli_w.dumps(scenario) for case, scenario in scenarios.items()}
        # The tables hold figures as texts, so their CSV is that of the numbers behind them.
        | {f"{name}.csv": "\ufeff" + as_table(own).csv() for name, own in numbers.items()},
        sweep=sweep,
        headline=headline,
        reason=reason,
        seeds=seeds_of(board),
        remarks=sweep.remarks(),
        checks=sweep.warnings(),
        cases={case: scenarios[case].get("description", "") for case in board.cases},
        unranked=UNRANKED,
        yardstick=YARDSTICK,
        command=_command(board),
    )


def _name(row: Row) -> str:
    return marked(row["estimator"], row["yardstick"])


def _answer(overall: Sequence[Row]) -> tuple[str, str]:
    ranked = [row for row in overall if row["rank"]]
    if not ranked:
        return "No estimator is ranked", "A rank needs every run finished, with its bound."
    best, *others = ranked
    name, ratio = best["estimator"], f"{figure(best['ratio'])}× the bound"
    if not others:
        return f"{name} is the only estimator ranked", f"Its RMSE is {ratio}."
    if best["ratio_low"] is None:
        return f"{name} leads on one seed", f"Its RMSE is {ratio}. Another seed may differ."
    close = [row for row in others if row["to_leader_low"] <= 1 or row["to_leader"] <= TIE]
    if close:
        *first, last = (row["estimator"] for row in (best, *close))
        return f"{', '.join(first)} and {last} cannot be told apart", (
            f"{name} leads on average, at {ratio}, but by no more than chance or a tie of 0.5%."
        )
    mean, low, high = (others[0][key] for key in with_interval("to_leader"))
    return f"{name} leads, at {ratio}", (
        f"Next is {others[0]['estimator']}, with {mean:.2f}× its RMSE (95% interval {low:.2f} to "
        f"{high:.2f}, paired by seed)."
    )


def _tables(sweep: Sweep, overall: Sequence[Row], by_case: Sequence[Row]) -> dict[str, Table]:
    def table(rows: Sequence[Row], labels: dict[str, str], columns: Sequence[str]) -> Table:
        cells: list[list[Cell]] = [
            [
                *(_name(row) if key == "estimator" else row[key] for key in labels),
                *(cell(row, column) for column in columns),
                row["failed"],
            ]
            for row in rows
        ]
        headings = [*labels.values(), *(COLUMNS[column][0] for column in columns), "Runs failed"]
        return Table(headings, cells, {n for n, row in enumerate(rows) if row["rank"] == 1})

    who = {"rank": "Rank", "estimator": "Estimator"}
    total = len(sweep.board.cases)
    done = [{**row, "cases": Figure(f"{row['cases']} of {total}")} for row in overall]
    quantities = as_table(sweep.leaderboard.drop(columns="suite"))._replace(
        headings=[
            *("Case", "Estimator", "Quantity", "RMSE", "Bound", "95% coverage"),
            *("RMSE over the bound", "95% from", "95% to", "Beyond 5σ", "Seeds", "Runs failed"),
        ]
    )
    shared = [column for column in PLOTTED if column != "unrecovered"]
    found = {
        "overall": table(
            done,
            who | {"cases": "Cases done", "worst_case": "Worst case"},
            [column for column in COLUMNS if column not in ("recall", "unrecovered")],
        ),
        "cases": table(by_case, {"case": "Case"} | who, shared),
        "findings": findings_table(
            [*overall, *by_case], {"case": "Case", "estimator": "Estimator"}
        ),
        "quantities": quantities,
        "failures": as_table(sweep.failures[["case", "seed", "estimator", "error"]])._replace(
            headings=["Case", "Seed", "Estimator", "Error"]
        ),
    }
    return {name: each for name, each in found.items() if each.rows}


def _command(board: Board) -> str:
    suite, seeds = board.plan["suite"], board.plan["seeds"]
    words = ["twin", "suite", "--seed", str(seeds[0]), "--seeds", str(len(seeds))]
    for name in suite["estimators"]:
        words += ["--estimator", name]
    for case in board.cases if board.cases != suite["cases"] else ():
        words += ["--case", case]
    return shlex.join(words)
