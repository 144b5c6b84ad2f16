"""Findings on their way from an estimator to the files and into mosaik."""

from pathlib import Path
from types import SimpleNamespace

import mosaik
import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st

import twin
from twin import Calibration, Finding
from twin.clock import ticks
from twin.estimation.agent import Agent
from twin.estimation.findings import checked_calibrations, checked_findings
from twin.results.report.terminal import run_tables

COLUMNS = ["time", "estimator", "kind", "element", "start", "size", "probability"]
SCRIPT = [
    [600, "gas-leak", "gas/node/3", 300, 2.0, 0.6],
    [600, "gas-leak", "gas/node/4", 300, 2.5, 0.4],
    [900, "gas-leak", "gas/node/3", 300, 2.0, 0.6],  # no news
    [1200, "gas-leak", "gas/node/3", 300, 2.2, 1.0],
    [1200, "gas-leak", "gas/node/4", 300, 2.5, 0.0],
    [1500, "stuck", "gas/node/2/pressure", 900],
]
CALIBRATED = [["gas/node/2/pressure", "gain", 0.4, 0.1, "%", 0.5]]
CHANNEL = "gas/node/1/pressure"


class Tally:
    """What it finds depends on every sample so far, and on the gaps between them."""

    def __init__(self):
        self.total, self.last = 0.0, None

    def step(self, time_s, readings):
        found = []
        for value in readings["gas"].value:
            self.total += value
            found.append(Finding("drift", CHANNEL, 0.0, self.total))
            if self.last and time_s - self.last.start < 3:
                found.append(self.last._replace(probability=0.0))
            self.last = Finding("bias", CHANNEL, time_s, value)
            found.append(self.last)
        if not len(readings["gas"].rows):
            found.append(Finding("dropout", CHANNEL, time_s))
        return {"gas": twin.Estimate(np.zeros(1), findings=found)}


def told(delays_s, lag_s):
    """The rows that an agent gives, with an estimate every other second."""
    view = SimpleNamespace(model=SimpleNamespace(channels=[CHANNEL]))
    setup = twin.Setup({"gas": view}, (), seed=0, key="")
    agent, rows = Agent(Tally(), setup, {"gas": [2.0]}, 0.0, lag_s), []
    for now_s in range(24):
        for time_s, delay_s in delays_s.items():
            if time_s + delay_s == now_s:
                sample = {"time": time_s, "channel": CHANNEL, "value": time_s + 1, "sigma": 1}
                agent.receive({key: [each] for key, each in sample.items()}, now_s)
        if now_s % 2 == 0:
            agent.estimate(ticks(now_s))
            rows += agent.findings
    return rows


def what_stands(rows):
    stands = {}
    for row in rows:
        assert stands.get(row[:3]) != row, "said twice"
        if row.probability:
            stands[row[:3]] = row
        else:
            del stands[row[:3]]
    return stands


@given(st.dictionaries(st.integers(0, 15), st.integers(0, 5)))
def test_late_samples_leave_the_findings_that_punctual_ones_do(delays_s):
    alone, expected = Tally(), {}
    for time_s in sorted({*delays_s, *range(0, 24, 2)}):
        rows = np.arange(int(time_s in delays_s))
        readings = {"gas": twin.Readings(rows, rows + time_s + 1.0, rows + 1.0)}
        expected |= {each[:3]: each for each in alone.step(time_s, readings)["gas"].findings}
    expected = {key: each for key, each in expected.items() if each.probability}
    assert what_stands(told(delays_s, 8.0)) == expected
    assert what_stands(told(dict.fromkeys(delays_s, 0), 0.0)) == expected


def test_a_finding_that_a_late_sample_refutes_is_withdrawn():
    rows = [each for each in told({2: 3}, 8.0) if each[:3] == ("dropout", CHANNEL, 2.0)]
    assert [each.probability for each in rows] == [1.0, 0.0]


@pytest.fixture(scope="module")
def results(scripted, tmp_path_factory):
    keys = scripted(SCRIPT, CALIBRATED, link=[{"delay": "7min"}], estimation={"wait": "1min"})
    return twin.run(keys, out=tmp_path_factory.mktemp("run"))


def test_a_run_stores_each_change_once_at_the_time_when_it_is_published(results):
    assert list(results.events) == COLUMNS
    assert results.events["time"].tolist() == [660, 660, 1260, 1260, 1560]
    assert results.events["probability"].tolist() == [0.6, 0.4, 1.0, 0.0, 1.0]
    assert results.findings["element"].tolist() == ["gas/node/3", "gas/node/2/pressure"]
    assert results.findings["size"].fillna(-1).tolist() == [2.2, -1]
    assert results.calibrations.to_numpy().tolist() == [[3360, "mine", *CALIBRATED[0]]]


def test_a_replay_stores_the_same(results, tmp_path):
    again = twin.replay(results.run["scenario"], results.folder, out=tmp_path)
    pd.testing.assert_frame_equal(again.events, results.events)
    pd.testing.assert_frame_equal(again.calibrations, results.calibrations)
    shown = "\n".join(map(str, run_tables(again.run, again.metrics)))
    assert "- 5min: gas leaks at gas node 3, 2.2 kg/s (100%)" in shown
    page = (again.folder / "report.html").read_text(encoding="utf-8")
    assert "Gas leaks at gas node 3" in page and "In truth</th>" not in page


def test_results_of_an_earlier_release_have_empty_tables(results):
    stored = twin.load(Path(__file__).parents[1] / "formats/1/results")
    for name in "events", "findings", "incidents", "calibrations":
        assert getattr(stored, name).empty
        assert getattr(stored, name).dtypes.equals(getattr(results, name).dtypes)


def test_mosaik_gets_the_findings_that_stand(scripted):
    config = {"Estimator": {"python": "twin.simulators:EstimatorSimulator"}}
    with mosaik.World(config, skip_greetings=True, configure_logging=False) as world:
        entity = world.start("Estimator", scenario=scripted(SCRIPT), estimator="mine").Estimator()
        world.run(1300, print_progress=False)
        (found,) = world.get_data([entity], "findings")[entity]["findings"]
    assert found == {"time": 1200, **Finding(*SCRIPT[3][1:])._asdict()}


def test_failing_calibrations_are_blamed_on_their_line_and_cost_no_estimate(scripted, run):
    results = run(scripted(use="Uncalibrated", duration="10min"))
    record = results.run["estimators"]["mine"]
    assert all(part in record["failed"] for part in ("calibrations", "detectives.py, line"))
    assert record["steps"] == 2


@pytest.mark.parametrize(
    ("given", "message"),
    [
        ("a leak", "hold 'a leak'; give a list of twin.Finding"),
        ([("gas-leak", "gas/node/3", 0)], "give a list of twin.Finding"),
        ([Finding("gas-leak", 3, 0)], "element 3, which must be one line of text"),
        ([Finding("", "gas/node/3", 0)], "kind ''"),
        ([Finding("gas-leak", "\ud800", 0)], "one line of text"),
        ([Finding("gas-leak", "gas/node/3", "5min")], "start '5min'"),
        ([Finding("gas-leak", "gas/node/3", 300_000)], "no later than the step's 600"),
        ([Finding("gas-leak", "gas/node/3", 0, np.inf)], "size inf"),
        ([Finding("gas-leak", "gas/node/3", 0, 1, 95)], "probability 95, which must be from 0"),
        ([Finding("gas-leak", "gas/node/3", 0, 1, np.nan)], "probability nan"),
    ],
)
def test_what_is_no_finding_is_refused_with_the_reason(given, message):
    with pytest.raises(ValueError, match=message):
        checked_findings(given, 600.0)


def test_a_lone_finding_of_numpy_s_types_becomes_a_plain_one():
    given = Finding(np.str_("sign"), "x", np.int64(3), np.float32("nan"), 1 + 1e-15)
    (found,) = checked_findings(given)
    assert found == ("sign", "x", 3.0, None, 1.0)
    assert (type(found.kind), type(found.start)) == (str, float)


def test_a_calibration_with_a_negative_spread_is_refused():
    with pytest.raises(ValueError, match="std -1"):
        checked_calibrations([Calibration("x", "gain", 0.4, -1, "%", 1.0)])
