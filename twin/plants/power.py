"""The grid in operation: loads follow their profile, and generators follow the load."""

from collections.abc import Mapping, Sequence

import numpy as np

from twin.arrays import Complexes, Floats
from twin.errors import RunError
from twin.networks.couplings import Throttle, Transfer
from twin.networks.power.channels import Readout
from twin.networks.power.flow import Newton, PowerFlow, Runpp, newton_agrees
from twin.networks.power.grid import Grid
from twin.plants.base import Plant
from twin.plants.profiles import Demand
from twin.timeline import Timeline


class PowerPlant(Plant):
    network = "power"

    def __init__(
        self,
        grids: Timeline[Grid],
        channels: Sequence[str],
        demand: Demand,
        transfers: Sequence[Transfer] = (),
        throttles: Sequence[Throttle] = (),
    ) -> None:
        super().__init__(demand, transfers)
        self.grids, self.channels, self.throttles = grids, tuple(channels), throttles
        self.grid: Grid | None = None

    def _solve(self, time_s: float, step_s: float | None, inputs: Mapping[str, float]) -> Floats:
        grid = self.grids.at(time_s)
        if grid is not self.grid:
            self._switch(grid)
        demand = grid.demand.copy()
        np.add.at(demand, grid.loads.node, grid.loads.power * (self.demand.at(time_s) - 1))
        for bus, load_mw in self._coupled(inputs).items():
            demand[grid.node_of[bus]] += load_mw / grid.base_mva
        demand *= grid.live
        generation = self._dispatch(grid, demand)
        for throttle in self.throttles:
            if throttle.source in inputs:
                generation[grid.node_of[throttle.bus]] *= throttle.share(inputs[throttle.source])
        voltage = self.flow.solve(demand, generation)
        return self.readout.values(voltage, grid.consumption(demand, np.abs(voltage)))

    def _dispatch(self, grid: Grid, demand: Complexes) -> Floats:
        """Each machine keeps its nominal share of the load, among the machines that are left."""
        nominal = self.grids.values[0]
        left = grid.generation * grid.live
        supply = nominal.demand.real.sum() - (nominal.generation - left).sum()
        return left * (max(demand.real.sum(), 0.0) / supply if supply > 0 else 1.0)

    def _switch(self, grid: Grid) -> None:
        nominal = self.grids.values[0]
        self.grid, self.readout = grid, Readout(grid, self.channels)
        self.flow: PowerFlow
        if newton_agrees(nominal):
            self.flow = Newton(grid)
        elif grid is nominal:
            self.flow = Runpp(grid)
            self._warn("this grid needs pandapower's own solver, which is much slower")
        else:
            raise RunError(
                "lines and generators cannot trip in a grid that needs pandapower's own solver"
            )
        if cut_off := grid.cut_off():
            self._warn(f"buses cut off: {', '.join(cut_off)}")
