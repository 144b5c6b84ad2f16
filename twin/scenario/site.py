"""One network of a scenario, resolved: its tables, its demand, and the ids that it knows."""

from abc import ABC, abstractmethod
from collections.abc import Callable, Collection, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from twin.errors import InputError, Problems, suggest
from twin.estimation.models.base import NetworkModel
from twin.networks.couplings import Throttle, Transfer
from twin.plants import profiles
from twin.plants.base import Plant
from twin.plants.profiles import Curve, Demand, Noise, Span
from twin.scenario.profile_file import FileProfile
from twin.scenario.schema import Network, ProfileFile, Scenario
from twin.sensing.amount import Amount
from twin.timeline import Timeline

Where = Callable[..., str]  # names a place in the scenario file, from keys below the current one
Reading = tuple[str, str, Amount]  # a channel, the device that reads it, and its σ


@dataclass(frozen=True)
class Wiring:
    """What the rest of the scenario asks of a network."""

    measured: Sequence[str]
    transfers: Sequence[Transfer]
    throttles: Sequence[Throttle]


class Site(ABC):
    name: str
    title: str  # the network's own name
    loads: tuple[str, ...]

    def __init__(self, scenario: Scenario, table: Network) -> None:
        self.scenario, self.table = scenario, table
        self.matched = scenario.truth == "matched"
        self.files: list[Path] = []
        self.notes: list[str] = []
        self.recorded: FileProfile | None = None

    @abstractmethod
    def readings(self, sensor: Any, where: Where, problems: Problems) -> list[Reading]: ...

    @abstractmethod
    def channels(self, wiring: Wiring) -> tuple[str, ...]: ...

    @abstractmethod
    def plant(self, span: Span, wiring: Wiring) -> Plant: ...

    @abstractmethod
    def models(self, wiring: Wiring) -> Timeline[NetworkModel]: ...

    @abstractmethod
    def drawing(self) -> dict[str, Any]:
        """``nodes``: each id's x and y, or None. ``edges``: each one's two nodes and its kind."""

    def read_profile(self, where: Where, problems: Problems) -> None:
        if isinstance(self.table.profile, ProfileFile):
            with problems.at(where("profile")):
                span = (self.scenario.history, self.scenario.duration)
                self.recorded = FileProfile.read(self.table.profile, *span)
                self.files += self.recorded.files
                self.notes += [f"{self.name}: {note}" for note in self.recorded.notes]

    def check_profile(self, where: Where, problems: Problems) -> None:
        if self.recorded:
            with problems.at(where("profile", "column")):
                self.recorded.curve(self.loads, self.load_name)

    def load_name(self, column: str) -> str:
        """The load that a profile's column is for."""
        return column

    def demand(self, span: Span) -> Demand:
        seed = self.scenario.seed
        curves: list[Curve] = []
        if self.recorded:
            curves.append(self.recorded.curve(self.loads, self.load_name))
        elif self.table.profile == "daily":
            curves.append(profiles.daily(self.name, span, seed, noisy=not self.matched))
        if self.table.spread and not self.matched:
            names = [f"{self.name}/load/{load}" for load in self.loads]
            own = Noise(self.table.spread, profiles.OWN_MEMORY_S)
            curves.append(profiles.deviations(names, own, profiles.OWN_KNOT_S, span, seed))
        return Demand(tuple(curves), len(self.loads))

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


def built_in_or_file(name: str, cases: Collection[str]) -> Path | None:
    if "." in name:
        return Path(name)
    if name not in cases:
        raise InputError(f'"{name}" is neither a file nor a built-in network{suggest(name, cases)}')
    return None
