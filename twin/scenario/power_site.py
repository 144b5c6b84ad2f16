"""The ``[power]`` table."""

from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import numpy as np

from twin.cases.power import POWER_CASES, power_case
from twin.errors import InputError, Problems
from twin.estimation.models.base import NetworkModel
from twin.estimation.models.power import PowerModel
from twin.networks.power.channels import voltage_channels
from twin.networks.power.convert import grid_drawing, grid_from_pandapower
from twin.plants.power import PowerPlant
from twin.plants.profiles import Span
from twin.readers.power import read_power_network
from twin.scenario.schema import Power, Scenario
from twin.scenario.site import Reading, Site, Where, Wiring, built_in_or_file
from twin.timeline import Timeline


class PowerSite(Site):
    name = "power"
    table: Power

    def __init__(self, scenario: Scenario, table: Power, where: Where, problems: Problems) -> None:
        super().__init__(scenario, table)
        self.read_profile(where, problems)
        try:
            if path := built_in_or_file(table.network, POWER_CASES):
                self.grid = grid_from_pandapower(read_power_network(path), path.name)
                self.files.append(path)
            else:
                self.grid = power_case(table.network)
        except InputError as error:
            raise error.at(where("network")) from None
        self.title, self.loads = self.grid.name, self.grid.loads.ids
        if self.grid.dead_buses:
            self.notes.append(
                f"power: buses without supply are left out: {', '.join(self.grid.dead_buses)}"
            )

    def bus(self, name: str) -> str:
        if name in self.grid.dead_buses:
            raise InputError(f"bus {name} of {self.title} has no supply")
        return self.one_of("bus", name, self.grid.node_of)

    def generator(self, name: str) -> str:
        grid = self.grid
        if grid.node_of[self.bus(name)] not in (*grid.generators.node, *grid.slack):
            buses = [
                bus
                for bus, node in grid.node_of.items()
                if node in (*grid.generators.node, *grid.slack)
            ]
            raise InputError(f"bus {name} has no generator; those are at {', '.join(buses)}")
        return name

    def readings(self, sensor: Any, where: Where, problems: Problems) -> list[Reading]:
        grid = self.grid
        buses = self.several(sensor.at, list(grid.node_of), self.bus, where("at"), problems)
        near = [end for bus in buses for end in grid.ends_at(bus)]
        ends = self.several(
            sensor.branches,
            near,
            lambda end: self.one_of("branch", end, grid.end_of),
            where("branches"),
            problems,
        )
        at_bus, on_flow = ("v_re", "v_im"), ("i_re", "i_im")
        flow_sigma = sensor.current_sigma or sensor.sigma
        found = [(f"power/bus/{bus}/{part}", bus, sensor.sigma) for bus in buses for part in at_bus]
        if sensor.injection:
            found += [
                (f"power/bus/{bus}/{part}", bus, flow_sigma) for bus in buses for part in on_flow
            ]
        return found + [
            (f"power/branch/{end}/{part}", end.partition("-")[0], flow_sigma)
            for end in ends
            for part in on_flow
        ]

    def channels(self, wiring: Wiring) -> tuple[str, ...]:
        sources = [each.source for each in wiring.transfers if each.source_network == self.name]
        fed = [f"power/bus/{each.at}/p" for each in wiring.transfers if each.network == self.name]
        return tuple(
            dict.fromkeys([*voltage_channels(self.grid), *wiring.measured, *sources, *fed])
        )

    def plant(self, span: Span, wiring: Wiring) -> PowerPlant:
        demand = self.demand(span)
        scale = Timeline((np.full(1, self.table.load_scale),))
        demand = replace(demand, curves=(*demand.curves, scale))
        return PowerPlant(
            Timeline((self.grid,)),
            self.channels(wiring),
            demand,
            wiring.transfers,
            wiring.throttles,
        )

    def models(self, wiring: Wiring) -> Timeline[NetworkModel]:
        channels: Sequence[str] = self.channels(wiring)
        return Timeline((PowerModel(self.grid, channels),))

    def drawing(self) -> dict[str, Any]:
        return grid_drawing(self.grid)
