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
from twin.networks.heat.network import MW_PER_KG_S_K, Edges, HeatNetwork
from twin.networks.heat.oddities import check_speed, oddities
from twin.networks.heat.simulation import HeatSimulation
from twin.plants import weather
from twin.plants.curves import Curve, Demand, RandomCurve
from twin.plants.draws import Span
from twin.plants.heat import HeatPlant
from twin.readers.networks import plausible
from twin.readers.networks.heat import read_heat_network
from twin.readers.networks.pandapipes.heat import read_pandapipes_heat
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

WEATHER = {"t_ground": "ground", "t_outdoor": "air"}  # and the surroundings that have each


class HeatSite(Site):
    name = "heat"
    table: Heat

    def read(self, where: Where, problems: Problems) -> None:
        table, notes = self.table, Notes()
        ground_c = table.ground_temperature
        ground_c = HeatNetwork.ground_c if ground_c is None else ground_c
        return_line = table.return_line is not False
        if not (path := built_in_or_file(table.network, HEAT_CASES)):
            network = heat_case(table.network)
            note_idle_keys(table, TABLE_KEYS, "a built-in network", notes)
            notes.check(where("ground_temperature"), ground_c, plausible.GROUND)
        elif path.suffix.lower() == ".json":
            self.files.append(path)
            network = read_pandapipes_heat(path, notes)
            note_idle_keys(table, TABLE_KEYS, "a pandapipes file", notes)
            ground_c = network.ground_c if table.ground_temperature is None else ground_c
            return_line &= network.return_line
        elif table.pipes:
            pipes = Path(table.pipes)
            self.files += [path, pipes]
            network = read_heat_network(
                path, pipes, ground_c, table_options(table), notes, return_line=return_line
            )
            # A load_scale may be what turns a table's kilowatts into megawatts.
            check_speed(replace(network, load_mw=network.load_mw * min(table.load_scale, 1)))
        else:
            raise InputError(f"{path.name}: is the table of nodes; set heat.pipes too")
        notes.check(where("load_scale"), table.load_scale, plausible.LOAD_SCALE)
        outdoors = table.surroundings == "air"
        sizes = (
            table.heating_curve,
            table.outlet_spread and return_line,
            table.ground_spread or outdoors,
        )
        if self.scenario.truth != "field":  # whose defaults are no choice of the user's
            note_idle_keys(table, ("ground_spread",) * outdoors, 'surroundings = "air"', notes)
            note_idle_keys(
                table, () if return_line else ("outlet_spread",), "no return line", notes
            )
        self.network = replace(
            network,
            ground_c=ground_c,
            outdoors=outdoors,
            return_line=return_line,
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
        if not self.network.return_line:
            raise InputError(f"the heat of source {name} is not known with return_line = false")
        return name

    def _temperatures(self, sensor: Any, where: Where, problems: Problems) -> list[Reading]:
        network, found = self.network, []
        nodes = self.several(sensor.at, network.nodes, self.node, where("at"), problems)
        having = {"t_source": network.sources, "t_outlet": network.loads * network.return_line}
        reads = sensor.reads or ("t_supply", "t_return")[: 1 + network.return_line]
        for node in nodes:
            own = [
                name for name in reads if name not in WEATHER and node in having.get(name, (node,))
            ]
            found += [(f"heat/node/{node}/{name}", node) for name in own]
            if not own and sensor.at != ["all"] and set(reads) - set(WEATHER):
                problems.add(f"{where('at')}: node {node} has no {' or '.join(reads)}")
        (around,) = network.edge_channels("t_ground")
        for name in reads:
            if name in ("t_return", "t_outlet") and not network.return_line:
                problems.add(f"{where('reads')}: there is no {name} with return_line = false")
            elif name in WEATHER and not around.endswith(name):
                problems.add(f'{where("reads")}: {name} needs surroundings = "{WEATHER[name]}"')
            elif name in WEATHER:
                found.append((around, network.sources[network.slack]))
        return [
            Reading(channel, node, sensor.sigma, 1e-3) for channel, node in dict.fromkeys(found)
        ]

    def readings(self, sensor: Any, where: Where, problems: Problems) -> list[Reading]:
        network = self.network
        if sensor.kind == "temperature":
            return self._temperatures(sensor, where, problems)
        quantity = dict.fromkeys(network.loads, "load") | dict.fromkeys(network.sources, "supply")
        if sensor.kind != "water-flow" and not network.return_line:
            quantity = dict.fromkeys((n for n in network.loads if n not in network.by_flow), "load")

        def metered(name: str) -> str:
            if name not in quantity and name in (*network.loads, *network.sources):
                raise InputError(f"the heat at node {name} is not known with return_line = false")
            if self.node(name) not in quantity:
                raise InputError(f"node {name} is a junction, where no heat is taken or given")
            return name

        nodes = self.several(sensor.at, list(quantity), metered, where("at"), problems)
        if sensor.kind == "heat" and not quantity and sensor.at == ["all"]:
            problems.add(
                f"{where()}: no heat is known with return_line = false; measure water-flow"
            )
        least_mw = 1e-3 * float(network.load_mw.mean())
        if sensor.kind == "water-flow":
            pipe = partial(self.one_of, "pipe", known=network.pipes)
            pipes = self.several(sensor.pipes, network.pipes, pipe, where("pipes"), problems)
            start = dict(zip(network.pipes, network.from_node, strict=True))
            places = {f"node/{node}": node for node in nodes}
            places |= {f"pipe/{name}": network.nodes[start[name]] for name in pipes}
            least = least_mw / (MW_PER_KG_S_K * network.least_drop_k)
            # The water that passes on to the rest of a town says nothing of one house's meter.
            sizes = zip(network.loads, network.nominal_demand * network.is_by_flow, strict=True)
            own = {f"node/{node}": 1e-3 * kg_s for node, kg_s in sizes if kg_s}
            return [
                Reading(f"heat/{at}/flow", node, sensor.sigma, own.get(at, least))
                for at, node in places.items()
            ]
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
        # A measured temperature is a channel, and may move for all that the estimators know.
        varying = tuple(
            name
            for name in Edges._fields
            if name in network.varying or measured.intersection(network.edge_channels(name))
        )
        network = replace(
            network,
            flow_nodes=tuple(metered),
            varying=varying,
            loss_w_per_m_k=network.loss_w_per_m_k * losses,
        )
        for source in hit_by("heat-source-loss", active):
            network = network.without_source(source)
        return network

    def plant(self, span: Span, wiring: Wiring) -> HeatPlant:
        simulate = UpwindSimulation if self.matched else HeatSimulation
        networks = self.timeline(self.events_in(span), lambda active: self.changed(active, wiring))
        demand = self.demand(span)
        return HeatPlant(
            networks, demand, simulate, self._varying(networks.values[0], span, demand), span.end_s
        )

    def _varying(self, network: HeatNetwork, span: Span, demand: Demand) -> list[Curve]:
        table, seed, clock_s = self.table, self.scenario.seed, self.scenario.time_of_day
        curves = {
            name: Curve(np.arange(2.0), values.T.repeat(2, axis=0))
            for name, values in network.edges()._asdict().items()
        }
        # The built-in profile's change from day to day is the weather's doing.
        profile = demand.signals[0]
        if table.profile == "daily" and isinstance(profile, RandomCurve):
            cold = profile.draws[0]
        else:
            cold = weather.weather(span, seed)
        if slope := table.heating_curve:
            curves["t_source"] = weather.supply_temperatures(network, slope, cold, clock_s)
        if spread_k := table.outlet_spread:
            curves["t_outlet"] = weather.outlet_temperatures(network, spread_k, span, seed)
        if network.outdoors:
            curves["t_ground"] = weather.outdoor_temperature(network, cold, clock_s)
        elif spread_k := table.ground_spread:
            curves["t_ground"] = weather.ground_temperature(network, spread_k, span, seed)
        return [curves[name] for name in network.varying]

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
