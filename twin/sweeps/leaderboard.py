"""The suite's figures: each estimator against the bound, with 95% intervals over the seeds."""

from collections.abc import Iterator, Sequence
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd
from scipy.special import stdtrit

from twin.results.scores.ranking import MOST_RATIO
from twin.sweeps import findings
from twin.sweeps.plan import Plan
from twin.sweeps.statistics import ALL

DEVELOPMENT_SEEDS, FIRST_PUBLISHED_SEED = range(1, 101), 1001
# Of a quantity's own size. A bound below this is the solvers' rounding, and so is a ratio to it.
EXACT_SHARE = 1e-6
# Each figure of a run, and the highest value that it can have.
FIGURES = {
    "ratio": np.inf,
    "coverage": 1.0,
    "beyond_5_sigma": 1.0,
    "false_alarms": 1000.0,
    "recall": 1.0,
    "recovery_s": np.inf,
    "unrecovered": 1.0,
    "step_ms": np.inf,
}
GEOMETRIC = ("ratio", "to_leader", "step_ms")  # they span decades from one case to another
_RUN = ["case", "seed", "estimator"]


def with_interval(*names: str) -> list[str]:
    return [name + end for name in names for end in ("", "_low", "_high")]


LEADERBOARD = [
    *("case", "estimator", "quantity", "rmse", "bound", "coverage"),
    *with_interval("ratio"),
    *("beyond_5_sigma", "seeds", "failed", "suite"),
]
STANDINGS = [
    *("case", "rank", "estimator", "yardstick", "cases", "failed", "skipped"),
    *with_interval("ratio", "to_leader", "worst_ratio"),
    "worst_case",
    *with_interval(*list(FIGURES)[1:], *findings.POOLED),
]


class Board:
    """From a suite's plan and its tables of runs, scores and scorecards."""

    def __init__(
        self, plan: Plan, runs: pd.DataFrame, scores: pd.DataFrame, scorecards: pd.DataFrame
    ) -> None:
        self.plan, self.cases = plan, list(plan["vary"]["case"])
        self._runs = runs
        self._scores = scores.reindex(
            columns=[*_RUN, "quantity", "rmse", "coverage", "beyond_5_sigma", "truth_rms"]
        )
        cards = scorecards.rename(columns=lambda name: name.removeprefix("bad_data_"))
        self._cards = cards.reindex(columns=[*_RUN, *list(FIGURES)[3:], *findings.COLUMNS])
        self.yardsticks = list(cards.loc[cards["yardstick"].eq(True), "estimator"].unique())

    @cached_property
    def leaderboard(self) -> pd.DataFrame:
        """One row for each case, estimator and quantity. The yardstick is the column ``bound``."""
        rows, quantities = [], self._by_quantity
        for (case, name), runs in self._by_run.groupby(["case", "estimator"], sort=False):
            if name in self.yardsticks:
                continue
            for quantity, every in quantities[quantities["case"] == case].groupby(
                "quantity", sort=False
            ):
                own = every[every["estimator"] == name]
                rows.append(
                    {"case": case, "estimator": name, "quantity": quantity}
                    | own[["rmse", "bound", "coverage", "beyond_5_sigma"]].mean().to_dict()
                    | _over_seeds(own, "ratio")
                    | {"seeds": own["rmse"].count(), "failed": runs["failed"].sum()}
                    | {"suite": self.plan["suite"]["version"]}
                )
        return pd.DataFrame(rows, columns=LEADERBOARD)

    @cached_property
    def standings(self) -> pd.DataFrame:
        """One row for each estimator over all cases, and then in each, the best first."""
        runs = self._by_run
        parts = {ALL: runs} | {case: runs[runs["case"] == case] for case in self.cases}
        rows = [{"case": case} | row for case, own in parts.items() for row in self._ranked(own)]
        return pd.DataFrame(rows, columns=STANDINGS).astype({"rank": "Int64"})

    def remarks(self) -> Iterator[tuple[str, str]]:
        suite, found = self.plan["suite"], self._by_quantity
        if len(self.cases) < len(suite["cases"]):
            share = f"{len(self.cases)} of the suite's {len(suite['cases'])} cases"
            yield "warning", f"only {share} were run, so the overall figures are not the suite's"
        made = self._runs.loc[self._runs["status"] == "done", "case"]
        for case in made.unique():
            if found.loc[found["case"] == case, "bound"].isna().all():
                yield "error", f"{case} has no bound, so it gives no ratios and no ranking"
        for row in self.standings.query("case != @ALL and ratio_high < 1").itertuples():
            text = f"{row.estimator} beats the bound in {row.case}, which no estimator should"
            yield "warning", f"{text}; check what it is told, and report it if nothing is amiss"
        causes: dict[tuple[str, str], list[str]] = {}
        for case, left_out in suite["left_out"].items():
            for name_and_cause in left_out.items():
                causes.setdefault(name_and_cause, []).append(case)
        for (name, cause), cases in causes.items():
            yield "note", f"{name} is left out of {', '.join(cases)}: it {cause}"
        for case, exact in found[found["exact"]].groupby("case", sort=False):
            names = " and ".join(exact["quantity"].unique())
            yield "note", f"{case}: the bound knows {names} exactly, so no ratio is taken there"
        yield _about_seeds(self.plan["seeds"])

    @cached_property
    def _by_quantity(self) -> pd.DataFrame:
        """Each score of each run, beside the bound's."""
        scores, keys = self._scores, ["case", "seed", "quantity"]
        bounds = scores[scores["estimator"].isin(self.yardsticks[:1])].dropna(subset="rmse")
        exact = bounds["rmse"] <= EXACT_SHARE * bounds["truth_rms"]
        # For all seeds alike, so that each has the same quantities.
        exact = exact.groupby([bounds["case"], bounds["quantity"]]).transform("any")
        found = scores.merge(bounds[keys].assign(bound=bounds["rmse"], exact=exact), "left", keys)
        found["exact"] = found["exact"].eq(True)
        ratio = found["rmse"] / found["bound"].mask(found["exact"])
        return found.assign(ratio=ratio.astype(float).clip(1 / MOST_RATIO, MOST_RATIO))

    @cached_property
    def _by_run(self) -> pd.DataFrame:
        """A row for each estimator in each run that it was to make, whether or not it did."""
        names = {v["label"]: v["scenario"]["estimators"] for v in self.plan["variants"]}
        planned = pd.concat(self._runs[self._runs["case"] == case] for case in self.cases)
        planned = planned.assign(estimator=planned["case"].map(names)).explode("estimator")
        scores = self._by_quantity
        means = (
            scores.assign(
                level=np.log(scores["ratio"]), gap=scores["bound"].notna() & scores["rmse"].isna()
            )
            .groupby(_RUN, as_index=False)
            .agg(
                **{name: (name, "mean") for name in ("level", "coverage", "beyond_5_sigma")},
                scored=("rmse", "count"),
                gaps=("gap", "sum"),
            )
        )
        found = (
            planned[[*_RUN, "status"]].merge(means, "left", _RUN).merge(self._cards, "left", _RUN)
        )
        found = found.assign(ratio=np.exp(found["level"])).astype(dict.fromkeys(FIGURES, float))
        # A run that fails as a whole counts against all in it, as any of them may be the cause.
        finished = (found["scored"] > 0) & (found["gaps"] == 0)
        found.loc[~finished, list(FIGURES)] = np.nan
        return found.assign(finished=finished, failed=~finished & (found["status"] != "pending"))

    def _ranked(self, runs: pd.DataFrame) -> list[dict[str, Any]]:
        """Only those that finished every run get a rank: the runs that one misses may be the
        hard ones. The others follow, by how many they finished."""
        total = runs["case"].nunique() * len(self.plan["seeds"])
        own = dict(list(runs.groupby("estimator", sort=False)))
        rows = [self._figures(str(name), each, total) for name, each in own.items()]
        rows.sort(
            key=lambda row: (
                row["yardstick"],
                row["missed"],
                np.nan_to_num(row["ratio"], nan=np.inf),
            )
        )
        rivals = [row for row in rows if not row["yardstick"] and not np.isnan(row["ratio"])]
        for place, row in enumerate(rivals, 1):
            leader = own[rivals[0]["estimator"]][["case", "seed", "ratio"]]
            pairs = own[row["estimator"]].merge(leader, on=["case", "seed"], suffixes=("", "_of"))
            pairs["to_leader"] = pairs["ratio"] / pairs["ratio_of"]
            row |= _over_seeds(pairs, "to_leader") | {"rank": None if row["missed"] else place}
        return rows

    def _figures(self, name: str, runs: pd.DataFrame, total: int) -> dict[str, Any]:
        row = {
            "estimator": name,
            "yardstick": name in self.yardsticks,
            "cases": int(runs.groupby("case")["finished"].all().sum()),
            "failed": int(runs["failed"].sum()),
            "skipped": total - len(runs),
            "missed": total - int(runs["ratio"].count()),  # also where the bound failed
        }
        for figure in FIGURES:
            row |= _over_seeds(runs, figure)
        row |= findings.pooled(runs[runs["finished"]])
        levels = np.log(runs["ratio"]).groupby(runs["case"]).mean().dropna()
        if len(levels) and not row["yardstick"]:
            worst = _over_seeds(runs[runs["case"] == levels.idxmax()], "ratio")
            row |= {f"worst_{key}": value for key, value in worst.items()}
            row["worst_case"] = levels.idxmax()
        return row


def _over_seeds(runs: pd.DataFrame, figure: str) -> dict[str, Any]:
    """The mean over the cases of each one's mean, and Student's interval.

    Cases that share a seed are not independent, so a seed counts once.
    """
    keys, known = with_interval(figure), runs.dropna(subset=figure)
    if known.empty:
        return dict.fromkeys(keys, np.nan)
    values = np.log(known[figure].clip(lower=1e-300)) if figure in GEOMETRIC else known[figure]
    by_case = values.groupby(known["case"])
    by_seed = (values - by_case.transform("mean")).groupby(known["seed"]).mean()
    half = stdtrit(len(by_seed) - 1, 0.975) * by_seed.sem()
    found = by_case.mean().mean() + np.array([0.0, -half, half])
    found = np.exp(found) if figure in GEOMETRIC else found.clip(0.0, FIGURES[figure])
    return dict(zip(keys, found.tolist(), strict=True))


def _about_seeds(seeds: Sequence[int]) -> tuple[str, str]:
    first, last = DEVELOPMENT_SEEDS[0], DEVELOPMENT_SEEDS[-1]
    if seeds[0] >= FIRST_PUBLISHED_SEED:
        return "note", (
            f"seeds from {FIRST_PUBLISHED_SEED} on are for published figures; "
            f"develop and tune on the seeds {first} to {last}"
        )
    advice = f"for figures to publish, use --seed {FIRST_PUBLISHED_SEED}"
    if seeds[0] >= first and seeds[-1] <= last:
        return "note", f"the seeds {first} to {last} are for development; {advice}"
    return "warning", f"keep development to the seeds {first} to {last}; {advice}"
