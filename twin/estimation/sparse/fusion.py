"""The sparse form of fusion: one filter to a network, each fed by the estimates of those before."""

import copy
from collections.abc import Mapping

import numpy as np

from twin import streams
from twin.arrays import Floats
from twin.channels import network_of, order_of
from twin.clock import milliseconds
from twin.estimation.fusion.grid import Flow, Layout
from twin.estimation.fusion.members import grid_feeds
from twin.estimation.models.power import PowerModel
from twin.estimation.protocol import NO_READINGS, Estimate, Readings, Setup
from twin.estimation.sparse.flow import branch_factors
from twin.estimation.sparse.grid import GridPart
from twin.estimation.sparse.part import Part, Track
from twin.estimation.sparse.pipes import PipePart
from twin.estimation.sparse.update import MEMBERS


class SparseFusion:
    def __init__(self, setup: Setup) -> None:
        self.seed, self.parts = setup.seed, _parts(setup)
        self.feeding = {
            name: {
                t.source: view.model.channels.index(t.source)
                for t in setup.transfers
                if t.source_network == name
            }
            for name, view in setup.networks.items()
        }
        self.tracks: dict[str, Track] = {}
        self.sources: dict[str, Floats] = {}

    def __deepcopy__(self, memo: object) -> "SparseFusion":
        return copy.copy(self)  # a step replaces what it changes

    def step(self, time_s: float, readings: Mapping[str, Readings]) -> dict[str, Estimate]:
        self.tracks, self.sources, estimates = dict(self.tracks), dict(self.sources), {}
        for name, part in self.parts.items():
            if name not in readings and not self.feeding[name]:
                continue
            seed = streams.key(self.seed, "ensemble", name, milliseconds(time_s))
            self.tracks[name], estimate, errors = part.step(
                self.tracks.get(name), time_s, readings.get(name, NO_READINGS), self.sources, seed
            )
            for channel, row in self.feeding[name].items():
                blur = part.blur[row] * streams.generator(seed, channel).standard_normal(MEMBERS)
                self.sources[channel] = np.append(estimate.value[row], errors[row] + blur)
            estimates[name] = estimate
        return {name: estimates[name] for name in readings}


def _parts(setup: Setup) -> dict[str, Part]:
    parts: dict[str, Part] = {}
    for name, view in setup.networks.items():
        transfers = [each for each in setup.transfers if each.network == network_of(name)]
        times_s = view.history.times_s[view.on_step(view.history)]
        past = {each.source: _past(setup, each.source, times_s) for each in transfers}
        if not isinstance(view.model, PowerModel):
            parts[name] = PipePart(name, view, transfers, past)
        elif order_of(name) == 1:
            flow = Flow(view.model, Layout(view.model, [each.at for each in transfers]), False)
            factors = branch_factors(flow, view)
            parts[name] = GridPart(view, view, flow, factors, grid_feeds(flow, transfers), past)
        else:  # the fundamental comes first
            harmonic = Flow(view.model, flow.layout, True)
            parts[name] = GridPart(view, setup.networks["power"], harmonic, factors, [], {})
    return parts


def _past(setup: Setup, channel: str, times_s: Floats) -> Floats:
    view = setup.networks[network_of(channel)]
    series = view.history.reference[:, view.model.channels.index(channel)]
    return np.interp(times_s, view.history.times_s, series) if len(series) else 0 * times_s
