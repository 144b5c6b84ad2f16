"""A whole run with its scores and report, and the same with runpp and FilterPy inside."""

from dataclasses import replace
from statistics import median
from unittest.mock import patch

from peer_filters import FilterPy, sckf_with
from peer_flows import RecycledRunpp, WarmRunpp
from timing import equal, faster, timed
from workloads import run, warm_up

from twin.estimation.recipes import RECIPES


def measure(quick):
    duration = "3h" if quick else "24h"
    warm_up()
    runs = [timed(run, duration) for _ in range(3)]
    ours, ours_s = runs[0][1], median(time_s for time_s, _ in runs)
    recipe = replace(RECIPES["sckf"], build=lambda setup, options: sckf_with(FilterPy, setup))
    for name, flow in ("runpp", WarmRunpp), ("recycled runpp", RecycledRunpp):
        with patch("twin.plants.power.Newton", flow), patch.dict(RECIPES, sckf=recipe):
            warm_up()
            peer_s, peer = timed(run, duration)
        equal((peer.truth["value"] - ours.truth["value"]).to_numpy(), 1e-4, "in the truth")
        difference = (peer.estimates["value"] - ours.estimates["value"]) / ours.estimates["std"]
        agreement = equal(difference.to_numpy(), 1e-3, "σ")
        yield faster(f"{duration}, {name} and FilterPy", ours_s, peer_s, 15, agreement)
