"""A day of case1354pegase with GasLib-582, from nothing to its report, in a process of its own."""

import os
import tempfile
from pathlib import Path

import loky
import timing
from scaling import peak_mb
from timing import duration, timed, verdict
from twin.scenarios.large_system import scenario

import twin


def cost(keys, clock):
    timing.clock = clock
    spent_s, results = timed(twin.run, keys, out=tempfile.mkdtemp())
    return spent_s, peak_mb(), results.scores, results.run["estimators"]


def measure(quick):
    gaslib = Path(os.environ.get("TWIN_REFERENCE_DATA", "")) / "gas/gaslib-582/GasLib-582.net"
    if not gaslib.is_file():
        yield "skipped; set TWIN_REFERENCE_DATA to a folder with gas/gaslib-582/GasLib-582.net"
        return
    keys = scenario(gaslib) | ({"duration": "1h"} if quick else {})
    with loky.ProcessPoolExecutor(1) as pool:
        spent_s, memory_mb, scores, records = pool.submit(cost, keys, timing.clock).result()
    yield f"{keys['duration']}: {duration(spent_s)} ({verdict(spent_s < 600, '600 s')})"
    yield f"{memory_mb:.0f} MB ({verdict(memory_mb < 4000, '4 GB')})"
    for name, record in records.items():
        step_s = record["busy_s"] / record["steps"]
        yield f"{name}: {duration(step_s)} a step; {record['events'] or 'no events'}"
    for quantity, ours in scores.loc["fusion"].iterrows():
        peer = scores.loc["wls", quantity]
        yield (
            f"{quantity}: RMSE {ours.rmse:.3g} against {peer.rmse:.3g} {ours.unit} "
            f"({verdict(ours.rmse < peer.rmse, 'below wls')}); "
            f"coverage {ours.coverage:.1%} against {peer.coverage:.1%}"
        )
