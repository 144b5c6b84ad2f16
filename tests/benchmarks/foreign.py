"""Is `fusion` better than `robust-wls`, and honest, on a recording that twin did not make?"""

import argparse
import sys
import tempfile
from pathlib import Path

import foreign_recording as made
import numpy as np
import pandas as pd
import stepping

import twin
from twin.channels import is_angle, quantity_of, wrapped

OURS, RIVAL = "fusion", "robust-wls"
HISTORY_SHARE = 1 / 3  # of the recording, which is learnt from and not scored
HONEST = (0.90, 0.98)  # the coverage of the 95% intervals
CLASSES = {"with accuracy_class": {"accuracy_class": 0.5}, "without accuracy_class": {}}
ROUNDING = 1e-6  # an error below this is of a value known exactly, such as a junction's power


def scenario(file, pmus, scada, history_steps, stated):
    """What the grid's owner knows: the file, the meters' places and their data sheets."""
    step = f"{made.STEP_S}s"
    pmu = {"kind": "pmu", "at": pmus, "injection": False, "min_sigma": made.LEAST_CURRENT_NOISE}
    pmu |= dict.fromkeys(("sigma", "current_sigma"), f"{100 * made.PMU_NOISE}%")
    meter = {"kind": "scada", "at": scada, "sigma": f"{100 * made.POWER_NOISE}%"}
    meter["voltage_sigma"] = f"{100 * made.VOLTAGE_NOISE}%"
    return {
        "history": f"{history_steps * made.STEP_S}s",
        "estimators": [OURS, RIVAL],
        "estimation": {"common_angle": True},
        "power": {"network": str(file), "step": step},
        "sensor": [each | {"period": step} | stated for each in (pmu, meter)],
    }


def compare(grid, hours, seed, folder, classes=CLASSES):
    """Yields each way to state the sensors, with its scores by quantity and estimator."""
    steps, file = round(hours * 3600 / made.STEP_S), folder / "grid.json"
    readings, truth, pmus, scada = made.record(grid, steps, np.random.default_rng(seed), file)
    readings.to_csv(folder / "recording.csv")
    history_steps = round(HISTORY_SHARE * steps)
    for name, stated in classes.items():
        keys = scenario(file, pmus, scada, history_steps, stated)
        results = twin.replay(keys, folder / "recording.csv", out=folder / name)
        for estimator, record in results.run["estimators"].items():
            if record.get("failed"):
                raise RuntimeError(f"{estimator} failed {name}: {record['failed']}")
        yield name, scores(results.estimates, truth[history_steps:])


def scores(estimates, truth):
    own = estimates[estimates["channel"].isin(truth.columns)]
    channels, steps = own["channel"].astype(str), np.rint(own["time"] / made.STEP_S).astype(int)
    error = own["value"] - truth.to_numpy()[steps, truth.columns.get_indexer(channels)]
    error = np.where(channels.map(is_angle), wrapped(error), error)
    table = pd.DataFrame(
        {
            "quantity": channels.map(lambda channel: ", ".join(quantity_of(channel))),
            "estimator": own["estimator"].astype(str),
            "rmse": np.where(np.isfinite(error), error**2, np.inf),
            "coverage": np.where(abs(error) < ROUNDING, np.nan, abs(error) <= 1.96 * own["std"]),
        }
    )
    means = table.groupby(["quantity", "estimator"]).mean()
    return means.assign(rmse=np.sqrt(means["rmse"])).unstack()


def complaints(table):
    for quantity, row in table.iterrows():
        if not row["rmse", OURS] < row["rmse", RIVAL]:
            yield f"{quantity}: {row['rmse', OURS] / row['rmse', RIVAL]:.2f} times the RMSE"
        if not HONEST[0] <= row["coverage", OURS] <= HONEST[1]:
            yield f"{quantity}: covers {row['coverage', OURS]:.1%}"


def show(title, table):
    print(f"\n{title}\n  {'RMSE (coverage)':24}{OURS:>22}{RIVAL:>22}")
    for quantity, row in table.iterrows():
        cells = [f"{row['rmse', e]:.3g} ({row['coverage', e]:6.1%})" for e in (OURS, RIVAL)]
        print(f"  {quantity:24}{cells[0]:>22}{cells[1]:>22}", flush=True)


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--seed", type=int, default=1, help="of the first recording")
    parser.add_argument("--count", type=int, default=1, help="of recordings")
    parser.add_argument("--grid", choices=made.GRIDS, default="ieee39")
    parser.add_argument("--hours", type=float, default=36, help="of which a third is history")
    parser.add_argument("--out", type=Path, help="a new folder, to keep recordings and results")
    options = parser.parse_args()
    if options.seed < 0 or options.count < 1 or options.hours < 1:
        parser.error("--count and --hours must be at least 1, and --seed not negative")
    if options.out and options.out.exists():
        parser.error(f"--out: {options.out} exists; name a new folder")
    tables = {name: [] for name in CLASSES}
    with stepping.mapping(1), tempfile.TemporaryDirectory() as scratch:
        for seed in range(options.seed, options.seed + options.count):
            folder = (options.out or Path(scratch)).absolute() / f"seed{seed}"
            folder.mkdir(parents=True)
            again = f"--seed {seed} --grid {options.grid} --hours {options.hours:g}"
            for name, table in compare(options.grid, options.hours, seed, folder):
                tables[name].append(table)
                if bad := "; ".join(complaints(table)):
                    print(f"{name}: {bad}: python tests/benchmarks/foreign.py {again}", flush=True)
    for name, own in tables.items():
        mean = sum(own) / len(own)
        show(f"{options.grid} {name}, as the mean of {len(own)}", mean)
        verdict = "missed" if any(complaints(mean)) else "met"
        print(f"  Target {verdict}: the lower RMSE, and 90 to 98% coverage, in every quantity.")


if __name__ == "__main__":
    sys.exit(main())
