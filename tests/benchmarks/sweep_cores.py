"""A sweep in two processes against one, with the workers' start and the report."""

import tempfile
import time
from statistics import median

from timing import Unequal, faster
from workloads import SCENARIO, settings, warm_up

import twin


def sweep(jobs, seeds, duration):
    started = time.perf_counter()  # this process's CPU time says nothing about the workers
    results = twin.sweep(
        SCENARIO, seeds=seeds, jobs=jobs, set=settings(duration), out=tempfile.mkdtemp()
    )
    return time.perf_counter() - started, results


def measure(quick):
    seeds, duration = (2, "1h") if quick else (12, "12h")
    warm_up()
    times_s = {1: [], 2: []}
    for _ in range(1 if quick else 3):
        (two_s, two), (one_s, one) = sweep(2, seeds, duration), sweep(1, seeds, duration)
        if not (one.complete and two.complete and one.scores.equals(two.scores)):
            raise Unequal("a run failed, or the scores are not the same")
        times_s[1].append(one_s)
        times_s[2].append(two_s)
    what = f"{seeds} runs of {duration}, 2 cores against 1"
    yield faster(what, median(times_s[2]), median(times_s[1]), 1.7, "same scores")
