"""A sweep's folder, as Python sees it."""

import re
from collections import Counter
from collections.abc import Iterator, Mapping
from functools import cached_property
from pathlib import Path
from typing import Any

import pandas as pd

from twin.clock import parse_duration
from twin.errors import InputError
from twin.results.report.export import Table
from twin.results.scores.summary import advantages, is_yardstick, remarks, step_ms
from twin.results.scores.timeline import recovery
from twin.sweeps import findings, statistics
from twin.sweeps.folder import read_plan, read_record
from twin.sweeps.leaderboard import Board, with_interval
from twin.sweeps.plan import jobs_of, written

UNVARIED = "base"  # the label of the only variant, where nothing is varied
MOST_WARNINGS = 10


class Sweep:
    """Every table has the column ``variant``, and one for each varied key."""

    def __init__(self, folder: str | Path) -> None:
        self.folder = Path(folder).absolute()
        self.plan = read_plan(self.folder)
        self.variants: dict[str, dict[str, Any]] = {
            variant["label"] or UNVARIED: variant["values"] for variant in self.plan["variants"]
        }

    def __repr__(self) -> str:
        return f"Sweep({str(self.folder)!r})"

    def metrics(self, run: str) -> dict[str, Any]:
        """What ``metrics.json`` holds after ``twin run``, for a name in the column ``run``."""
        job = next((job for job in jobs_of(self.plan) if job.name == run), None)
        if job is None:
            raise InputError(f'{self.folder}: has no run "{run}"; take a name from runs["run"]')
        record = read_record(self.folder, job) or {"error": "it has not been made"}
        if not record.get("metrics"):
            raise InputError(f"{self.folder}: {run} has no metrics: {record['error']}")
        return dict(record["metrics"])

    @cached_property
    def runs(self) -> pd.DataFrame:
        """One row for each run, with its ``status``: done, failed or pending."""
        return self._flat("runs", "status", "error")

    @cached_property
    def scores(self) -> pd.DataFrame:
        """One row for each run, estimator and quantity. An estimator that failed has none."""
        table = self._flat("scores", "estimator", "quantity", "unit", "rmse")
        scores = table.columns[table.columns.get_loc("unit") + 1 :]
        return table.astype(dict.fromkeys(scores, float))

    @cached_property
    def scorecards(self) -> pd.DataFrame:
        """One row for each run and estimator, with the scores that belong to no one quantity."""
        return self._flat("scorecards", "estimator", "failed", "step_ms", "yardstick")

    @cached_property
    def yardsticks(self) -> list[str]:
        """The estimators that are shown but never ranked."""
        cards = self.scorecards
        return list(cards.loc[cards["yardstick"].eq(True), "estimator"].unique())

    @cached_property
    def summary(self) -> pd.DataFrame:
        """The mean of each score over the seeds, with its 95% interval."""
        names = self.scores.columns[self.scores.columns.get_loc("unit") + 1 :]
        scores = [name for name in names if not name.endswith(("_channels", "truth_rms"))]
        return self._keyed(statistics.summary(self.scores, scores))

    @cached_property
    def differences(self) -> pd.DataFrame:
        """An estimator's RMSE less that of the one it is set ``against``, paired by seed."""
        return self._keyed(statistics.differences(self._ranked(self.scores)))

    @cached_property
    def effects(self) -> pd.DataFrame:
        """A variant's RMSE less that of the first variant, paired by seed."""
        return self._keyed(statistics.effects(self.scores, next(iter(self.variants))))

    @cached_property
    def ranking(self) -> pd.DataFrame:
        """``ratio`` is an estimator's RMSE over the best one's, paired by seed."""
        found = self._keyed(statistics.ranking(*map(self._ranked, (self.scores, self.scorecards))))
        # The suite's cases differ in their estimators, so only its standings compare across them.
        return found[found["variant"] != statistics.ALL] if self.is_suite else found

    @cached_property
    def findings(self) -> pd.DataFrame:
        """The scores of the findings, for each variant and each estimator that reported any."""
        by = ["variant", "estimator"]
        rows = [
            {"variant": variant, "estimator": name} | findings.pooled(runs)
            for (variant, name), runs in self.scorecards.groupby(by, sort=False)
        ]
        table = pd.DataFrame(rows, columns=[*by, *with_interval(*findings.POOLED)])
        return self._keyed(table.dropna(subset="false_findings").reset_index(drop=True))

    @cached_property
    def failures(self) -> pd.DataFrame:
        """Each run that failed, and each estimator that stopped, with the ``error``."""
        failed = self.runs[self.runs["status"] == "failed"].assign(estimator=None)
        stopped = self.scorecards.dropna(subset="failed").rename(columns={"failed": "error"})
        columns = ["variant", "seed", "estimator", "error"]
        return self._keyed(pd.concat([each[columns] for each in (failed, stopped)]))

    @property
    def is_suite(self) -> bool:
        return "suite" in self.plan

    @cached_property
    def board(self) -> Board:
        if not self.is_suite:
            raise InputError(f"{self.folder}: has no leaderboard, as `twin suite` did not make it")
        return Board(self.plan, self.runs, self.scores, self.scorecards)

    @property
    def leaderboard(self) -> pd.DataFrame:
        """Of the suite: one row for each case, estimator and quantity, beside the bound."""
        return self.board.leaderboard

    @property
    def standings(self) -> pd.DataFrame:
        """Of the suite: one row for each estimator over all cases, and then in each case."""
        return self.board.standings

    @property
    def complete(self) -> bool:
        """Whether every estimator finished every run."""
        return bool(self.runs["status"].eq("done").all() and self.scorecards["failed"].isna().all())

    def remarks(self) -> list[tuple[str, str]]:
        """Everything a reader must know beside the scores, as (level, text)."""
        runs, cards, found = self.runs, self.scorecards, []
        if pending := runs["status"].eq("pending").sum():
            found.append(
                (
                    "error",
                    f"{pending} of {len(runs)} runs are missing; repeat the command to resume",
                )
            )
        for label, failed in runs.dropna(subset="error").groupby("variant", sort=False):
            found.append(("error", f"{_which(label, failed)} failed: {failed['error'].iloc[0]}"))
        by = ["variant", "estimator"]
        for (label, name), failed in cards.dropna(subset="failed").groupby(by, sort=False):
            cause = failed["failed"].iloc[0]
            found.append(("error", f"{_which(label, failed)}: {name} failed {cause}"))
        if len(self.plan["seeds"]) < 2:
            found.append(("warning", "one seed gives no intervals; use --seeds 5 or more"))
        if self.is_suite:
            found += self.board.remarks()
        found += [("warning", text) for text in self.warnings()]
        variants = self.plan["variants"]
        for text, count in Counter(each for v in variants for each in advantages(v)).items():
            which = f" (in {count} of {len(variants)} variants)" if count < len(variants) else ""
            found.append(("note", text + which))
        return found

    def warnings(self) -> list[str]:
        """The commonest that the runs gave."""
        counts = Counter(row["text"] for row in self._rows["warnings"])
        found = [
            f"{text} (in {count} of {len(self.runs)} runs)"
            for text, count in counts.most_common(MOST_WARNINGS)
        ]
        more = len(counts) - len(found)
        return [*found, f"the runs gave {more} more, which records/ holds"] if more else found

    @cached_property
    def _rows(self) -> dict[str, list[dict[str, Any]]]:
        """One pass over the records, which together can be too large to hold."""
        rows: dict[str, list[dict[str, Any]]] = {
            name: [] for name in ("runs", "scores", "scorecards", "warnings")
        }
        order = {variant["id"]: n for n, variant in enumerate(self.plan["variants"])}
        for job in sorted(jobs_of(self.plan), key=lambda job: order[job.variant["id"]]):
            which = {"run": job.name, "variant": job.variant["label"] or UNVARIED, "seed": job.seed}
            for table, row in _rows_of(read_record(self.folder, job), job.variant["scenario"]):
                rows[table].append(which | row)
        return rows

    def _ranked(self, table: pd.DataFrame) -> pd.DataFrame:
        """Without the rows of yardsticks."""
        keys, cards = ["run", "estimator"], self.scorecards
        yardsticks = pd.MultiIndex.from_frame(cards.loc[cards["yardstick"].eq(True), keys])
        return table[~pd.MultiIndex.from_frame(table[keys]).isin(yardsticks)]

    def _flat(self, name: str, *first: str) -> pd.DataFrame:
        table = pd.json_normalize(self._rows[name], sep="_")
        columns = dict.fromkeys(["run", "variant", "seed", *first, *table.columns])
        return self._keyed(table.reindex(columns=list(columns)))

    def _keyed(self, table: pd.DataFrame) -> pd.DataFrame:
        """With a column for each varied key. Tables and lists are given as texts."""
        for key in reversed(self.plan["vary"]):
            cells = {
                label: written(values[key]) if isinstance(values[key], dict | list) else values[key]
                for label, values in self.variants.items()
            }
            column = f"vary.{key}" if key in table else key
            table.insert(table.columns.get_loc("variant") + 1, column, table["variant"].map(cells))
        return table


def _rows_of(
    record: Mapping[str, Any] | None, scenario: Mapping[str, Any]
) -> Iterator[tuple[str, dict[str, Any]]]:
    status = "pending" if not record else "done" if record["metrics"] else "failed"
    yield "runs", {"status": status, "error": record and record["error"]}
    if not record or not record["metrics"]:
        return
    for level, text in remarks(record["run"] | {"scenario": scenario}, record["metrics"]):
        if level == "warning":
            # Without how often and when an event came, as that differs from run to run.
            yield "warnings", {"text": re.sub(r" \(\d+×[^()]*\)$", "", text)}
    duration_s = parse_duration(scenario["duration"])
    for name, own in record["metrics"]["estimators"].items():
        card = {"estimator": name, "failed": own["failed"], "step_ms": step_ms(record["run"], name)}
        card["yardstick"] = is_yardstick(record["metrics"], name)
        if not own["failed"]:
            card |= recovery(record["metrics"]["windows"], own["faults"], duration_s)
            card |= {key: own[key] for key in ("nis", "error_ratio", "bad_data") if own[key]}
            if scores := own.get("findings"):
                card["findings"] = findings.scorecard(scores)
            if harmonics := own["harmonics"]:
                card |= {"thd_error": harmonics["thd_error"], "order": harmonics["orders"]}
            for quantity, scores in own["quantities"].items():
                yield "scores", {"estimator": name, "quantity": quantity, **scores}
        yield "scorecards", card


def _which(label: str, runs: pd.DataFrame) -> str:
    seeds = f"seed {runs['seed'].iloc[0]}" + (f" and {len(runs) - 1} more" if len(runs) > 1 else "")
    return seeds if label == UNVARIED else f"{label}, {seeds}"


def as_table(frame: pd.DataFrame) -> Table:
    cells = frame.astype(object).where(frame.notna(), None)
    return Table(list(frame.columns), cells.to_numpy().tolist())
