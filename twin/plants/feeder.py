"""An unbalanced feeder in operation."""

from collections.abc import Mapping, Sequence

import numpy as np

from twin.arrays import Floats
from twin.networks.harmonics.feeder import Feeder
from twin.networks.harmonics.sources import HarmonicSource
from twin.networks.harmonics.spectra import Spectra
from twin.networks.power.channels import Readout
from twin.networks.power.circuit import bus_of
from twin.plants.base import Plant
from twin.plants.profiles import Demand
from twin.timeline import Timeline


class FeederPlant(Plant):
    network = "power"

    def __init__(
        self,
        feeder: Feeder,
        opened: Timeline[list[str]],
        channels: Mapping[int, Sequence[str]],
        demand: Demand,
        sources: Sequence[HarmonicSource],
    ) -> None:
        super().__init__(demand, ())
        self.feeder, self.opened, self.by_order, self.sources = feeder, opened, channels, sources
        self._switch([])
        self.channels = (*channels[1], *self.spectra.channels)

    def _solve(self, time_s: float, step_s: float | None, inputs: Mapping[str, float]) -> Floats:
        if (opened := self.opened.at(time_s)) != self.open_now:
            self._switch(opened)
            circuit = self.session.circuit(1)
            self._cut_off(
                list(
                    dict.fromkeys(
                        bus_of(name)
                        for name, node in circuit.node_of.items()
                        if not circuit.live[node]
                    )
                )
            )
        voltages = self.session.solve(self.demand.at(time_s))
        return np.concatenate([self.readout.values(voltages[1]), self.spectra.values(voltages)])

    def _switch(self, opened: list[str]) -> None:
        self.open_now = opened
        self.session = self.feeder.session(list(self.by_order)[1:], self.sources, opened)
        self.readout = Readout(self.session.circuit(1), self.by_order[1])
        self.spectra = Spectra(self.session, self.by_order)
