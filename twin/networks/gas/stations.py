"""The law of compressors and control valves that hold their outlet pressure.

    p_outlet = clip(set point, least ratio · p_inlet, most ratio · p_inlet)

A non-return valve shuts when the outlet is higher than that with no gas from the station.
"""

import copy
from collections.abc import Sequence

import numpy as np
from scipy.special import expit

from twin.arrays import Floats
from twin.networks.gas.network import GasNetwork, Link

# A shut non-return valve passes this share of the network's loads when it holds back the whole
# set pressure. Without any seepage, an idle district behind it would have no definite pressure.
SEEPAGE = 1e-3


class Stations:
    """Each one's equation is p_outlet + ``law`` = 0. Arrays are (stations,) or (stations, k)."""

    _width = 0.0

    def __init__(self, network: GasNetwork, links: Sequence[Link]) -> None:
        self._set_bar = np.array([link.outlet_bar for link in links], dtype=float)
        self._least = np.array([float(link.kind == "compressor") for link in links])
        self._most = np.array([link.most_ratio for link in links])
        self._shut = self._set_bar / (SEEPAGE * (abs(network.load_kg_s).sum() or 1.0))

    def eased(self, tightness: float) -> "Stations":
        """With non-return valves that are only so tight, from zero to one."""
        eased = copy.copy(self)
        eased._shut = tightness * self._shut
        return eased

    def rounded(self, width_kg_s: float) -> "Stations":
        """With non-return valves that shut over this range of flows, which slopes see coming."""
        rounded = copy.copy(self)
        rounded._width = width_kg_s
        return rounded

    def law(self, flow: Floats, inlet_bar: Floats) -> Floats:
        flow, inlet_bar = flow.T, inlet_bar.T
        outlet_bar = np.maximum(self._set_bar, self._least * inlet_bar)
        outlet_bar = np.minimum(outlet_bar, self._most * inlet_bar)
        backwards = np.minimum(flow, 0.0)
        if self._width:
            backwards = -self._width * np.logaddexp(0.0, -flow / self._width)
        return (self._shut * backwards - outlet_bar).T

    def slopes(self, flow: Floats, inlet_bar: Floats) -> tuple[Floats, Floats]:
        """Of ``law``, by the flow and by the inlet pressure."""
        ratio = self._least * (self._least * inlet_bar > self._set_bar)
        ratio = np.where(self._most * inlet_bar < self._set_bar, self._most, ratio)
        return self._shut * (expit(-flow / self._width) if self._width else flow < 0), -ratio
