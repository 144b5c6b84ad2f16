"""The grid in operation: loads follow their profile, and generators follow the load."""

from collections.abc import Mapping, Sequence
from typing import NamedTuple

import numpy as np

from twin.arrays import Complexes, Floats
from twin.errors import RunError
from twin.networks.couplings import Throttle, Transfer
from twin.networks.harmonics.balanced import BalancedHarmonics, drawn_power
from twin.networks.harmonics.sources import HarmonicSource
from twin.networks.harmonics.spectra import Spectra
from twin.networks.power.channels import Readout
from twin.networks.power.flow import Newton, PowerFlow, Runpp, newton_agrees
from twin.networks.power.grid import Grid
from twin.plants.base import Plant
from twin.plants.profiles import Curve, Demand
from twin.timeline import Timeline


class Solar(NamedTuple):
    peak_mw: Mapping[str, float]  # by bus
    sunshine: Curve


class PowerPlant(Plant):
    network = "power"

    def __init__(
        self,
        grids: Timeline[Grid],
        channels: Mapping[int, Sequence[str]],
        demand: Demand,
        transfers: Sequence[Transfer] = (),
        throttles: Sequence[Throttle] = (),
        solar: Solar | None = None,
        sources: Sequence[HarmonicSource] = (),
    ) -> None:
        """``channels`` are by harmonic order, with the fundamental's first."""
        super().__init__(demand, transfers)
        self.grids, self.by_order, self.throttles = grids, channels, throttles
        self.solar, self.sources = solar, sources
        self._switch(grids.values[0])
        self.channels = (*channels[1], *(self.spectra.channels if self.harmonics else ()))
        self.settable = {f"power/load/{load}/p": n for n, load in enumerate(self.grid.loads.ids)}

    def _solve(self, time_s: float, step_s: float | None, inputs: Mapping[str, float]) -> Floats:
        grid = self.grids.at(time_s)
        if grid is not self.grid:
            self._switch(grid)
            self._cut_off(grid.cut_off())
        if isinstance(self.flow, Runpp):
            self._warn("this grid needs pandapower's own solver, which is much slower")
        loads = self._loads(grid, time_s)
        demand = grid.demand.copy()
        np.add.at(demand, grid.loads.node, loads - grid.loads.power)
        for bus, load_mw in self._coupled(inputs).items():
            demand[grid.node_of[bus]] += load_mw / grid.base_mva
        if self.solar:
            for (bus, peak_mw), share in zip(
                self.solar.peak_mw.items(), self.solar.sunshine.at(time_s), strict=True
            ):
                demand[grid.node_of[bus]] -= share * peak_mw / grid.base_mva
        demand *= grid.live
        generation = self._dispatch(grid, demand)
        for throttle in self.throttles:
            if throttle.source in inputs:
                generation[grid.node_of[throttle.bus]] *= throttle.share(inputs[throttle.source])
        voltage = self.flow.solve(demand, generation)
        consumed = grid.consumption(demand, np.abs(voltage)) if grid.voltage_dependent else demand
        values = self.readout.values(voltage, consumed)
        if not self.harmonics:
            return values
        voltages = {1: voltage} | self.harmonics.solve(voltage, drawn_power(grid, loads, voltage))
        return np.concatenate([values, self.spectra.values(voltages)])

    def _loads(self, grid: Grid, time_s: float) -> Complexes:
        nominal = grid.loads.power
        loads = nominal * self.demand.at(time_s)
        if not self.overrides:
            return loads
        # A load that is set from outside keeps its power factor.
        change = self._overridden(loads.real * grid.base_mva) / grid.base_mva - loads.real
        return loads + change * (
            1 + 1j * nominal.imag / np.where(nominal.real == 0, np.inf, nominal.real)
        )

    def _dispatch(self, grid: Grid, demand: Complexes) -> Floats:
        """Each machine keeps its nominal share of the load, among the machines that are left."""
        nominal = self.grids.values[0]
        left, fixed = grid.dispatchable * grid.live, grid.generation - grid.dispatchable
        supply = nominal.demand.real.sum() - (nominal.dispatchable - left).sum()
        return fixed + left * (max(demand.real.sum(), 0.0) / supply if supply > 0 else 1.0)

    def _switch(self, grid: Grid) -> None:
        nominal = self.grids.values[0]
        self.grid, self.readout = grid, Readout(grid, self.by_order[1])
        self.flow: PowerFlow
        if newton_agrees(nominal):
            self.flow = Newton(grid)
        elif grid is nominal:
            self.flow = Runpp(grid)
        else:
            raise RunError("nothing can trip in a grid that needs pandapower's own solver")
        orders = list(self.by_order)[1:]
        self.harmonics = BalancedHarmonics(grid, orders, self.sources) if orders else None
        if self.harmonics:
            self.spectra = Spectra(self.harmonics, self.by_order)
