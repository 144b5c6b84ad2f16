"""The scenario file: its top level, its networks and their couplings."""

import datetime
from typing import Annotated, Any, Literal

from pydantic import BeforeValidator, Field, field_validator

from twin.clock import DAY_S
from twin.scenario.fields import Id, Ids, Period, Positive, Table, Texts, Time
from twin.scenario.schema_sensing import Fault, Sensor

FORMAT = 1
NETWORKS = ("heat", "power", "gas")  # the order in which they step


class ProfileFile(Table):
    """Demand from a time series. It is scaled so that its peak is the nominal load."""

    file: str
    """A CSV, Excel or Parquet file, or a pattern such as ``demand_*.csv``."""
    column: Texts | None = None
    """One column for all loads, or ``"*"`` for one column per load, named by the load's id."""
    start: str | None = None
    """The stamp at which the run begins. By default, the first stamp plus ``history``."""
    time: Texts | None = None
    timezone: str | None = None
    date_order: Literal["dmy", "mdy", "ymd"] | None = None
    decimal: Literal[".", ","] | None = None
    encoding: str | None = None
    sheet: str | None = None
    missing: list[str | float] = Field(default_factory=list)
    max_gap: Period | None = None

    @field_validator("start", mode="before")
    @classmethod
    def _stamp_as_text(cls, value: object) -> object:
        return value.isoformat() if isinstance(value, datetime.date) else value


def _profile(value: object) -> object:
    return {"file": value} if isinstance(value, str) and "." in value else value


Profile = Annotated[Literal["daily", "constant"] | ProfileFile, BeforeValidator(_profile)]


class Network(Table):
    network: str
    """A built-in network, or a file."""
    step: Period = 60.0
    profile: Profile = "daily"
    spread: float = Field(0.05, ge=0, le=1)
    """The standard deviation of each load's own deviation from the profile."""
    load_scale: Positive = 1.0
    """A factor on every nominal load."""


class Power(Network):
    """A quasi-steady grid."""


class Gas(Network):
    """A transient gas network."""

    nomination: str | None = None
    """GasLib's ``.scn`` file. By default, the one beside the ``.net`` file."""
    pipes: str | None = None
    """The table of pipes, when ``network`` is a table of nodes."""
    sound_speed: Positive | None = None
    friction: Positive | None = None
    """One Darcy factor for all pipes."""
    pressure: dict[str, Positive] = Field(default_factory=dict)
    """Bar absolute, at the sources that hold their pressure."""
    load: dict[str, float] = Field(default_factory=dict)
    """Nominal loads in kg/s that replace the network's own. A source's is negative."""
    ratio: dict[str, Positive] = Field(default_factory=dict)
    """Outlet over inlet pressure, of compressors and control valves."""
    closed: Ids = Field(default_factory=list)
    """Valves and other links that are shut."""
    cell_km: float = Field(5.0, ge=0.01)
    """The longest cell of the truth."""


class GasTurbine(Table):
    """A generator that burns gas. Its draw takes the place of the gas node's own load."""

    kind: Literal["gas-turbine"]
    bus: Id
    gas_node: Id
    mj_per_kg: Positive = 20.148
    """Electric energy from a kilogram of gas."""
    full_pressure: Positive | None = None
    """Below this gas pressure in bar, the output falls in proportion."""


Coupling = GasTurbine


class Scenario(Table):
    format: Literal[1] = 1
    description: str = ""
    duration: Period = DAY_S
    history: Time = 14 * DAY_S
    """The earlier days that estimators learn from and are tuned on."""
    seed: int = Field(1, ge=0)
    truth: Literal["finer", "matched"] = "finer"
    """``matched`` simulates with the estimators' own cells and steps, and with smooth loads."""
    estimators: list[str] = Field(default_factory=list)
    estimator: dict[str, dict[str, Any]] = Field(default_factory=dict)
    """Each estimator's options, under its name."""
    power: Power | None = None
    gas: Gas | None = None
    coupling: list[Coupling] = Field(default_factory=list)
    sensor: list[Sensor] = Field(default_factory=list)
    fault: list[Fault] = Field(default_factory=list)

    def networks(self) -> dict[str, Network]:
        return {name: table for name in NETWORKS if (table := getattr(self, name, None))}
