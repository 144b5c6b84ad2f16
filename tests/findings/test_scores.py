"""Findings against what really happened. Samples are 300 s apart, over a day, from 10 sensors."""

import numpy as np
import pandas as pd
import pytest
from scipy import stats

import twin
from twin.results.report.terminal import run_tables
from twin.results.scores.alarms import alarms_of, place_of, words_of
from twin.results.scores.findings import scores_of
from twin.results.scores.matching import Record
from twin.results.scores.summary import remarks
from twin.results.store.incidents import Incident
from twin.sweeps.findings import pooled

DAY = 86400.0
METER = "gas/node/2/pressure"
LEAK = Incident(3600, "gas-leak", "gas/node/3", 2.0, "event", None, "event[1]")
BIAS = Incident(3600, "bias", METER, 0.5, "fault", 3600 + DAY / 2, "fault[1]")
BLOCK = Incident(3600, "load-step", "gas/node/4", 1.0, "plant")
TRIP = Incident(3600, "line-trip", "power/branch/16-17", 1.0, "event", 4200, "event[1]")
CLOSING = Incident(4200, "line-trip", "power/branch/16-17", -1.0, "ending", None, "event[1]")


def words(*rows):
    """Each row is a time, and a finding's fields."""
    table = [(time, "own", *twin.Finding(*fields)) for time, *fields in rows]
    columns = ["time", "estimator", *twin.Finding._fields]
    return words_of(pd.DataFrame(table, columns=columns), "own")


def scored(incidents, *rows):
    record = Record(incidents, {"gas": 300.0, "power": 300.0})
    return scores_of(words(*rows), record, 10, DAY - 300, DAY)


def picked(scores, keys):
    return [scores[key] for key in keys.split()]


def test_a_leak_among_rivals_is_found_and_named_but_not_placed():
    scores = scored(
        [LEAK],
        (4500, "gas-leak", "gas/node/4", 3900, 2.5, 0.45),
        (4500, "gas-leak", "gas/node/3", 3900, 2.0, 0.35),
    )
    assert picked(scores, "found right_place among_named false_alarms") == [1, 0, 1, 0]
    (leak,) = scores["incidents"]
    assert picked(leak, "delay_s start_error_s place_probability") == [900, 300, 0.35]
    assert leak["size_error"] == 0.25


@pytest.mark.parametrize(
    ("incidents", "row", "expected"),
    [
        ([LEAK], (4500, "gas-leak", "gas/node/3", 3600), [1, 1, 1, 0]),
        ([LEAK], (4500, "load-step", "gas/node/3/load", 3600, 2.0), [1, 1, 0, 0]),
        ([LEAK], (4500, "gas-leak", "gas/node/5", 3600), [1, 0, 1, 0]),
        ([LEAK], (20000, "gas-leak", "gas/node/3", 20000), [1, 1, 1, 0]),  # late
        ([LEAK], (20000, "gas-leak", "gas/node/5", 20000), [0, 0, 0, 1]),
        ([LEAK], (3300, "gas-leak", "gas/node/3", 3300), [0, 0, 0, 1]),  # before it happened
        ([LEAK], (4500, "gas-leak", "gas/node/3", 3600, 2.0, 0.3), [0, 0, 0, 0]),  # not raised
        ([LEAK], (4500, "bias", "gas/node/3/pressure", 3600), [0, 0, 0, 1]),
        ([LEAK], (4500, "unexplained", "gas", 3600), [0, 0, 0, 0]),
        ([LEAK], (4500, "unexplained", "power", 3600), [0, 0, 0, 1]),
        ([BLOCK], (3900, "load-step", "gas/node/4", 3600, 1.2), [0, 0, 0, 0]),
        ([BLOCK], (3900, "load-step", "gas/node/4", 3600, -1.2), [0, 0, 0, 1]),
        ([BLOCK], (3900, "load-step", "gas/node/5", 3600, 1.2), [0, 0, 0, 1]),
        ([BLOCK], (9000, "load-step", "gas/node/4", 9000, 1.2), [0, 0, 0, 1]),
        ([BLOCK], (3900, "gas-leak", "gas/node/4", 3600, 1.0), [0, 0, 0, 1]),
        ([], (300, "load-step", "gas/node/4", 0, 1.0), [0, 0, 0, 0]),
        ([TRIP, CLOSING], (3600, "line-trip", "power/branch/17-16", 3600, 1), [1, 1, 1, 0]),
        ([TRIP, CLOSING], (4200, "line-trip", "power/branch/16-17", 4200, -1), [0, 0, 0, 0]),
        ([BIAS], (9000, "drift", METER, 7000), [1, 1, 0, 0]),
        ([BIAS], (9000, "bias", "gas/node/2", 3600), [1, 1, 1, 0]),
        ([BIAS], (9000, "bias", "gas/node/3/pressure", 3600), [0, 0, 0, 1]),
        ([BIAS], (80000, "bias", METER, 80000), [0, 0, 0, 1]),  # it is sound again
    ],
)
def test_one_finding_is_scored_as_the_manual_says(incidents, row, expected):
    assert picked(scored(incidents, row), "found right_place right_kind false_alarms") == expected


def test_a_finding_of_a_block_does_not_find_the_scripted_step_beside_it():
    step = LEAK._replace(kind="load-step")
    scores = scored([step, BLOCK], (3900, "load-step", "gas/node/4", 3600, 1.0))
    assert picked(scores, "expected found false_alarms") == [1, 0, 0]


def test_one_event_excuses_only_one_alarm_at_a_wrong_place():
    rows = [(4500, "gas-leak", f"gas/node/{node}", 3600) for node in (1, 2, 4)]
    assert picked(scored([LEAK], *rows), "found false_alarms") == [1, 2]


def test_blaming_a_sound_sensor_does_not_find_the_leak_that_is_its_faint_rival():
    rows = (4500, "bias", METER, 3600, 1.0, 0.9), (4500, "gas-leak", "gas/node/3", 3600, 2.0, 0.1)
    assert picked(scored([LEAK], *rows), "found false_alarms accused") == [0, 1, 1]


def test_a_revised_start_keeps_the_delay_and_a_break_does_not():
    first = (4200, "gas-leak", "gas/node/4", 3900, 1.0)
    final = (6000, "gas-leak", "gas/node/3", 3600, 2.0)
    for withdrawn_s, delay_s in (6000, 600), (5700, 2400):
        scores = scored([LEAK], first, (withdrawn_s, *first[1:], 0.0), final)
        assert picked(scores, "delay_s right_place withdrawn false_alarms") == [delay_s, 1, 1, 0]


def test_the_delay_counts_until_the_alarm_is_likelier_than_not():
    leak = ("gas-leak", "gas/node/3", 3600, 2.0)
    assert scored([LEAK], (3900, *leak, 0.2), (4800, *leak, 0.9))["delay_s"] == 1200


def test_accusations_are_counted_over_the_days_of_sound_sensors():
    other = "gas/node/3/pressure"
    scores = scored(
        [BIAS, BIAS._replace(kind="stuck", time=7200, end=9000, cause="fault[2]")],
        (600, "stuck", "gas/node/4/pressure", 300),
        (900, "stuck", "gas/node/4/pressure", 300, None, 0.0),
        (1200, "bias", other, 900),
        (2400, "scale", other, 2100),
    )
    assert picked(scores, "sensor_days accused accused_for_a_while") == [9.5, 1, 1]
    assert scores["accused_per_1000_days"] == pytest.approx(1000 / 9.5)


def test_findings_whose_probabilities_exceed_one_are_several_alarms():
    shares = {"gas/node/1": 0.7, "power/bus/1": 0.6, "power/bus/2": 0.25, "gas/node/2": 0.2}
    rows = [(0, "load-step", element, 0, 1.0, p) for element, p in shares.items()]
    found = [[word.element for word in alarm.rivals] for alarm in alarms_of(words(*rows))]
    assert found == [["gas/node/1", "gas/node/2"], ["power/bus/1", "power/bus/2"]]


def test_spellings_of_one_element_are_one_place_and_parallel_branches_are_two():
    for one, other in [
        ("power/branch/2-10_2/p", "power/branch/10-2_2"),
        ("power/generator/33", "power/bus/33"),
        ("power/branch/N_1-N_2.a", "power/branch/n_2-n_1"),
    ]:
        assert place_of(one) == place_of(other)
    assert place_of("power/branch/1-2_3") != place_of("power/branch/1-3_2")
    assert place_of("power/branch/1-2_2") != place_of("power/branch/1-2")


def test_rates_are_pooled_and_equal_runs_have_student_s_interval():
    runs = pd.DataFrame({"seed": [1, 2, 3], "findings_accused": [1, 3, 2], "findings_reported": 1})
    found = pooled(runs.assign(findings_sensor_days=500.0))
    low, high = stats.t.interval(0.95, 2, 4.0, stats.sem([2, 6, 4]))
    assert picked(found, "accused accused_low accused_high") == pytest.approx(
        [4, max(low, 0), high]
    )
    assert pooled(runs.assign(findings_sensor_days=[0.01, 999.99, 1000]))["accused"] == 3
    assert np.isnan(list(pooled(runs.assign(findings_reported=0)).values())).all()


SCRIPT = [[900, "gas-leak", "gas/node/3", 600, 2.2], [1200, "gas_leak", "gas/node/1", 1200]]
EVENTS = [{"kind": "gas-leak", "channels": "gas/node/3", "size": 2, "start": "10min"}]


def test_a_run_scores_its_findings_and_warns_of_a_misspelt_kind(scripted, run):
    results = run(scripted(SCRIPT, event=EVENTS, estimators=["mine", "wls"]))
    mine, silent = (results.metrics["estimators"][name]["findings"] for name in ("mine", "wls"))
    assert picked(mine, "found delay_s size_error false_alarms") == pytest.approx([1, 300, 0.1, 1])
    assert mine["sensor_days"] == pytest.approx(results.measurements["channel"].nunique() / 24)
    assert picked(silent, "expected found reported") == [1, 0, 0]
    assert 'did you mean "gas-leak"' in str(remarks(results.run, results.metrics))
    tables = [
        each for each in run_tables(results.run, results.metrics) if not isinstance(each, str)
    ]
    (shown,) = (each for each in tables if str(each.columns[0].header) == "Findings of")
    assert [str(cell) for column in shown.columns[:2] for cell in column.cells] == [
        "mine",
        "1 of 1",
    ]
