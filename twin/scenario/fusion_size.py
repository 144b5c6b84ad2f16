"""How large ``fusion``'s model is, from the sizes in a study alone."""

from collections.abc import Iterable, Mapping
from typing import NamedTuple

from twin.channels import network_of
from twin.estimation.fusion.estimator import is_too_large_for_dense
from twin.scenario.sites.base import Site

# Its states for each of a network model's, as counted on the built-in networks.
GRID_STATES, HARMONIC_STATES, PIPE_STATES = 6, 2, 3


class FusionSize(NamedTuple):
    states: int
    rows: int  # the unknowns and the readings

    @property
    def is_large(self) -> bool:
        return is_too_large_for_dense(*self)


def fusion_size(sites: Mapping[str, Site], measured: Iterable[str]) -> FusionSize:
    """Of all these networks as one. A sensor has about one lasting error for all its orders."""
    networks, states, rows = list(map(network_of, measured)), 0, 0
    for name, site in sites.items():
        readings, own = networks.count(name), GRID_STATES if name == "power" else PIPE_STATES
        states += site.states * (own + HARMONIC_STATES * (site.parts - 1)) + readings // site.parts
        rows += site.states * site.parts + readings
    return FusionSize(states, rows)
