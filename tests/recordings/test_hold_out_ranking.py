"""The held-out ranking against a known truth, on a recording that pandapower alone has made."""

import numpy as np
import pandapower as pp
import pandapower.networks
import pandas as pd

import twin
from twin.results.report.recording import Recording
from twin.results.scoring import metrics_only

STEPS, VOLTAGE_SIGMA, POWER_SIGMA = 30, 0.004, 0.5
REVERSED = "power/branch/3-4/p"


def solved(net):
    pp.runpp(net, numba=False)
    row = {f"power/bus/{bus}/v_mag": size for bus, size in net.res_bus["vm_pu"].items()}
    for line in net.line.join(net.res_line).to_dict("records"):
        for near, far in ("from", "to"), ("to", "from"):
            end = f"power/branch/{line[f'{near}_bus']}-{line[f'{far}_bus']}"
            row |= {f"{end}/p": line[f"p_{near}_mw"], f"{end}/q": line[f"q_{near}_mvar"]}
    return row


def test_held_out_sensors_rank_as_the_truth_does_where_a_sensor_is_reversed(tmp_path):
    net, random = pandapower.networks.case9(), np.random.default_rng(1)
    pp.to_json(net, tmp_path / "net.json")
    states = []
    for scale in 0.9, 1.0, 1.1:
        net.load["scaling"] = scale
        states += [solved(net)] * (STEPS // 3)
    truth = pd.DataFrame(states, index=pd.Index(300.0 * np.arange(STEPS), name="time"))
    sigmas = np.where(truth.columns.str.endswith("v_mag"), VOLTAGE_SIGMA, POWER_SIGMA)
    export = truth + sigmas * random.normal(size=truth.shape)
    export[REVERSED] *= -1
    export.to_csv(tmp_path / "export.csv")
    sensor = {"kind": "scada", "sigma": POWER_SIGMA, "voltage_sigma": VOLTAGE_SIGMA}
    keys = {
        "history": "0s",
        "estimators": ["wls", "robust-wls"],
        "power": {"network": str(tmp_path / "net.json")},
        "sensor": [sensor | {"injection": False}],
    }
    with metrics_only():
        results = twin.replay(
            keys,
            tmp_path / "export.csv",
            out=tmp_path / "out",
            hold_out=["power/branch/4-*", "power/branch/7-*"],
            hold_out_each="pattern",
        )
    true = truth.melt(var_name="channel", value_name="true", ignore_index=False).reset_index()
    both = results.held_out.merge(true).eval("square = (estimate - true) ** 2")
    errors = both.groupby("estimator")["square"].mean().sort_values()
    assert list(results.ranking.index) == list(errors.index) == ["robust-wls", "wls"]
    robust = results.metrics["held_out"]["quantities"]["robust-wls"]["active power"]
    assert 0.9 < robust["coverage"] < 0.99
    suspects = Recording(results.run, results.metrics).suspects.sensors
    assert [each.channel for each in suspects] == [REVERSED]
