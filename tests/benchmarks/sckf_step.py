"""One step of sckf on IEEE 39 and GasLib-40, from the readings to every channel and its σ."""

import numpy as np
from peer_filters import BatchedFilterPy, FilterPy, PlainFilterPy, StoneSoup, sckf_with
from timing import equal, faster, race
from workloads import SCENARIO, setup_and_samples

from twin.estimation.recipes import FilterOptions, sckf

PEERS = {
    "FilterPy": (FilterPy, 15),
    "Stone Soup": (StoneSoup, 15),
    "FilterPy, with no work shared between points": (PlainFilterPy, None),
    "FilterPy, altered to take all points at once": (BatchedFilterPy, None),
}


def columns(steps):
    """Values and standard deviations, as (2, all channels of all steps)."""
    return np.hstack([(each.value, each.std) for step in steps for each in step.values()])


def measure(quick):
    setup, samples = setup_and_samples(SCENARIO)
    assert sum(len(view.model.scale) for view in setup.networks.values()) == 196
    estimators = {"ours": sckf(setup, FilterOptions())}
    estimators |= {name: sckf_with(peer, setup) for name, (peer, _) in PEERS.items()}
    steps = {name: lambda case, each=each: each.step(*case) for name, each in estimators.items()}
    times, estimates = race(steps, samples[:16] if quick else samples, block=4)
    ours = columns(estimates["ours"])
    for name, (_, target) in PEERS.items():
        agreement = equal((columns(estimates[name]) - ours) / ours[1], 1e-3, "σ")
        yield faster(name, times["ours"], times[name], target, agreement)
