"""Replays a long export of 500 tags at one minute, and prints the peak memory and the time.

    python tests/benchmarks/long_replay.py --days 36.5
    python tests/benchmarks/long_replay.py --days 365 --folder /a/large/disk

The export is a wide CSV file of PMU readings on a meshed grid, made with pandapower alone. The
replay is `twin replay` in a process of its own, from the reading of the file to the report.
"""

import argparse
import json
import os
import subprocess
import sys
import tempfile
import time
from concurrent.futures import ProcessPoolExecutor
from itertools import combinations
from multiprocessing import get_context
from pathlib import Path

# With a PMU at each bus, these make 500 tags. Few buses keep the estimator's time short.
BUSES, LINES, LINE_OHM = 16, 109, 20 + 60j
MINUTES_A_DAY, SIGMA = 1440, 0.002
MISSING = 0.001  # the share of empty cells
SCENARIO = """\
history = "{history}"
estimators = ["{estimator}"]

[power]
network = "grid.json"
step = "1min"

[[sensor]]
kind = "pmu"
period = "1min"
sigma = {sigma}
"""


def write_export(folder: Path, minutes: int) -> None:
    """Readings follow the day's load between two power flows, with white noise."""
    import numpy as np
    import pyarrow as pa
    import pyarrow.csv

    flows = power_flows(folder / "grid.json")
    names = list(flows[0])
    low, high = (np.array(list(flow.values())) for flow in flows)
    random, start = np.random.default_rng(1), np.datetime64("2023-01-01T00:00:00")
    schema = pa.schema([("time", pa.timestamp("s")), *((name, pa.float32()) for name in names)])
    with pyarrow.csv.CSVWriter(folder / "export.csv", schema) as writer:
        for first in range(0, minutes, MINUTES_A_DAY):
            minute = np.arange(first, min(first + MINUTES_A_DAY, minutes))
            load = 0.5 - 0.5 * np.cos(2 * np.pi * minute / MINUTES_A_DAY)
            values = low[:, None] + np.outer(high - low, load)
            values = (values + SIGMA * random.standard_normal(values.shape)).round(4)
            gaps = random.random(values.shape) < MISSING
            columns = [pa.array(v, pa.float32(), mask=m) for v, m in zip(values, gaps, strict=True)]
            writer.write(pa.table([start + 60 * minute, *columns], schema=schema))


def power_flows(path: Path) -> list[dict[str, float]]:
    """Saves the grid, and gives every tag's value at a low and at a high load."""
    import numpy as np
    import pandapower as pp

    net = pp.create_empty_network(sn_mva=100)
    pp.create_buses(net, BUSES, 110.0)
    pp.create_ext_grid(net, 0, 1.02)
    pp.create_loads(net, range(1, BUSES), 20.0, 5.0)
    ends = list(combinations(range(BUSES), 2))[:LINES]
    starts, stops = map(list, zip(*ends, strict=True))
    pp.create_lines_from_parameters(net, starts, stops, 1.0, LINE_OHM.real, LINE_OHM.imag, 0.0, 1.0)
    pp.to_json(net, str(path))
    flows = []
    for scaling in 0.6, 1.0:
        net.load["scaling"] = scaling
        pp.runpp(net, numba=False)
        voltage = (net.res_bus.vm_pu * np.exp(1j * np.radians(net.res_bus.va_degree))).to_numpy()
        phasors = {f"power/bus/{bus}/v": each for bus, each in enumerate(voltage)}
        for near, far in [*ends, *(pair[::-1] for pair in ends)]:
            current = (voltage[near] - voltage[far]) / (LINE_OHM / (110.0**2 / 100))
            phasors[f"power/branch/{near}-{far}/i"] = current
            phasors[f"power/bus/{near}/i"] = phasors.get(f"power/bus/{near}/i", 0) + current
        flows.append({f"{name}_re": each.real for name, each in phasors.items()})
        flows[-1] |= {f"{name}_im": each.imag for name, each in phasors.items()}
    return flows


def gigabytes(path: Path) -> float:
    return sum(each.stat().st_size for each in [path, *path.rglob("*")]) / 1e9


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__.partition("\n")[0])
    parser.add_argument("--days", type=float, default=36.5, help="of the export, history included")
    parser.add_argument("--history", default="2h")
    parser.add_argument("--estimator", default="wls")
    parser.add_argument("--folder", help="where to work; a year needs 25 GB, which is freed again")
    options = parser.parse_args()
    with tempfile.TemporaryDirectory(prefix="long-replay-", dir=options.folder) as name:
        folder, minutes = Path(name).absolute(), round(options.days * MINUTES_A_DAY)
        # Elsewhere, as a new process counts the memory of the one that started it towards its peak.
        with ProcessPoolExecutor(1, get_context("spawn")) as pool:
            pool.submit(write_export, folder, minutes).result()
        (folder / "study.toml").write_text(SCENARIO.format(**vars(options), sigma=SIGMA))
        print(f"export: {minutes:,} rows, {gigabytes(folder / 'export.csv'):.2f} GB", flush=True)
        started = time.monotonic()
        replay = subprocess.Popen(
            [sys.executable, "-m", "twin", "replay", "study.toml", "export.csv", "--out", "out"],
            cwd=folder,
            env=os.environ | {"TWIN_CACHE": str(folder / "cache")},
            stdout=subprocess.DEVNULL,
        )
        _, status, usage = os.wait4(replay.pid, 0)
        if status:
            sys.exit("the replay failed")
        record = json.loads((folder / "out/run.json").read_text())["estimators"][options.estimator]
        if record["failed"]:
            sys.exit(f"{options.estimator} failed {record['failed']}")
        peak_bytes = usage.ru_maxrss * (1 if sys.platform == "darwin" else 1024)
        print(f"replayed: {record['steps']:,} steps, {record['samples']['used']:,} samples used")
        print(f"peak memory: {peak_bytes / 1e9:.2f} GB")
        print(
            f"time: {time.monotonic() - started:.0f} s, CPU {usage.ru_utime + usage.ru_stime:.0f} s"
        )
        print(f"results: {gigabytes(folder / 'out'):.2f} GB")


if __name__ == "__main__":
    main()
