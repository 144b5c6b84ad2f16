import json

import numpy as np
import pandas as pd
import pytest

from twin.errors import InputError
from twin.scenario.layers import built_in_scenarios
from twin.scenario.study import Study

BASE = 'extends = "ieee39-gaslib40"\n'


def problems(tmp_path, text, **overrides):
    (tmp_path / "study.toml").write_text(text)
    with pytest.raises(InputError) as caught:
        Study(tmp_path / "study.toml", overrides)
    return caught.value.problems


def test_a_bad_scenario_gets_all_its_errors_at_once(tmp_path):
    text = """
duration = "one day"
estimators = ["kf", "sckf-lsmt"]
[estimator.kf]
alpha = 2
[power]
profile = { file = "absent.csv", colum = "x" }
[gas]
stpe = "1min"
pressure = { sink_1 = 40 }
[[sensor]]
kind = "pum"
[[sensor]]
kind = "pmu"
at = [2, 40]
period = 5
[[fault]]
kind = "bias"
channels = "power/*"
"""
    found = problems(tmp_path, BASE + text, seed="x")
    expected = [
        "study.toml: duration: 'one day' is not a time like",
        "--set: seed: must be a whole number, not 'x'",
        'study.toml: power.profile.colum: unknown key; did you mean "column"?',
        "absent.csv",
        'study.toml: gas.stpe: unknown key; did you mean "step"?',
        "study.toml: gas.pressure.sink_1: node sink_1 is a sink",
        'study.toml: sensor[1]: unknown kind "pum"; did you mean "pmu"?',
        "study.toml: sensor[2].period: 5 is not a time",
        "study.toml: sensor[2].at: bus 40 is not in ieee39 (buses 1 to 39)",
        "study.toml: fault[1].size: is missing",
        'study.toml: estimators: unknown estimator "sckf-lsmt"; did you mean "sckf-lstm"?',
        "study.toml: estimator.kf.alpha: must be less than or equal to 1, not 2",
    ]
    assert [text for text in expected if not any(text in line for line in found)] == []
    assert len(found) == len(expected)


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("", "study.toml: has no network"),
        ("seed = ", "study.toml: is not valid TOML: "),
        ('extends = "study.toml"', "leads back to this file"),
        ('extends = "ieee39-gaslib4"', 'did you mean "ieee39-gaslib40"?'),
        ("[power]\nstep = '1s'", "study.toml: power.network: is missing"),
        (BASE + "format = 2", "format: must be 1"),
        (BASE + "[sensor]\nkind = 'pmu'", "write [[sensor]], with double brackets"),
        (BASE + "[gas]\nfriction = nan", "gas.friction: must be a finite number"),
        (BASE + "[power]\nprofile = 'weekly'", "power.profile: must be 'daily', 'constant'"),
        (BASE + "history = '2h'\nestimators = ['sckf-lstm']", "set history to 20h50min or more"),
        (BASE + "[power]\nstep = '1ms'", "above the limit of"),
        (
            BASE + "[[fault]]\nkind = 'dropout'\nchannels = 'power/bus/1/*'",
            "matches no measured channel",
        ),
        (
            BASE + "[[coupling]]\nkind = 'gas-turbine'\nbus = 4\ngas_node = 5",
            "bus 4 has no generator",
        ),
        (
            "[power]\nnetwork = 'ieee33'\n[[sensor]]\nkind = 'flow'",
            "sensor[1]: needs a [gas] network",
        ),
    ],
)
def test_one_mistake_gets_one_message(tmp_path, text, message):
    (found,) = problems(tmp_path, text)
    assert message in found


def test_tables_merge_lists_replace_and_false_removes(tmp_path):
    (tmp_path / "base.toml").write_text(BASE + "[gas]\nspread = 0.1\npressure = { 1 = 42 }")
    text = "extends = 'base.toml'\npower = false\ncoupling = []\n[[sensor]]\nkind = 'flow'\nat = 4"
    (tmp_path / "study.toml").write_text(text, encoding="utf-16")
    study = Study(
        tmp_path / "study.toml",
        {"sensor[1].period": "1h30min", "estimators": [], "gas.step": "30s"},
    )
    assert list(study.sites) == ["gas"]
    assert (study.scenario.gas.spread, study.scenario.gas.friction, study.step_s("gas")) == (
        0.1,
        0.003,
        30,
    )
    assert [node.pressure_bar for node in study.sites["gas"].network.held] == [42, 41.48, 42.16]
    assert [(probe.channel, probe.period_s) for probe in study.probes] == [
        ("gas/node/4/load", 5400)
    ]


@pytest.mark.parametrize("name", built_in_scenarios())
def test_a_resolved_scenario_reads_back_the_same(name):
    study = Study(name)
    assert Study(json.loads(json.dumps(study.resolved()))).scenario == study.scenario


def test_a_profile_is_relative_to_its_file_scaled_to_its_peak_and_starts_after_the_history(
    tmp_path, run
):
    (tmp_path / "data").mkdir()
    hours = pd.date_range("2024-03-01", periods=12, freq="h")
    pd.DataFrame({"time": hours, "mw": np.arange(1, 13) * 10}).to_csv(
        tmp_path / "data/d.csv", index=False
    )
    text = """duration = '2h'
history = '5h'
gas = { network = 'gaslib40', step = '30min', spread = 0, profile = { file = 'data/d*.csv' } }
"""
    (tmp_path / "study.toml").write_text(text)
    results = run(tmp_path / "study.toml")
    load = results.truth.query("channel == 'gas/node/4/load'").value
    assert load.tolist() == pytest.approx(16.354167 * np.array([60, 65, 70, 75]) / 120)
    assert list(results.run["inputs"]) == [str(tmp_path / "data/d.csv")]
    assert results.run["warnings"] == ["gas at t = 0s: compressor 2-40 runs backwards"]


def test_a_dense_filter_refuses_a_network_it_cannot_hold(tmp_path):
    nodes = "".join(f"{n},sink,0.01,\n" for n in range(1, 1100))
    (tmp_path / "n.csv").write_text(f"id,kind,load_kg_s,pressure_bar\n0,source,,50\n{nodes}")
    pipes = "".join(f"{n},{n - 1},{n},1,1,0.01\n" for n in range(1, 1100))
    (tmp_path / "p.csv").write_text(f"id,from,to,length_km,diameter_m,friction\n{pipes}")
    (found,) = problems(
        tmp_path, "estimators = ['kf']\ngas = { network = 'n.csv', pipes = 'p.csv' }"
    )
    assert "hold up to 2,000 states, and gas has about 3,298" in found
