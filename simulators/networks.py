"""The power grid, the gas network and the heat network."""

from typing import ClassVar

from twin.channels import Frame
from twin.clock import next_multiple, seconds, ticks
from twin.errors import InputError, RunError, suggest
from twin.pipeline.incidents import PlantWatch, as_columns
from twin.ports import with_polar

from .base import Adapter
from .values import Inputs, merged, received


class NetworkSimulator(Adapter):
    network: ClassVar[str]
    held_inputs = ("coupled", "load")
    held_outputs = ("frame",)
    event_outputs = ("log",)
    element_input, element_output = "load", "frame"

    def prepare(self) -> None:
        study = self.study
        if self.network not in study.sites:
            raise InputError(f"{self.sid}: the scenario {study.name} has no [{self.network}]")
        self.plant = study.plant(self.network, study.run_span)
        self.watch = PlantWatch(study, self.plant)
        self.period = ticks(study.step_s(self.network))
        self.readable, self.writable = set(with_polar(self.plant.channels)), self.plant.settable

    def advance(self, tick: int, inputs: Inputs) -> int:
        plant, warned = self.plant, len(self.plant.warnings)
        plant.overrides = self._loads(inputs)
        values = plant.step(seconds(tick), self._coupled(tick, inputs))
        self.outputs["frame"] = dict(zip(plant.channels, values.tolist(), strict=True))
        self.outputs["log"] = {
            "truth": {"network": self.network, "channel": plant.channels, "value": values.copy()},
            "warnings": list(plant.warnings.values())[warned:],
        }
        if incidents := self.watch.since_last(seconds(tick)):
            self.outputs["log"]["incidents"] = as_columns(incidents)
        return next_multiple(tick, [self.period])

    def _loads(self, inputs: Inputs) -> Frame:
        """Several senders for one load add up, as is usual in mosaik."""
        loads: Frame = {}
        for sender, table in sorted(inputs.get("load", {}).items()):
            for name, value in (table or {}).items():
                if name not in self.writable:
                    raise RunError(
                        f'{self.sid}: load: {sender} sent "{name}", which cannot be '
                        f"set{suggest(str(name), self.writable)}"
                    )
                loads[name] = loads.get(name, 0.0) + float(value)
        return loads

    def _coupled(self, tick: int, inputs: Inputs) -> Frame:
        return merged(received(inputs, "coupled"))


class PowerSimulator(NetworkSimulator):
    model, network = "Grid", "power"

    def _coupled(self, tick: int, inputs: Inputs) -> Frame:
        """Gas pressure arrives a step late. The first step has none, so it finds the steady one."""
        frame, study = super()._coupled(tick, inputs), self.study
        missing = [each.source for each in study.throttles if frame.get(each.source) is None]
        if missing and tick:
            raise RunError(
                f"{self.sid}: a turbine's full_pressure needs {missing[0]}; connect the gas frame "
                'to "coupled", with time_shifted=True and initial_data={"frame": {}}'
            )
        return frame | study.at_rest(study.run_span, self.plant.overrides) if missing else frame


class GasSimulator(NetworkSimulator):
    model, network = "GasNetwork", "gas"


class HeatSimulator(NetworkSimulator):
    model, network = "HeatNetwork", "heat"
