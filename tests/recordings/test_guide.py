"""The guide's notebook, and the example on real PMUs."""

import json
import re
import shlex
from pathlib import Path

import pandas as pd
import pytest
from twin.scenarios import micro_pmu

import twin

NOTEBOOK = Path(__file__).parents[2] / "docs" / "recordings.ipynb"


def test_the_notebook_gets_from_an_export_to_a_checked_estimate(command):
    printed = []

    def shell(line):
        status, out, err = command(*shlex.split(line))
        assert status == 0, err
        printed.append(out)

    names = {"shell": shell}
    for cell in json.loads(NOTEBOOK.read_text(encoding="utf-8"))["cells"]:
        if cell["cell_type"] == "code":
            exec(re.sub(r"(?m)^!twin (.*)", r"shell('\1')", "".join(cell["source"])), names)
    drafted = dict(zip(names["tag_map"].tag, names["tag_map"].channel, strict=True))
    assert drafted == {tag: f"power/{own[0]}" for tag, own in names["tags"].items()}
    (warning,) = re.findall("warning: .*", printed[1])
    assert "K13.P" in warning and "wrong sign" in warning
    assert "warning" not in printed[2]
    truth = twin.load("simulated").truth.pivot(index="time", columns="channel", values="value")
    true_pu = abs(truth["power/bus/2/v_re"] + 1j * truth["power/bus/2/v_im"])
    harbour = names["harbour"]
    missed = harbour["value"] - true_pu[harbour["time"] + 3600].to_numpy()
    assert 0.5 < (missed / harbour["std"]).std() < 1.5
    assert names["checked"].held_out_scores["coverage"].min() > 0.85


def test_a_real_pmus_phasors_give_the_powers_that_it_reports(reference, tmp_path):
    data = reference / "power" / "micro-pmu"
    (row,) = micro_pmu.main(data, tmp_path, ["B90"]).to_dict("records")
    raw = pd.read_csv(data / "B90_raw_data.csv")
    assert row["frames"] == len(raw)
    assert row["lowest pu"] == pytest.approx(raw["L1-Mag [Vrms]"].min() * 3**0.5 / 480, abs=1e-4)
    assert max(row["P, %"], row["Q, %"]) < 0.05
