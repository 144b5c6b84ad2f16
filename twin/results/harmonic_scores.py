"""Scores of harmonic runs: magnitude MAPE, angle error, THD error and the ranking of sources."""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np

from twin.arrays import Bools
from twin.channels import matching
from twin.networks.power.circuit import bus_of
from twin.results.channel_scores import Means, number

NEGLIGIBLE = 0.01  # of the largest voltage at an order; relative errors mean nothing below it


def harmonic_scores(
    means: Means, channels: Sequence[str], measured: Bools, scenario: Mapping[str, Any]
) -> dict[str, Any] | None:
    harmonics = scenario.get("power", {}).get("harmonics")
    if not harmonics or not channels:
        return None
    buses = np.array([bus_of(channel.split("/")[2]) for channel in channels])
    sources = [source["bus"].lower() for source in harmonics["sources"]]
    monitored = np.isin(
        buses, buses[matching(["power/bus/*@h*"], np.where(measured, channels, "").tolist())]
    )
    subsets = {
        "sources": np.isin(buses, sources),
        "monitored": monitored,
        "unmonitored": ~monitored,
    }
    orders = {}
    for order in harmonics["orders"]:
        sizes, angles = (
            matching([f"power/bus/*/{part}@h{order}"], channels) for part in ("v_mag", "v_angle")
        )
        level = np.nan_to_num(means.each("truth")[sizes])
        visible = level > NEGLIGIBLE * level.max(initial=0.0)

        def scores(
            keep: Bools, sizes: Any = sizes, angles: Any = angles
        ) -> dict[str, float | None]:
            return {
                "mape": number(100 * means.pooled("relative", sizes[keep])),
                "angle_error": number(means.pooled("absolute", angles[keep])),
                "prediction_mape": number(100 * means.pooled("prediction relative", sizes[keep])),
                "prediction_angle_error": number(means.pooled("prediction absolute", angles[keep])),
            }

        orders[str(order)] = scores(visible) | {
            name: scores(visible & subset[sizes]) for name, subset in subsets.items()
        }
    emissions = matching(["power/bus/*/emission"], channels)
    current = np.nan_to_num(means.each("value")[emissions])
    return {
        "orders": orders,
        "thd_error": number(means.pooled("absolute", matching(["power/bus/*/thd"], channels))),
        "ranking": [
            {"bus": str(buses[emissions[n]]), "current": float(current[n])}
            for n in np.argsort(-current, kind="stable")
        ],
    }
