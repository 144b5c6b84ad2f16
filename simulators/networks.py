"""The power grid, the gas network and the heat network."""

from typing import Any, ClassVar

from twin.clock import next_multiple, seconds, ticks
from twin.errors import InputError, RunError, suggest

from .base import Adapter, Inputs, merged, received


class NetworkSimulator(Adapter):
    network: ClassVar[str]
    held_inputs = ("coupled", "load")
    held_outputs = ("frame",)
    event_outputs = ("log",)

    def prepare(self, **params: Any) -> None:
        study = self.study
        if self.network not in study.sites:
            raise InputError(f"{self.sid}: the scenario {study.name} has no [{self.network}]")
        self.plant = study.plant(self.network, study.run_span)
        self.period = ticks(study.step_s(self.network))

    def advance(self, tick: int, inputs: Inputs) -> int:
        plant, warned = self.plant, len(self.plant.warnings)
        plant.overrides = merged(received(inputs, "load"))
        for name in plant.overrides.keys() - plant.settable.keys():
            raise RunError(
                f'{self.sid}: load: "{name}" cannot be set{suggest(name, plant.settable)}'
            )
        values = plant.step(seconds(tick), merged(received(inputs, "coupled"))).tolist()
        self.outputs["frame"] = dict(zip(plant.channels, values, strict=True))
        self.outputs["log"] = {
            "truth": {"network": self.network, "channel": plant.channels, "value": values},
            "warnings": list(plant.warnings.values())[warned:],
        }
        return next_multiple(tick, [self.period])


class PowerSimulator(NetworkSimulator):
    model, network = "Grid", "power"


class GasSimulator(NetworkSimulator):
    model, network = "GasNetwork", "gas"


class HeatSimulator(NetworkSimulator):
    model, network = "HeatNetwork", "heat"
