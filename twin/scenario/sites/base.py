"""One network of a scenario, resolved: its tables, its demand, and the ids that it knows."""

from abc import ABC, abstractmethod
from collections.abc import Callable, Collection, Sequence
from pathlib import Path
from typing import Any, NamedTuple, TypeVar

import numpy as np

from twin import streams
from twin.arrays import Floats
from twin.errors import InputError, Problems, suggest
from twin.estimation.models.base import NetworkModel
from twin.networks.couplings import Throttle, Transfer
from twin.plants import profiles
from twin.plants.base import Plant
from twin.plants.curves import Demand, Known, Product, Signal
from twin.plants.draws import Span
from twin.plants.loads import load_step
from twin.scenario.schema.networks import Network, ProfileFile
from twin.scenario.schema.top import Scenario
from twin.scenario.sites.demand import own_deviations, unruly
from twin.scenario.sites.profile_file import FileProfile
from twin.sensing.amount import Amount
from twin.timeline import Timeline

Where = Callable[..., str]  # names a place in the scenario file, from keys below the current one
EventAt = tuple[Any, list[str]]  # an event's table, and the ids of the elements that it hits
Models = dict[str, Timeline[NetworkModel]]  # by part: the network, or one harmonic order of it
Value = TypeVar("Value")


class Reading(NamedTuple):
    channel: str
    place: str  # the bus or node of the device that reads it
    sigma: Amount
    min_sigma: float


class Wiring(NamedTuple):
    """What the rest of the scenario asks of a network."""

    measured: Sequence[str]
    transfers: Sequence[Transfer]
    throttles: Sequence[Throttle]
    held_out: Collection[str] = ()  # of those measured: models give them, and get no reading


class Site(ABC):
    name: str
    title: str  # the network's own name
    loads: tuple[str, ...]
    load_places: tuple[str, ...]  # the bus or node of each load

    def __init__(
        self, scenario: Scenario, table: Network, where: Where, problems: Problems
    ) -> None:
        self.scenario, self.table = scenario, table
        self.matched = scenario.truth == "matched"
        self.files: list[Path] = []
        self.notes: list[str] = []
        self.events: list[EventAt] = []
        self.recorded: FileProfile | None = None
        if isinstance(table.profile, ProfileFile):
            with problems.at(where("profile")):
                self.recorded = FileProfile.read(table.profile, scenario.history, scenario.duration)
                self.files += self.recorded.files
                self.notes += [f"{self.name}: {note}" for note in self.recorded.notes]
        try:
            self.read(where, problems)
        except InputError as error:
            raise error.at(where("network")) from None

    @abstractmethod
    def read(self, where: Where, problems: Problems) -> None:
        """Load the network. Raises where there is none to go on with, and notes lesser problems."""

    @abstractmethod
    def readings(self, sensor: Any, where: Where, problems: Problems) -> list[Reading]: ...

    @abstractmethod
    def elements(self, event: str) -> list[str]:
        """What an event of this kind can happen to, as ``network/element/id``."""

    @abstractmethod
    def plant(self, span: Span, wiring: Wiring) -> Plant: ...

    @abstractmethod
    def models(self, wiring: Wiring, *, exact: bool = False) -> Models:
        """As the estimators know the network: with wrong parameters, and known events only."""

    @property
    @abstractmethod
    def states(self) -> int:
        """About how many its model has, without building that."""

    @property
    def parts(self) -> int:
        """How many models it has: one, and one more for each harmonic order."""
        return 1

    @abstractmethod
    def drawing(self) -> dict[str, Any]:
        """``nodes``: each id's x and y, or None. ``edges``: each one's nodes, kind and any id."""

    def check_event(self, table: Any, ids: Sequence[str]) -> None:  # noqa: B027
        """Raises if the event cannot happen to these elements as it is written."""

    def check_profile(self, where: Where, problems: Problems) -> None:
        if self.recorded:
            with problems.at(where("profile", "column")):
                self.recorded.curve(self.loads, self.load_name)

    @property
    def load_sizes(self) -> Floats:
        """In any one unit, to tell small loads from large ones, and consumers from sources."""
        return np.ones(len(self.loads))

    def load_name(self, column: str) -> str:
        """The load that a profile's column is for."""
        return column

    def demand(self, span: Span, scale: float = 1.0) -> Demand:
        seed, table, clock_s = self.scenario.seed, self.table, self.scenario.time_of_day
        names = [f"{self.name}/load/{load}" for load in self.loads]
        curves: list[Signal] = []
        if self.recorded:
            curves.append(self.recorded.curve(self.loads, self.load_name))
        elif table.profile == "daily":
            curves.append(profiles.daily(self.name, span, seed, clock_s, noisy=not self.matched))
        elif table.profile == "monte-carlo":
            curves.append(profiles.monte_carlo(self.name, names, span, seed, clock_s))
        if not self.matched:
            curves += own_deviations(table, self.name, names, span, seed)
        curves = unruly(curves, table, self.name, names, self.load_sizes, span, seed)
        steps = [
            load_step(
                np.isin(self.load_places, places),
                event.size.value / 100,
                event.span,
                known=event.known,
            )
            for event, places in self.events_in(span)
            if event.kind == "load-step"
        ]
        # Grouped as the released scenarios' numbers were, which rounding would otherwise change.
        scaled = Product([*steps, Known(Timeline((np.array([scale]),)))], len(names))
        return Demand((*curves, scaled), len(names))

    def load_factors(self, active: Sequence[EventAt]) -> Floats:
        factors = np.ones(len(self.loads))
        for table, places in active:
            if table.kind == "load-step":
                factors[np.isin(self.load_places, places)] *= 1 + table.size.value / 100
        return factors

    def events_in(self, span: Span) -> list[EventAt]:
        return self.events if span.is_run else []

    def known(self, exact: bool = False) -> list[EventAt]:
        return [each for each in self.events if exact or each[0].known]

    @staticmethod
    def timeline(
        events: Sequence[EventAt], build: Callable[[list[EventAt]], Value]
    ) -> Timeline[Value]:
        """What ``build`` makes of the events in force, before the first and after each change."""
        times_s = sorted(
            {time_s for table, _ in events for time_s in table.span if time_s < np.inf}
        )
        active = [
            [each for each in events if each[0].span[0] <= time_s < each[0].span[1]]
            for time_s in times_s
        ]
        return Timeline(tuple(map(build, [[], *active])), tuple(times_s))

    def parameter_errors(self, spread: float, names: Sequence[str]) -> Floats:
        """A random factor on a parameter of each named element."""
        draws = streams.Draws(self.scenario.seed, f"parameter/{self.name}", names)
        return np.exp(spread * draws.normal(0.0))

    def one_of(self, kind: str, name: str, known: Collection[str]) -> str:
        if name in known:
            return name
        plural = kind + ("es" if kind.endswith(("s", "ch")) else "s")
        numbers = sorted(int(each) for each in known if each.isdecimal())
        if len(numbers) == len(known) > 2 and numbers[-1] - numbers[0] + 1 == len(numbers):
            hint = f" ({plural} {numbers[0]} to {numbers[-1]})"
        else:
            hint = suggest(name, known) if known else f", which has no {plural}"
        raise InputError(f"{kind} {name} is not in {self.title}{hint}")

    def several(
        self,
        names: Sequence[str],
        every: Sequence[str],
        resolve: Callable[[str], str],
        place: str,
        problems: Problems,
    ) -> list[str]:
        """A list of ids, or all of them."""
        if list(names) == ["all"]:
            return list(every)
        found = []
        for name in names:
            with problems.at(place):
                found.append(resolve(name))
        return list(dict.fromkeys(found))


def hit_by(kind: str, active: Sequence[EventAt]) -> list[str]:
    return list(dict.fromkeys(name for table, ids in active if table.kind == kind for name in ids))


def built_in_or_file(name: str, cases: Collection[str]) -> Path | None:
    if "." in name:
        return Path(name)
    if name not in cases:
        raise InputError(f'"{name}" is neither a file nor a built-in network{suggest(name, cases)}')
    return None
