"""The scenario file: the gas and heat networks."""

from typing import Annotated, Any, ClassVar, Literal

from pydantic import BeforeValidator, Field

from twin.scenario.schema.fields import OFF, Ids, Positive, Texts
from twin.scenario.schema.networks import Network

Switch = Annotated[bool, BeforeValidator(lambda value: False if value == 0 else value)]


class Piped(Network):
    """A network that may come as a table of nodes and a table of pipes."""

    pipes: str | None = None
    """The table of pipes, when ``network`` is a table of nodes."""
    encoding: str | None = None
    """The files' code page, where they are not UTF-8."""
    decimal: Literal[".", ","] | None = None
    sheet: Texts | None = None
    """The Excel sheet of either table, or one for each."""


class Gas(Piped):
    """A transient gas network."""

    FIELD: ClassVar[dict[str, Any]] = {
        "compressibility": True,
        "outlet_control": True,
        "pressure_spread": 0.01,
    }

    nomination: str | None = None
    """GasLib's ``.scn`` file. By default, the one beside the ``.net`` file."""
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
    open: Ids = Field(default_factory=list)
    """Valves and stations that stand open at a ratio of one, whatever the defaults would be."""
    defaults: Literal["bounds", "open"] = "bounds"
    """For a GasLib network's unset links: chosen to suit its pressure bounds, or all open."""
    cell_km: float = Field(5.0, ge=0.01)
    """The longest cell of the truth."""
    compressibility: Switch | None = None
    """Whether the gas has Papay's compressibility factor."""
    outlet_control: Switch | None = None
    """Whether stations at work hold the outlet pressure that they have at the nominal loads."""
    outlet_pressure: dict[str, Positive] | None = None
    """Bar absolute, that these compressors and control valves hold at their outlets."""
    max_ratio: float | None = Field(None, ge=1, le=20)
    """The most that a compressor does to hold its outlet pressure. By default, 2."""
    pressure_spread: Annotated[float, Field(ge=0, le=0.1), OFF] | None = None
    """The relative standard deviation of each held source's pressure."""


class Heat(Piped):
    """A district-heating network."""

    FIELD: ClassVar[dict[str, Any]] = {
        "heating_curve": 1.0,
        "outlet_spread": 2.0,
        "ground_spread": 2.0,
    }

    ground_temperature: float | None = Field(None, ge=-50, le=60)
    surroundings: Literal["ground", "air"] | None = None
    """What pipes lose their heat to. With the outdoor air, their losses count the soil too."""
    return_line: bool | None = None
    """False where only the supply line is known: nothing that needs the return is a channel."""
    heating_curve: Annotated[float, Field(ge=0, le=5), OFF] | None = None
    """The kelvin by which the supply gets hotter for each kelvin that the weather gets colder."""
    outlet_spread: Annotated[float, Field(ge=0, le=10), OFF] | None = None
    """The standard deviation of each consumer's outlet temperature, in kelvin."""
    ground_spread: Annotated[float, Field(ge=0, le=10), OFF] | None = None
    """The same for the ground's temperature."""
