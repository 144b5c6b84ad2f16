"""Units that tie two networks together. Each turns one network's channel into another's load."""

from dataclasses import dataclass


@dataclass(frozen=True)
class Transfer:
    """A load of ``gain`` times the channel ``source``, at a bus (MW) or a gas node (kg/s)."""

    source: str
    network: str
    at: str
    gain: float

    @property
    def source_network(self) -> str:
        return self.source.partition("/")[0]


@dataclass(frozen=True)
class Throttle:
    """Below ``full_bar`` a turbine's fuel valve is wide open, so output falls with pressure."""

    bus: str
    source: str  # the pressure at its gas node
    full_bar: float

    def share(self, pressure_bar: float) -> float:
        return min(1.0, max(pressure_bar, 0.0) / self.full_bar)


def gas_turbine(bus: str, gas_node: str, mj_per_kg: float) -> list[Transfer]:
    """The generator's output sets its gas draw."""
    return [Transfer(f"power/generator/{bus}/p", "gas", gas_node, 1 / mj_per_kg)]


def combined_heat_and_power(
    heat_node: str, bus: str | None, gas_node: str | None, heat_to_power: float, mj_per_kg: float
) -> list[Transfer]:
    """Heat-led: the heat that the network takes sets the electric output, and that the gas draw."""
    heat = f"heat/node/{heat_node}/supply"
    transfers = [Transfer(heat, "power", bus, -1 / heat_to_power)] if bus else []
    if gas_node:
        transfers.append(Transfer(heat, "gas", gas_node, 1 / (heat_to_power * mj_per_kg)))
    return transfers


def electric_heater(heat_node: str, bus: str, heat_per_power: float) -> list[Transfer]:
    """A boiler with its efficiency, or a heat pump with its coefficient of performance."""
    return [Transfer(f"heat/node/{heat_node}/supply", "power", bus, 1 / heat_per_power)]
