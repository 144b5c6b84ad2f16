"""A whole run with its scores and report, and the same with runpp and FilterPy inside."""

from dataclasses import replace
from statistics import median
from unittest.mock import patch

from peer_filters import FilterPy, sckf_with
from peer_flows import RecycledRunpp
from timing import equal, faster, timed
from workloads import run, warm_up

from twin.estimation.recipes import RECIPES


def measure(quick):
    duration = "3h" if quick else "24h"
    warm_up()
    runs = [timed(run, duration) for _ in range(3)]
    recipe = replace(RECIPES["sckf"], build=lambda setup, options: sckf_with(FilterPy, setup))
    with patch("twin.plants.power.Newton", RecycledRunpp), patch.dict(RECIPES, sckf=recipe):
        warm_up()
        peer_s, peer = timed(run, duration)
    ours = runs[0][1]
    equal((peer.truth["value"] - ours.truth["value"]).to_numpy(), 1e-4, "in the truth")
    difference = (peer.estimates["value"] - ours.estimates["value"]) / ours.estimates["std"]
    agreement = equal(difference.to_numpy(), 1e-3, "σ")
    ours_s = median(time_s for time_s, _ in runs)
    yield faster(f"{duration}, recycled runpp and FilterPy", ours_s, peer_s, 15, agreement)
