"""The ``[gas]`` table."""

from collections.abc import Sequence
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np

from twin.arrays import Floats
from twin.cases.gas import GAS_CASES, gas_case
from twin.errors import InputError, Problems
from twin.estimation.models.base import NetworkModel
from twin.estimation.models.gas import GasModel
from twin.networks.gas.checks import check_cells, check_tables, with_held_pressures
from twin.networks.gas.network import SWITCHES, GasNetwork
from twin.networks.gas.oddities import oddities
from twin.networks.gas.operation import with_default_settings
from twin.plants.draws import Span
from twin.plants.gas import GasPlant
from twin.readers.networks import plausible
from twin.readers.networks.gas_tables import read_gas_tables
from twin.readers.networks.gaslib import read_gaslib
from twin.readers.networks.pandapipes.gas import read_pandapipes_gas
from twin.readers.networks.plausible import Notes
from twin.scenario.schema.piped import Gas
from twin.scenario.sites import gas_control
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


class GasSite(Site):
    name = "gas"
    table: Gas

    def read(self, where: Where, problems: Problems) -> None:
        odd = Notes()
        self.network = self._read(odd)
        check_tables(self.network)
        check_cells(self.network, self.table.cell_km)
        self.title = self.network.name
        before = len(problems.found)
        self._check_ranges(where, problems, odd)
        configured = self._configured(where, problems)
        self.network, notes = with_held_pressures(configured)
        if self.table.compressibility is not None:
            self.network = replace(self.network, is_real=self.table.compressibility)
        bounded = any(node.max_bar for node in configured.nodes)
        if bounded and self.table.defaults == "bounds" and len(problems.found) == before:
            self.network, notes = with_default_settings(self.network, *self._unset(configured))
        self.notes += notes
        if len(problems.found) == before:
            self._control(where, problems, odd)
        if len(problems.found) == before:
            for kind, note in oddities(self.network):
                odd.add(note, kind)
        self.notes += [f"gas: {note}" for note in odd.lines()]
        self.loads = self.load_places = tuple(node.id for node in self.network.loaded)

    def _control(self, where: Where, problems: Problems, notes: Notes) -> None:
        table = self.table
        if (
            table.outlet_control
            or table.outlet_pressure
            or any(k.outlet_bar for k in self.network.links)
        ):
            self.network = gas_control.with_set_points(
                self.network, table, self.link, where, problems, notes
            )
        elif table.max_ratio:
            notes.add("the key max_ratio is not used, as no station holds its outlet pressure")
        if self.network.is_real:
            self.network = gas_control.with_usual_pressures(self.network, notes)
        if table.pressure_spread:
            self.network = gas_control.with_wandering_sources(self.network, notes)

    def _check_ranges(self, where: Where, problems: Problems, notes: Notes) -> None:
        for key, expected in (
            ("load_scale", plausible.LOAD_SCALE),
            ("sound_speed", plausible.SOUND_SPEED),
            ("friction", plausible.FRICTION),
            ("cell_km", plausible.CELL),
            ("pressure", plausible.PRESSURE),
            ("load", plausible.GAS_FLOW),
            ("ratio", plausible.RATIO),
        ):
            setting = getattr(self.table, key)
            for name, value in setting.items() if isinstance(setting, dict) else [("", setting)]:
                if value is not None:
                    with problems.at():
                        notes.check(where(key, name) if name else where(key), value, expected)

    def _unset(self, configured: GasNetwork) -> tuple[set[str], set[str]]:
        """The links and the held sources whose settings the scenario leaves open."""
        table = self.table
        links = {link.id for link in configured.links if link.kind in SWITCHES}
        return (
            links - set(map(self.link, (*table.ratio, *table.closed, *table.open))),
            {node.id for node in self.network.held} - {node.id for node in configured.held},
        )

    def _read(self, notes: Notes) -> GasNetwork:
        table = self.table
        path = built_in_or_file(table.network, GAS_CASES)
        if path is None:
            note_idle_keys(table, ("nomination", *TABLE_KEYS), "a built-in network", notes)
            return gas_case(table.network)
        if path.suffix.lower() in (".net", ".xml"):
            self.files += [
                path,
                Path(table.nomination) if table.nomination else path.with_suffix(".scn"),
            ]
            note_idle_keys(table, ("pipes", "decimal", "sheet"), "a GasLib file", notes)
            return read_gaslib(
                path, self.files[-1], table.encoding, notes, real=bool(table.compressibility)
            )
        if path.suffix.lower() == ".json":
            self.files.append(path)
            note_idle_keys(table, ("nomination", *TABLE_KEYS), "a pandapipes file", notes)
            return read_pandapipes_gas(path, notes, table.open)
        if not table.pipes:
            raise InputError(
                f"{path.name}: is no GasLib .net file or pandapipes .json file; for a table of "
                "nodes, set gas.pipes too"
            )
        self.files += [path, Path(table.pipes)]
        note_idle_keys(table, ("nomination",), "plain tables", notes)
        return read_gas_tables(path, Path(table.pipes), table_options(table), notes)

    def _configured(self, where: Where, problems: Problems) -> GasNetwork:
        table, network = self.table, self.network
        nodes = {node.id: node for node in network.nodes}
        links = {link.id: link for link in network.links}
        for name, pressure_bar in table.pressure.items():
            with problems.at(where("pressure", name)):
                node = nodes[self.node(name)]
                if node.kind != "source":
                    raise InputError(
                        f"node {name} is a {node.kind}, and only a source holds a pressure"
                    )
                nodes[node.id] = replace(node, pressure_bar=pressure_bar)
        for name, load_kg_s in table.load.items():
            with problems.at(where("load", name)):
                node = nodes[self.node(name)]
                if node.kind == "junction" or (node.kind == "source" and load_kg_s > 0):
                    raise InputError(f"node {name} is a {node.kind}, which takes no gas")
                if node.pressure_bar:
                    self.notes.append(f"gas: {name} holds a pressure, so its load is not used")
                nodes[node.id] = replace(node, load_kg_s=load_kg_s)
        for name, ratio in table.ratio.items():
            with problems.at(where("ratio", name)):
                link = links[self.link(name)]
                if link.kind not in ("compressor", "control_valve") or (
                    ratio != 1 and (ratio > 1) != (link.kind == "compressor")
                ):
                    raise InputError(
                        f"{name} is a {link.kind.replace('_', ' ')}; a compressor takes a ratio "
                        "above one, and a control valve one below"
                    )
                links[link.id] = replace(link, ratio=ratio, outlet_bar=None)
        for name in table.closed:
            with problems.at(where("closed")):
                link = links[self.link(name)]
                links[link.id] = replace(link, open=False, outlet_bar=None, flow_kg_s=0.0)
        for name in table.open:
            with problems.at(where("open")):
                link = links[self.link(name)]
                if not link.open or link.ratio != 1:
                    raise InputError(f"{name} is also closed or has a ratio; keep one setting")
                links[link.id] = replace(link, outlet_bar=None)
        return replace(
            network,
            nodes=tuple(
                replace(node, load_kg_s=node.load_kg_s * table.load_scale)
                for node in nodes.values()
            ),
            links=tuple(links.values()),
            pipes=tuple(
                replace(pipe, friction=table.friction, law=None) if table.friction else pipe
                for pipe in network.pipes
            ),
            sound_speed=table.sound_speed or network.sound_speed,
        )

    def _known(self, kind: str, name: str, elements: Any) -> str:
        ids = dict.fromkeys(each.id for each in elements)
        alias = self.network.aliases.get(name)
        return alias if name not in ids and alias in ids and alias else self.one_of(kind, name, ids)

    def node(self, name: str) -> str:
        return self._known("node", name, self.network.nodes)

    def link(self, name: str) -> str:
        return self._known("link", name, self.network.links)

    def load_name(self, column: str) -> str:
        return self.network.aliases.get(column, column)

    @property
    def load_sizes(self) -> Floats:
        return self.network.load_kg_s

    def sink(self, name: str) -> str:
        if (node := self.node(name)) not in self.loads:
            raise InputError(f"node {name} is not a sink")
        return node

    def readings(self, sensor: Any, where: Where, problems: Problems) -> list[Reading]:
        network = self.network
        if sensor.kind == "pressure":
            nodes = self.several(
                sensor.at, [node.id for node in network.nodes], self.node, where("at"), problems
            )
            return [
                Reading(f"gas/node/{node}/pressure", node, sensor.sigma, 1e-3) for node in nodes
            ]
        quantity = {node.id: "load" for node in network.loaded} | {
            node.id: "supply" for node in network.held
        }

        def metered(name: str) -> str:
            if (node := self.node(name)) not in quantity:
                raise InputError(f"node {name} is a junction, where no gas is taken or supplied")
            return node

        nodes = self.several(sensor.at, list(quantity), metered, where("at"), problems)
        by_id = {pipe.id: pipe for pipe in network.pipes}
        pipes = self.several(
            sensor.pipes,
            list(by_id),
            lambda name: self._known("pipe", name, network.pipes),
            where("pipes"),
            problems,
        )
        least = 1e-3 * float(abs(network.load_kg_s).sum()) / max(len(self.loads), 1) or 1e-3
        found = [
            Reading(f"gas/node/{node}/{quantity[node]}", node, sensor.sigma, least)
            for node in nodes
        ]
        for pipe in map(by_id.__getitem__, pipes):
            found += [
                Reading(f"gas/pipe/{pipe.id}/flow_{side}", node, sensor.sigma, least)
                for side, node in (("in", pipe.start), ("out", pipe.end))
            ]
        return found

    def elements(self, event: str) -> list[str]:
        network = self.network
        if event == "compressor-trip":
            return [
                f"gas/compressor/{link.id}" for link in network.links if link.kind == "compressor"
            ]
        nodes = {
            "load-step": self.loads,
            "gas-leak": [node.id for node in network.nodes if not node.pressure_bar],
        }
        return [f"gas/node/{node}" for node in nodes.get(event, ())]

    def changed(self, active: Sequence[EventAt]) -> GasNetwork:
        network, tripped = self.network, hit_by("compressor-trip", active)

        def leak_kg_s(node: str) -> float:
            return sum(
                table.size for table, at in active if table.kind == "gas-leak" and node in at
            )

        return replace(
            network,
            nodes=tuple(replace(node, leak_kg_s=leak_kg_s(node.id)) for node in network.nodes),
            links=tuple(
                replace(link, ratio=1.0, outlet_bar=None) if link.id in tripped else link
                for link in network.links
            ),
        )

    def plant(self, span: Span, wiring: Wiring) -> GasPlant:
        cell_m = np.inf if self.matched else self.table.cell_km * 1e3
        spread, source_bar = self.table.pressure_spread, None
        if spread and self.network.wandering:
            source_bar = gas_control.source_pressures(
                self.network, spread, span, self.scenario.seed
            )
        return GasPlant(
            self.timeline(self.events_in(span), self.changed),
            cell_m,
            self.demand(span),
            wiring.transfers,
            source_bar,
        )

    @property
    def file_error_std(self) -> float:
        return self.scenario.estimation.friction_error

    def file_errors(self) -> Floats:
        """The logarithm of each pipe's friction in the estimators' file over the true one, in σ."""
        pipes = [pipe.id for pipe in self.network.pipes] if self.file_error_std else []
        return np.log(self.parameter_errors(1.0, pipes))

    def models(self, wiring: Wiring, *, exact: bool = False) -> Models:
        pipes = self.network.pipes
        factors = self.parameter_errors(
            0.0 if exact else self.file_error_std, [pipe.id for pipe in pipes]
        )
        pipes = tuple(
            replace(pipe, friction=pipe.friction * factor)
            for pipe, factor in zip(pipes, factors, strict=True)
        )

        def model(active: Sequence[EventAt]) -> NetworkModel:
            built = GasModel(replace(self.changed(active), pipes=pipes))
            built.announce(self.load_factors(active))
            return built

        return {self.name: self.timeline(self.known(exact), model)}

    @property
    def states(self) -> int:
        return len(self.network.nodes) + 2 * len(self.network.pipes)

    def drawing(self) -> dict[str, Any]:
        network = self.network
        edges = [
            [each.start, each.end, getattr(each, "kind", "pipe"), each.id]
            for each in network.connections
        ]
        return {"nodes": {node.id: node.position for node in network.nodes}, "edges": edges}
