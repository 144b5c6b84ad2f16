"""A scenario that has passed every check, with its networks and files read."""

from collections.abc import Iterator, Mapping, Sequence
from functools import partial
from pathlib import Path
from typing import Any

from twin.channels import Frame, network_of
from twin.clock import format_duration
from twin.errors import InputError, Problems, suggest
from twin.estimation.recipes import RECIPES, Options
from twin.networks import couplings
from twin.networks.couplings import Throttle, Transfer
from twin.plants.base import Plant
from twin.plants.profiles import Span
from twin.plants.system import settle
from twin.scenario.faults import build_fault
from twin.scenario.gas_site import GasSite
from twin.scenario.layers import read_layers
from twin.scenario.power_site import PowerSite
from twin.scenario.schema import NETWORKS, Coupling, Scenario
from twin.scenario.site import Site, Where, Wiring
from twin.scenario.validation import validate
from twin.sensing.amount import Amount
from twin.sensing.sensors import Probe, Sensors

Source = str | Path | Mapping[str, Any]

SITES: dict[str, Any] = {"power": PowerSite, "gas": GasSite}
SENSOR_NETWORKS = {"pmu": "power", "pressure": "gas", "flow": "gas"}
MAX_STEPS = 20_000_000  # of any one simulator, history included


class _Unchecked(Exception):
    """A table that others depend on is faulty, and has been reported."""


class Study:
    def __init__(self, source: Source, overrides: Mapping[str, Any] | None = None) -> None:
        """Raises an InputError with every problem that can be found."""
        self._problems = problems = Problems()
        self._layers = read_layers(source, overrides or {}, problems)
        self._sound = validate(Scenario, self._layers.data, self._layers.where, problems)
        self.name, self.scenario = Path(self._layers.name).stem, self._sound.value
        self.sites: dict[str, Site] = {}
        self.transfers: list[Transfer] = []
        self.throttles: list[Throttle] = []
        self.probes: list[Probe] = []
        self.options: dict[str, Options] = {}
        self.notes: list[str] = []
        self._read_networks()
        self._each("coupling", self._add_coupling)
        self._each("sensor", self._add_sensor)
        self.measured = [probe.channel for probe in self.probes]
        self._each("fault", self._check_fault)
        self._read_estimators()
        self._check_size()
        problems.raise_any()

    @property
    def run_span(self) -> Span:
        return Span("run", 0.0, self.scenario.duration)

    def wiring(self, network: str) -> Wiring:
        measured = [channel for channel in self.measured if network_of(channel) == network]
        return Wiring(measured, self.transfers, self.throttles)

    def periods_s(self, network: str) -> set[float]:
        """When a network is estimated: as its sensors sample, or else as the slowest others do."""
        own = {probe.period_s for probe in self.probes if network_of(probe.channel) == network}
        return own or {
            max((probe.period_s for probe in self.probes), default=self.sites[network].table.step)
        }

    def step_s(self, network: str) -> float:
        """The truth's step."""
        site = self.sites[network]
        return min(self.periods_s(network)) if site.matched else site.table.step

    def plant(self, network: str, span: Span) -> Plant:
        return self.sites[network].plant(span, self.wiring(network))

    def plants(self, span: Span) -> dict[str, Plant]:
        return {network: self.plant(network, span) for network in self.sites}

    def at_rest(self, span: Span) -> Frame:
        """What the loops between networks carry at the first step."""
        fed_back = list(dict.fromkeys(throttle.source for throttle in self.throttles))
        return settle(partial(self.plants, span), fed_back, span.start_s)

    def sensors(self, span: Span) -> Sensors:
        """The history has the sensors' noise, but none of the run's faults."""
        tables = self.scenario.fault if span.name == "run" else []
        faults = [build_fault(table, self.measured, self.scenario.seed) for table in tables]
        return Sensors(self.probes, faults, self.scenario.seed, span.name)

    def files(self) -> Iterator[Path]:
        for site in self.sites.values():
            yield from site.files

    def resolved(self) -> dict[str, Any]:
        """The scenario with its defaults filled in. It reads back as the same study."""
        return self.scenario.model_dump(mode="json", exclude_none=True, by_alias=True)

    def _read_networks(self) -> None:
        tables = self.scenario.networks()
        if not tables and not self._sound.damaged & set(NETWORKS):
            self._problems.add(f"{self._layers.name}: has no network; add [power], [gas] or [heat]")
        for name, table in tables.items():
            where = partial(self._layers.where, name)
            with self._problems.at():
                self.sites[name] = SITES[name](self.scenario, table, where, self._problems)
                self.sites[name].check_profile(where, self._problems)
                self.notes += self.sites[name].notes

    def _each(self, key: str, add: Any) -> None:
        for number, table in zip(
            self._sound.numbers.get(key, []), getattr(self.scenario, key), strict=True
        ):
            where = partial(self._layers.where, key, number)
            before = len(self._problems.found)
            try:
                with self._problems.at(where()):
                    add(table, where)
            except _Unchecked:
                self._sound.damaged.add(key)
            if len(self._problems.found) > before:
                self._sound.damaged.add(key)

    def _site(self, network: str) -> Any:
        if network in self.sites:
            return self.sites[network]
        if network in self._layers.data:
            raise _Unchecked
        raise InputError(f"needs a [{network}] network")

    def _id(self, where: Where, table: Any, key: str, resolve: Any) -> Any:
        """The network's own id for what a key names. None if it is unset or unknown."""
        with self._problems.at(where(key)):
            return resolve(getattr(table, key)) if getattr(table, key) else None
        return None

    def _add_coupling(self, table: Coupling, where: Where) -> None:
        bus = self._id(where, table, "bus", self._site("power").generator)
        gas_node = self._id(where, table, "gas_node", self._site("gas").sink)
        if not (bus and gas_node):
            return
        transfers = couplings.gas_turbine(bus, gas_node, table.mj_per_kg)
        if any(each.source == transfers[0].source for each in self.transfers):
            raise InputError(f"the generator at bus {bus} is in an earlier coupling too")
        self.transfers += transfers
        if table.full_pressure:
            self.throttles.append(
                Throttle(bus, f"gas/node/{gas_node}/pressure", table.full_pressure)
            )

    def _add_sensor(self, table: Any, where: Where) -> None:
        readings = self._site(SENSOR_NETWORKS[table.kind]).readings(table, where, self._problems)
        taken = {probe.channel for probe in self.probes}
        if twice := [channel for channel, _, _ in readings if channel in taken]:
            raise InputError(
                f"{twice[0]} is measured by an earlier sensor too; a channel has one sensor"
            )
        bias = table.bias or Amount(float(table.noise == "biased"), "sigma")
        self.probes += [
            Probe(
                channel,
                f"{table.name or table.kind}/{place}",
                table.period,
                sigma,
                table.min_sigma,
                table.noise,
                bias,
            )
            for channel, place, sigma in readings
        ]

    def _check_fault(self, table: Any, where: Where) -> None:
        self._check_window(table, where)
        if "sensor" not in self._sound.damaged:
            with self._problems.at(where("channels")):
                build_fault(table, self.measured, self.scenario.seed)

    def _check_window(self, table: Any, where: Where) -> None:
        if table.start >= self.scenario.duration and "duration" not in self._sound.damaged:
            self.notes.append(f"{where('start')}: is after the end of the run")

    def _read_estimators(self) -> None:
        scenario, where = self.scenario, self._layers.where
        for name in dict.fromkeys([*scenario.estimators, *scenario.estimator]):
            place = where("estimators") if name in scenario.estimators else where("estimator", name)
            with self._problems.at(place):
                if name not in RECIPES:
                    raise InputError(f'unknown estimator "{name}"{suggest(name, RECIPES)}')
                recipe, given = RECIPES[name], scenario.estimator.get(name, {})
                options = validate(
                    recipe.options, given, partial(where, "estimator", name), self._problems
                )
                if name in scenario.estimators:
                    self.options[name] = options.value
                    self._check_needs(name)

    def _check_needs(self, name: str) -> None:
        recipe = RECIPES[name]
        if recipe.needs and not set(recipe.needs) & set(self._layers.data):
            raise InputError(
                f"{name} needs a {' or '.join(recipe.needs)} network, as it differs from its "
                "baseline only there"
            )
        for network in set(recipe.needs) & set(self.sites):
            needed_s = recipe.least_history * min(self.periods_s(network))
            if self.scenario.history < needed_s:
                raise InputError(
                    f"{name} learns from the history; set history to {format_duration(needed_s)} "
                    "or more"
                )

    def _check_size(self) -> None:
        scenario = self.scenario
        steps_s = [site.table.step for site in self.sites.values()] + [
            probe.period_s for probe in self.probes
        ]
        span_s = scenario.duration + (scenario.history if scenario.estimators else 0)
        if steps_s and span_s / min(steps_s) > MAX_STEPS:
            self._problems.add(
                f"{self._layers.where('duration')}: with the history, steps of "
                f"{format_duration(min(steps_s))} "
                f"make {span_s / min(steps_s):,.0f} steps, above the limit of {MAX_STEPS:,}"
            )


def as_study(scenario: "Study | Source") -> Study:
    return scenario if isinstance(scenario, Study) else Study(scenario)


def with_choices(
    overrides: Mapping[str, Any] | None, seed: int | None, estimators: Sequence[str] | None
) -> dict[str, Any]:
    """Dotted keys, with the two that have an argument of their own."""
    chosen = {
        "seed": seed,
        "estimators": [estimators] if isinstance(estimators, str) else estimators,
    }
    return dict(overrides or {}) | {
        key: value for key, value in chosen.items() if value is not None
    }
