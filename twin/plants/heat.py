"""The heat network in operation."""

from collections.abc import Callable, Mapping, Sequence
from typing import Protocol

import numpy as np

from twin.arrays import Floats
from twin.clock import ticks
from twin.networks.heat.network import HeatNetwork
from twin.plants.base import Plant
from twin.plants.curves import Curve, Demand, stacked
from twin.plants.draws import Slopes
from twin.plants.unserved import Unserved
from twin.timeline import Timeline


class Simulation(Protocol):
    def switch(self, network: HeatNetwork) -> None: ...

    def step(self, step_s: float, load_mw: Floats, *, varying_c: Floats) -> None: ...

    def values(self) -> Floats: ...


class HeatPlant(Plant):
    network = "heat"

    def __init__(
        self,
        networks: Timeline[HeatNetwork],
        demand: Demand,
        simulate: Callable[[HeatNetwork, Floats, Floats], Simulation],
        varying: Sequence[Curve],
        end_s: float,
    ) -> None:
        """``varying`` has a curve for each of the network's. Unserved heat is told by ``end_s``."""
        super().__init__(demand, ())
        self.varying, self.end_s = varying, end_s
        self.unserved = Unserved(networks.values[0].loads)
        self.networks, self.simulate = networks, simulate
        self.current = networks.values[0]
        self.channels = self.current.channels
        self.settable = {name: n for n, name in enumerate(self.current.demand_channels)}
        self.served = [row for row, name in enumerate(self.channels) if name in self.settable]
        self.served.sort(key=lambda row: self.settable[self.channels[row]])

    def driver_slopes(self, time_s: float) -> Slopes:
        """Of the estimators' model's drivers."""
        nominal = self.current.nominal_demand * (self.demand.at(time_s) > 0)
        loads = [(draw, nominal[:, None] * slope) for draw, slope in self.demand.slopes(time_s)]
        edges = [(curve.values.shape[1], curve.slopes(time_s)) for curve in self.varying]
        return stacked([(len(nominal), loads), *edges])

    def _solve(self, time_s: float, step_s: float | None, inputs: Mapping[str, float]) -> Floats:
        network = self.networks.at(time_s)
        demand = self._overridden((network.nominal_demand * self.demand.at(time_s)).clip(0))
        load_mw = demand * network.mw_per_demand
        varying_c = np.concatenate([np.empty(0), *(curve.at(time_s) for curve in self.varying)])
        if step_s is None:
            self.simulation = self.simulate(network, load_mw, varying_c)
        else:
            if network is not self.current:
                self.simulation.switch(network)
            self.simulation.step(step_s, load_mw, varying_c=varying_c)
        self.current, values = network, self.simulation.values()
        served_mw = np.where(network.is_by_flow, load_mw, values[self.served])
        if served_mw.sum() < 0.95 * load_mw.sum():
            self._warn("the water is too cold to meet the demand")
        if step_s:
            self.unserved.add(time_s, step_s, load_mw, served_mw)
            is_last = ticks(time_s) < ticks(self.end_s) <= ticks(time_s + step_s)
            if is_last and (summary := self.unserved.summary()):
                self._warn(summary)
        return values
