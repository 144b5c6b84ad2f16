"""The time and the peak memory of a run ten times as long, each in a process of its own."""

import resource
import sys
from pathlib import Path

import loky
import timing
from timing import duration, timed, verdict
from workloads import run, warm_up


def peak_mb():
    status = Path("/proc/self/status")
    if status.exists():  # Linux's ru_maxrss starts from the parent's peak
        return int(status.read_text().partition("VmHWM:")[2].split()[0]) / 1024
    unit = 2**20 if sys.platform == "darwin" else 2**10
    return resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / unit


def cost(hours, clock):
    timing.clock = clock
    warm_up()
    return timed(run, f"{hours}h")[0], peak_mb()


def apart(hours):
    with loky.ProcessPoolExecutor(1) as pool:
        return pool.submit(cost, hours, timing.clock).result()


def measure(quick):
    hours = 2 if quick else 12
    (short_s, short_mb), (long_s, long_mb) = apart(hours), apart(10 * hours)
    what, time, memory = f"{10 * hours}h against {hours}h", long_s / short_s, long_mb / short_mb
    yield (
        f"{what}: {time:.3g} times the time ({verdict(time <= 11, 11)}); "
        f"{duration(long_s)} against {duration(short_s)}"
    )
    yield (
        f"{what}: {memory:.3g} times the memory ({verdict(memory <= 1.2, 1.2)}); "
        f"{long_mb:.0f} MB against {short_mb:.0f} MB"
    )
