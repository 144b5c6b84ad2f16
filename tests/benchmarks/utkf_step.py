"""A whole step of utkf: the forecast, the filter, the online update and any rerun for late data."""

import tempfile
from statistics import median

from timing import Unequal, duration, stopwatch, verdict

import twin
from twin.estimation.agent import Agent

LIMIT_S = 2.0 / 20


def measure(quick):
    # Less training leaves the network's size, and so the cost of a step, as it is.
    settings = {
        "duration": "1min" if quick else "5min",
        "history": "10min",
        "estimator.utkf.updates": 40,
        "estimator.utkf.noise": 1.0,
    }
    with stopwatch(Agent, "estimate") as steps_s:
        results = twin.run(
            "ieee33-dropouts", estimators=["utkf"], set=settings, out=tempfile.mkdtemp()
        )
    if failure := results.run["estimators"]["utkf"]["failed"]:
        raise Unequal(f"utkf failed {failure}")
    judged = verdict(max(steps_s) < LIMIT_S, duration(LIMIT_S))
    yield (
        f"ieee33-dropouts, {len(steps_s)} steps: median {duration(median(steps_s))}, "
        f"longest {duration(max(steps_s))} ({judged})"
    )
