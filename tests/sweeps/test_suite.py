"""The suite's machinery, on cases of its own. A plain filter stands in for the bound."""

import csv
import json

import numpy as np
import pandas as pd
import pytest
from scipy import stats

import twin
from twin.sweeps import driver, suite
from twin.sweeps.leaderboard import Board
from twin.sweeps.scoring import summarise

GAS = """
duration = "{duration}"
history = "0s"
estimators = ["wls", "kf"]
[estimator.bound]
use = "ekf"
[gas]
network = "gas5"
[[sensor]]
kind = "pressure"
[[sensor]]
kind = "flow"
[[fault]]
kind = "outlier"
channels = "gas/*"
start = "15min"
end = "30min"
"""
MINE = """
import twin

class Constant:
    def __init__(self, setup):
        if setup.seed == 2:
            raise ValueError("not this seed")
        self.size = len(setup.networks["gas"].model.channels)

    def step(self, time_s, readings):
        return {"gas": twin.Estimate([1.0] * self.size)}

class Accuser(Constant):
    def __init__(self, setup):
        self.size = len(setup.networks["gas"].model.channels)

    def step(self, time_s, readings):
        found = [twin.Finding("bias", "gas/node/2/pressure", 0.0)]
        return {"gas": twin.Estimate([1.0] * self.size, findings=found)}
"""


class Here:
    """Workers that need no process, and that make the stand-in a yardstick."""

    def __init__(self):
        self.made = []

    def names(self):
        return ["here"]

    def start(self, name, task, variant, seed, *context):
        self.made.append((variant["label"], seed))
        self.record = task(variant, seed, *context)
        self.record["metrics"]["yardsticks"] = ["bound"]

    def ended(self):
        return ["here"]

    def take(self, name):
        return self.record

    def close(self):
        pass


@pytest.fixture
def workers(tmp_path, monkeypatch):
    cases = {name: tmp_path / f"{name}.toml" for name in ("brief", "long")}
    for path, duration in zip(cases.values(), ("50min", "1h"), strict=True):
        path.write_text(GAS.format(duration=duration))
    (tmp_path / "mine.py").write_text(MINE)
    here = Here()
    monkeypatch.chdir(tmp_path)
    monkeypatch.setattr(suite, "built_in_cases", lambda: cases)
    monkeypatch.setattr(driver, "Processes", lambda count: here)
    return here


@pytest.fixture
def command(workers, command):
    """With the workers that this module mocks."""
    return command


def test_the_suite_extends_resumes_and_gives_each_error_beside_the_bound(
    command, workers, monkeypatch
):
    code, out, err = command("suite", "--case", "brief", "--out", "board")
    assert code == 0 and "only 1 of the suite's 2 cases" in err and "--seed 1001" in out
    code, out, _ = command("suite", "--seeds", "2", "--out", "board")
    assert code == 0 and max(map(len, out.partition("note:")[0].splitlines())) <= 80
    assert workers.made == [("brief", 1), ("long", 1), ("long", 2), ("brief", 2)]
    assert "bound*" in out and command("report", "board")[1] == out

    with open("board/leaderboard.csv") as file:
        assert next(csv.reader(file))[:6] == [
            *("case", "estimator", "quantity", "rmse", "bound", "coverage")
        ]
    board, sweep = pd.read_csv("board/leaderboard.csv"), twin.load("board")
    means = sweep.scores.groupby(["case", "estimator", "quantity"])[["rmse", "coverage"]].mean()
    assert len(board) == 2 * 2 * 3 and set(board["suite"]) == {suite.VERSION}
    for row in board.itertuples():
        own = means.loc[row.case, row.estimator, row.quantity]
        assert (row.rmse, row.coverage) == pytest.approx(tuple(own))
        assert row.bound == pytest.approx(means.rmse[row.case, "bound", row.quantity])
    for table in sweep.ranking, sweep.differences, sweep.standings.dropna(subset="rank"):
        assert set(table["estimator"]) == {"wls", "kf"}

    monkeypatch.setattr(suite, "VERSION", suite.VERSION + 1)
    code, _, err = command("suite", "--seeds", "2", "--out", "board")
    assert code == 2 and f"it is version {suite.VERSION - 1} of the suite" in err


def test_named_estimators_join_the_rivals_and_one_that_does_not_apply_is_left_out(command):
    named = ("--estimator", "mine:Constant", "--estimator", "utkf", "--estimator", "kde-kf")
    code, out, err = command("suite", *named, "--case", "brief", "--seeds", "2", "--out", "board")
    assert code == 1 and "brief, seed 2: mine:Constant failed" in err
    assert "utkf is left out of brief: it needs a power network" in out
    assert "kde-kf is left out of brief: it learns from the history" in out
    overall = twin.load("board").standings.query("case == 'all'").set_index("estimator")
    assert set(overall.index[:2]) == set(suite.RIVALS)
    assert overall["rank"].fillna(0).tolist() == [1, 2, 0, 0]
    assert overall["failed"].tolist() == [0, 0, 1, 0]
    for record in twin.load("board").folder.glob("records/*"):  # as after a kill
        record.unlink()
    assert summarise(twin.load("board").folder).standings["rank"].isna().all()


@pytest.mark.parametrize(
    ("words", "problem"),
    [
        (("--case", "lnog"), '--case lnog: the suite has no such case; did you mean "long"?'),
        (("--estimator", "fusoin"), '--estimator: unknown estimator "fusoin"; did you mean'),
        (("--estimator", "nowhere:Filter"), '--estimator: there is no module "nowhere"'),
        (("--seeds", "0"), "--seeds 0: give the number of seeds"),
        (("--seed", "-1"), "--seed -1: give the first seed"),
    ],
)
def test_bad_options_are_refused_before_any_run(command, workers, words, problem):
    code, _, err = command("suite", *words)
    assert code == 2 and err.startswith(problem) and not workers.made


def test_findings_are_pooled_in_the_standings_and_in_a_sweep(command):
    mine = ("--estimator", "mine:Accuser")
    code, out, _ = command("suite", *mine, "--out", "board")
    assert code == 0 and "Findings of" in out
    board = twin.load("board")
    days = board.scorecards.query("estimator == 'mine:Accuser'")["findings_sensor_days"]
    overall = board.standings.query("case == 'all'").set_index("estimator")
    assert overall["accused"].dropna().to_dict() == {
        "mine:Accuser": pytest.approx(2000 / days.sum())
    }
    assert 'id="findings-table"' in (board.folder / "report.html").read_text(encoding="utf-8")
    code, out, _ = command("sweep", "brief.toml", *mine, "--seeds", "2", "--out", "swept")
    assert code == 0 and "Findings of" in out
    assert pd.read_csv("swept/findings.csv")["false_findings"].tolist() == [1]


def test_a_sweep_shows_its_yardstick_and_never_ranks_it(command, tmp_path):
    three = [word for name in ("bound", "wls", "kf") for word in ("--estimator", name)]
    _, out, _ = command("sweep", "brief.toml", "--seeds", "2", *three, "--out", "swept")
    sweep = twin.load("swept")
    assert set(sweep.summary["estimator"]) == {"bound", "wls", "kf"} and "bound*" in out
    assert set(sweep.ranking["estimator"]) == set(sweep.differences["against"]) == {"wls", "kf"}
    assert sweep.ranking["wins"].sum() >= 2
    with pytest.raises(twin.InputError, match="has no leaderboard"):
        sweep.leaderboard  # noqa: B018
    assert "it is not the suite" in command("suite", "--out", "swept")[2]
    for path in sweep.folder.glob("records/*"):
        record = json.loads(path.read_text())
        record["metrics"]["estimators"] = {"bound": record["metrics"]["estimators"]["bound"]}
        path.write_text(json.dumps(record))
    assert command("report", "swept")[0] == 0
    assert "Only the yardstick ran" in (sweep.folder / "report.html").read_text()


def board_of(errors, seeds=(1, 2, 3), crashed=()):
    """From the RMSEs (quantities, seeds) by case and estimator. NaN is a run that it failed."""
    runs, scores, cards = [], [], []
    for case, own in errors.items():
        for column, seed in enumerate(seeds):
            which = {"case": case, "seed": seed}
            runs.append(which | {"status": "failed" if (case, seed) in crashed else "done"})
            for name, rmse in own.items() if (case, seed) not in crashed else ():
                cards.append(which | {"estimator": name, "yardstick": name == "bound"})
                scores += [
                    which | {"estimator": name, "quantity": f"q{n}", "rmse": each, "truth_rms": 1}
                    for n, each in enumerate(np.atleast_2d(rmse)[:, column])
                    if not np.isnan(each)
                ]
    plan = {
        "seeds": list(seeds),
        "vary": {"case": list(errors)},
        "variants": [{"label": c, "scenario": {"estimators": list(e)}} for c, e in errors.items()],
        "suite": {"version": 1, "cases": list(errors), "left_out": {}},
    }
    return Board(plan, *map(pd.DataFrame, (runs, scores, cards)))


ONES = np.ones(3)


def overall(board):
    return board.standings.query("case == 'all'").set_index("estimator")


def test_the_overall_ratio_weighs_each_case_alike_and_has_scipys_interval():
    one, two = np.array([[2.0, 3, 2.5], [8, 9, 7]]), np.array([1.1, 1.5, 1.2])
    board = board_of(
        {"a": {"bound": [ONES, 2 * ONES], "x": one}, "b": {"bound": 1e-3 * ONES, "x": 1e-3 * two}}
    )
    in_a = np.log(one / [[1], [2]]).mean(axis=0)
    levels, row = (in_a + np.log(two)) / 2, overall(board).loc["x"]
    low, high = stats.ttest_1samp(levels, 0).confidence_interval()
    found = row[["ratio", "ratio_low", "ratio_high", "worst_ratio"]].tolist()
    assert found == pytest.approx(np.exp([levels.mean(), low, high, in_a.mean()]))
    assert row["worst_case"] == "a"


def test_failing_or_skipping_the_hard_case_gains_no_rank():
    easy = {"bound": ONES, "steady": 2 * ONES, "brittle": 1.5 * ONES, "choosy": 1.1 * ONES}
    errors = {"easy": easy, "hard": {"bound": ONES, "steady": 8 * ONES, "brittle": [2, np.nan, 2]}}
    found = overall(board_of(errors))
    assert list(found.index) == ["steady", "brittle", "choosy", "bound"]
    assert found["rank"].fillna(0).tolist() == [1, 0, 0, 0]
    assert (found["failed"].tolist(), found["skipped"].tolist()) == ([0, 1, 0, 0], [0, 0, 3, 0])
    assert found["to_leader"]["choosy"] == pytest.approx(1.1 / 2)  # on the runs that both made
    assert overall(board_of(errors, crashed=[("hard", 2)]))["rank"].isna().all()
    errors["hard"]["bound"] = [1, np.nan, 1]
    assert overall(board_of(errors))["rank"].isna().all()


def test_a_quantity_that_the_bound_knows_exactly_gives_no_ratio():
    board = board_of({"a": {"bound": [ONES, [0, 1e-12, 1e-5]], "x": [3 * ONES, 0.1 * ONES]}})
    assert overall(board)["ratio"]["x"] == pytest.approx(3)
    assert board.leaderboard["ratio"].isna().tolist() == [False, True]
    assert ("note", "a: the bound knows q1 exactly, so no ratio is taken there") in board.remarks()


@pytest.mark.parametrize(
    ("first", "level", "text"),
    [(1, "note", "for development"), (99, "warning", "keep"), (1001, "note", "published figures")],
)
def test_remarks_say_what_the_seeds_are_for_and_who_beats_the_bound(first, level, text):
    errors = {"a": {"bound": ONES, "seer": [0.5, 0.51, 0.52]}}
    beats, seeds = board_of(errors, range(first, first + 3)).remarks()
    assert beats[1].startswith("seer beats the bound in a")
    assert seeds[0] == level and text in seeds[1]
