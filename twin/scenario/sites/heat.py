"""The ``[heat]`` table."""

from collections.abc import Sequence
from dataclasses import replace
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np

from twin.arrays import Floats
from twin.cases.heat import HEAT_CASES, heat_case
from twin.errors import InputError, Problems
from twin.estimation.models.base import NetworkModel
from twin.estimation.models.heat import HeatModel, UpwindSimulation
from twin.networks.heat.hydraulics import MW_PER_KG_S_K
from twin.networks.heat.network import Edges, HeatNetwork
from twin.networks.heat.oddities import check_speed, oddities
from twin.networks.heat.simulation import HeatSimulation
from twin.plants import weather
from twin.plants.curves import Curve, Demand, RandomCurve
from twin.plants.draws import Span
from twin.plants.heat import HeatPlant
from twin.readers.networks import plausible
from twin.readers.networks.heat import read_heat_network
from twin.readers.networks.plausible import Notes
from twin.scenario.schema.piped import Heat
from twin.scenario.sites.base import (
    EventAt,
    Models,
    Reading,
    Site,
    Where,
    Wiring,
    built_in_or_file,
    hit_by,
)
from twin.scenario.sites.piped import TABLE_KEYS, note_idle_keys, table_options


class HeatSite(Site):
    name = "heat"
    table: Heat

    def read(self, where: Where, problems: Problems) -> None:
        table, notes = self.table, Notes()
        ground_c = table.ground_temperature
        ground_c = HeatNetwork.ground_c if ground_c is None else ground_c
        if not (path := built_in_or_file(table.network, HEAT_CASES)):
            network = heat_case(table.network)
            note_idle_keys(table, TABLE_KEYS, "a built-in network", notes)
            notes.check(where("ground_temperature"), ground_c, plausible.GROUND)
        elif table.pipes:
            pipes = Path(table.pipes)
            self.files += [path, pipes]
            network = read_heat_network(path, pipes, ground_c, table_options(table), notes)
            # A load_scale may be what turns a table's kilowatts into megawatts.
            check_speed(replace(network, load_mw=network.load_mw * min(table.load_scale, 1)))
        else:
            raise InputError(f"{path.name}: is the table of nodes; set heat.pipes too")
        notes.check(where("load_scale"), table.load_scale, plausible.LOAD_SCALE)
        sizes = (table.heating_curve, table.outlet_spread, table.ground_spread)
        self.network = replace(
            network,
            ground_c=ground_c,
            load_mw=network.load_mw * table.load_scale,
            varying=tuple(name for name, size in zip(Edges._fields, sizes, strict=True) if size),
        )
        self.notes += [f"heat: {note}" for note in (*notes.lines(), *oddities(self.network))]
        self.title, self.loads, self.load_places = network.name, network.loads, network.loads

    @property
    def load_sizes(self) -> Floats:
        return self.network.load_mw

    def node(self, name: str) -> str:
        return self.one_of("node", name, self.network.nodes)

    def source(self, name: str) -> str:
        if self.node(name) not in self.network.sources:
            raise InputError(
                f"node {name} is no source; those are {', '.join(self.network.sources)}"
            )
        return name

    def readings(self, sensor: Any, where: Where, problems: Problems) -> list[Reading]:
        network = self.network
        if sensor.kind == "temperature":
            nodes = self.several(sensor.at, network.nodes, self.node, where("at"), problems)
            return [
                Reading(f"heat/node/{node}/t_{side}", node, sensor.sigma, 1e-3)
                for node in nodes
                for side in ("supply", "return")
            ]
        quantity = dict.fromkeys(network.loads, "load") | dict.fromkeys(network.sources, "supply")

        def metered(name: str) -> str:
            if self.node(name) not in quantity:
                raise InputError(f"node {name} is a junction, where no heat is taken or given")
            return name

        nodes = self.several(sensor.at, list(quantity), metered, where("at"), problems)
        least_mw = 1e-3 * float(network.load_mw.mean())
        if sensor.kind == "water-flow":
            pipe = partial(self.one_of, "pipe", known=network.pipes)
            pipes = self.several(sensor.pipes, network.pipes, pipe, where("pipes"), problems)
            start = dict(zip(network.pipes, network.from_node, strict=True))
            places = {f"node/{node}": node for node in nodes}
            places |= {f"pipe/{name}": network.nodes[start[name]] for name in pipes}
            least = least_mw / (MW_PER_KG_S_K * network.least_drop_k)
            return [Reading(f"heat/{at}/flow", n, sensor.sigma, least) for at, n in places.items()]
        return [
            Reading(f"heat/node/{node}/{quantity[node]}", node, sensor.sigma, least_mw)
            for node in nodes
        ]

    def elements(self, event: str) -> list[str]:
        nodes = {"load-step": self.loads, "heat-source-loss": self.network.sources}
        return [f"heat/node/{node}" for node in nodes.get(event, ())]

    def changed(
        self, active: Sequence[EventAt], wiring: Wiring, losses: Floats | float = 1.0
    ) -> HeatNetwork:
        network, measured = self.network, set(wiring.measured)
        metered = [node for node in network.nodes if f"heat/node/{node}/flow" in measured]
        network = replace(
            network, flow_nodes=tuple(metered), loss_w_per_m_k=network.loss_w_per_m_k * losses
        )
        for source in hit_by("heat-source-loss", active):
            network = network.without_source(source)
        return network

    def plant(self, span: Span, wiring: Wiring) -> HeatPlant:
        simulate = UpwindSimulation if self.matched else HeatSimulation
        networks = self.timeline(self.events_in(span), lambda active: self.changed(active, wiring))
        demand = self.demand(span)
        return HeatPlant(networks, demand, simulate, self._varying(span, demand), span.end_s)

    def _varying(self, span: Span, demand: Demand) -> list[Curve]:
        network, table, seed = self.network, self.table, self.scenario.seed
        curves: list[Curve] = []
        if table.heating_curve:
            # The built-in profile's change from day to day is the weather's doing.
            profile = demand.signals[0]
            if table.profile == "daily" and isinstance(profile, RandomCurve):
                cold = profile.draws[0]
            else:
                cold = weather.weather(span, seed)
            clock_s = self.scenario.time_of_day
            curves.append(weather.supply_temperatures(network, table.heating_curve, cold, clock_s))
        if table.outlet_spread:
            curves.append(weather.outlet_temperatures(network, table.outlet_spread, span, seed))
        if table.ground_spread:
            curves.append(weather.ground_temperature(network, table.ground_spread, span, seed))
        return curves

    @property
    def file_error_std(self) -> float:
        return self.scenario.estimation.heat_loss_error

    def file_errors(self) -> Floats:
        """The logarithm of each pipe's loss in the estimators' file over the true one, in σ."""
        pipes = self.network.pipes if self.file_error_std else []
        return np.log(self.parameter_errors(1.0, pipes))

    def models(self, wiring: Wiring, *, exact: bool = False) -> Models:
        factor = self.parameter_errors(0.0 if exact else self.file_error_std, self.network.pipes)

        def model(active: Sequence[EventAt]) -> NetworkModel:
            built = HeatModel(self.changed(active, wiring, factor), by_losses=exact)
            built.announce(self.load_factors(active))
            return built

        return {self.name: self.timeline(self.known(exact), model)}

    @property
    def states(self) -> int:
        network = self.network
        drivers = len(self.loads) + len(network.varying_channels)
        return 2 * len(network.nodes) + 3 * len(network.pipes) + drivers

    def drawing(self) -> dict[str, Any]:
        network = self.network
        places = (
            [None] * len(network.nodes)
            if network.x is None or network.y is None
            else zip(network.x.tolist(), network.y.tolist(), strict=True)
        )
        edges = [
            [network.nodes[a], network.nodes[b], "pipe", pipe]
            for a, b, pipe in zip(network.from_node, network.to_node, network.pipes, strict=True)
        ]
        return {"nodes": dict(zip(network.nodes, places, strict=True)), "edges": edges}
