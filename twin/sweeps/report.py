"""A sweep's report, made of the same parts as a run's."""

import shlex
from collections.abc import Sequence
from contextlib import suppress
from typing import Any

import pandas as pd
import tomli_w

from twin.clock import parse_duration
from twin.results.report.export import SCORES, Table
from twin.results.report.packing import listed
from twin.results.report.rendering import colours_of, render
from twin.results.scores.ranking import TIE
from twin.results.scores.summary import YARDSTICK, marked
from twin.sweeps import statistics
from twin.sweeps.plan import written
from twin.sweeps.results import Sweep, as_table
from twin.sweeps.suite_tables import findings_table, rows_of

_SCORES = {"_".join(keys): heading for heading, keys in SCORES.items()}
_UNITLESS = ("filter_coefficient", "coverage", "beyond_5_sigma")
_HEADINGS = {
    "ratio": "RMSE over the best's",
    "low": "95% from",
    "high": "95% to",
    "wins": "Runs won",
    "failed": "Runs failed",
}
_CARDS = {
    "step_ms": "Step time (ms)",
    "nis_": "NIS, ",
    "error_ratio_": "S_H/S_M, ",
    "bad_data_precision": "Bad data precision",
    "bad_data_recall": "Bad data recall",
    "bad_data_false_alarms": "False alarms per 1000",
    "recovery_s": "Recovery time (s)",
    "thd_error": "THD error (points)",
}


def write_report(sweep: Sweep) -> None:
    ranking, first = sweep.ranking, sweep.plan["variants"][0]
    top = ranking[ranking["variant"] == ranking["variant"].iloc[0]] if len(ranking) else ranking
    names = list(sweep.scorecards["estimator"].unique())
    colours, labels = colours_of(names, sweep.yardsticks), _labels(sweep)
    headline, reason = _answer(top)
    if names and names == sweep.yardsticks:
        headline, reason = "Only the yardstick ran", "Add an estimator to measure against it."
    render(
        sweep.folder,
        "sweep.html",
        ("figures", "sweep"),
        {
            "estimators": [{"name": labels[name], "colour": colours[name]} for name in names],
            "yardsticks": [names.index(name) for name in sweep.yardsticks],
            "ranking": [names.index(name) for name in top["estimator"]],
            **_plots(sweep, names),
        },
        _tables(sweep),
        {"scenario.toml": tomli_w.dumps({"seed": sweep.plan["seeds"][0]} | first["scenario"])}
        # That table holds figures as texts, so its CSV is that of the numbers behind them.
        | {"findings.csv": "\ufeff" + as_table(sweep.findings).csv()},
        sweep=sweep,
        headline=headline,
        reason=reason,
        standings=top.astype(object).where(top.notna(), None).to_dict("records"),
        colours=colours,
        yardstick=YARDSTICK,
        remarks=sweep.remarks(),
        command=_command(sweep),
    )


def _labels(sweep: Sweep) -> dict[str, str]:
    names = sweep.scorecards["estimator"].unique()
    return {name: marked(name, name in sweep.yardsticks) for name in names}


def _answer(top: pd.DataFrame) -> tuple[str, str]:
    scored = top.dropna(subset="ratio").to_dict("records")
    if not scored:
        return "No estimator finished a run", "The errors below say why."
    best, *others = scored
    if not others:
        return f"{best['estimator']} is the only estimator scored", "Run several to compare them."
    if best["seeds"] < 2:
        return f"{best['estimator']} tracked best on one seed", "Another seed may differ."
    rivals = [each for each in others if each["failed"] <= best["failed"] and not each["behind"]]
    if rivals:
        names = [each["estimator"] for each in (best, *rivals)]
        same = all(each["high"] <= TIE for each in rivals)
        return f"{', '.join(names[:-1])} and {names[-1]} cannot be told apart", (
            "Their RMSE is the same to within 0.5%."
            if same
            else f"{names[0]} leads on average, but within the 95% interval. More seeds narrow it."
        )
    second = others[0]
    reason = f"Next is {second['estimator']}, with {second['ratio']:.2f}× its RMSE"
    if second["seeds"] > 1:
        reason += f" (95% interval {second['low']:.2f} to {second['high']:.2f}, paired by seed)"
    if second["failed"] > best["failed"]:
        reason += ", and more failed runs"
    return f"{best['estimator']} tracked best", f"{reason}."


def _plots(sweep: Sweep, estimators: Sequence[str]) -> dict[str, Any]:
    """Rows of numbers: the places of the labels in their lists, then the mean and its interval."""
    units = dict(zip(sweep.scores["quantity"], sweep.scores["unit"], strict=True))
    summary = sweep.summary[sweep.summary["score"].isin(_SCORES)]
    lists = {
        "variant": [*sweep.variants, statistics.ALL],
        "quantity": list(units),
        "estimator": estimators,
        "against": estimators,
        "score": [score for score in _SCORES if score in set(summary["score"])],
    }

    def rows(table: pd.DataFrame, *labels: str, mean: str = "mean") -> list[list[Any]]:
        places = [pd.Index(lists[label]).get_indexer(table[label]).tolist() for label in labels]
        values = [listed(table[column], 6) for column in (mean, "low", "high")]
        return [list(row) for row in zip(*places, *values, strict=True)]

    vary = sweep.plan["vary"]
    return {
        "variants": [
            {"label": label, "at": [vary[key].index(values[key]) for key in vary]}
            for label, values in sweep.variants.items()
        ],
        "keys": [
            {"name": key, "labels": list(map(written, values)), "places": _places(values)}
            for key, values in vary.items()
        ],
        "quantities": [{"name": name, "unit": unit} for name, unit in units.items()],
        "scores": [
            {"name": _SCORES[score], "hasUnit": score not in (*_UNITLESS, "total_variance")}
            for score in lists["score"]
        ],
        "ratios": rows(sweep.ranking, "variant", "estimator", mean="ratio"),
        "means": rows(summary, "variant", "estimator", "quantity", "score"),
        "differences": rows(sweep.differences, "variant", "estimator", "quantity", "against"),
    }


def _places(values: Sequence[Any]) -> list[float] | None:
    """Where values lie on an axis, if all are numbers, all times, or all sizes in one unit."""
    if all(type(value) in (int, float) for value in values):
        return list(values)
    with suppress(ValueError):
        return [parse_duration(value) for value in values]
    for unit in "%", "sigma":
        with suppress(ValueError):
            if all(str(value).endswith(unit) for value in values):
                return [float(value.removesuffix(unit)) for value in values]
    return None


def _tables(sweep: Sweep) -> dict[str, Table]:
    units = dict(zip(sweep.scores["quantity"], sweep.scores["unit"], strict=True))
    best = sweep.ranking.query("rank == 1").set_index("variant")["estimator"]
    against_best = sweep.differences["against"] == sweep.differences["variant"].map(best)
    cards = {
        column: heading + column.removeprefix(start)
        for start, heading in _CARDS.items()
        for column in sweep.scorecards
        if column.startswith(start)
    }
    by = ["variant", "estimator"]
    melted = sweep.scorecards[[*by, *cards]].rename(columns=cards).melt(by, var_name="score")

    def table(frame: pd.DataFrame, *columns: str, mean: str = "Mean") -> Table:
        if "unit" in columns:
            frame = frame.assign(unit=frame["quantity"].map(units))
        if "rank" not in columns:
            frame = frame.assign(estimator=frame["estimator"].map(_labels(sweep)))
        shown = ["variant", *columns] if sweep.plan["vary"] else list(columns)
        headings = [(_HEADINGS | {"mean": mean}).get(each, each.capitalize()) for each in shown]
        return as_table(frame[shown])._replace(headings=headings)

    interval, labels = statistics.INTERVAL, ("quantity", "unit", "estimator")
    paired = (*labels, "against", *interval)
    found = {
        "ranking": table(sweep.ranking, *statistics.RANKING[:-1]),
        "rmse": table(sweep.summary.query("score == 'rmse'"), *labels, *interval, mean="RMSE"),
        "scorecard": table(
            statistics.intervals(melted, ["variant", "score", "estimator"]),
            *("score", "estimator", *interval),
        ),
        "differences": table(sweep.differences[against_best], *paired, mean="RMSE difference"),
        "effects": table(sweep.effects, *labels, *interval, mean="RMSE difference"),
        "findings": findings_table(
            rows_of(sweep.findings),
            ({"variant": "Variant"} if sweep.plan["vary"] else {}) | {"estimator": "Estimator"},
        ),
        "failures": table(sweep.failures, "seed", "estimator", "error"),
    }
    return {name: each for name, each in found.items() if each.rows}


def _command(sweep: Sweep) -> str:
    words = ["twin", "sweep", "scenario.toml", "--seeds", str(len(sweep.plan["seeds"]))]
    for key, values in sweep.plan["vary"].items():
        words += ["--vary", f"{key}={','.join(written(value, exact=True) for value in values)}"]
    return shlex.join(words)
