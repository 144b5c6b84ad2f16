"""Plants, sensors and ``fusion``, stepped together without mosaik."""

from functools import cached_property

import numpy as np
import pandas as pd

from twin.channels import is_angle, wrapped
from twin.clock import ticks
from twin.estimation.fusion.estimator import Fusion
from twin.estimation.protocol import Readings
from twin.pipeline.history import prepare
from twin.plants.system import frames
from twin.scenario.study import Study

GAS = {
    "duration": "70min",
    "gas": {"network": "gas5"},
    "sensor": [{"kind": "pressure"}, {"kind": "flow"}],
}
PRECISE = GAS | {
    "sensor": [{"kind": "pressure", "sigma": "0.1%"}, {"kind": "flow", "sigma": "0.5%"}]
}
HEAT = {
    "duration": "70min",
    "heat": {"network": "heat8"},
    "sensor": [{"kind": "temperature"}, {"kind": "heat"}],
}
GRID = {
    "duration": "70min",
    "power": {"network": "grid10", "step": "5min"},
    "sensor": [{"kind": "pmu", "at": [1, 3, 5, 8], "sigma": 0.002}],
}


def event(kind, channels, **keys):
    """Or a fault."""
    return {"kind": kind, "channels": channels, "start": "30min"} | keys


class World:
    """A scenario's set-up, its readings by step, and its truth (times, channels)."""

    def __init__(self, keys):
        study = Study({"history": "0s", "estimators": []} | keys)
        self.setup, span = prepare(study)[0], study.run_span
        views, sensors = self.setup.networks, study.sensors(span)
        self.channels = [name for view in views.values() for name in view.model.channels]
        column = {name: number for number, name in enumerate(sensors.channels)}
        steps_s = {name: study.step_s(name) for name in study.sites}
        periods_s = [view.step_s for view in views.values()]
        self.steps, true = [], {}
        plants, start = study.plants(span), study.at_rest(span)
        for time_s, frame in frames(plants, steps_s, start, span, periods_s):
            scan, readings = sensors.scan(time_s, frame), {}
            for part, view in views.items():
                at = np.array([column[view.model.channels[row]] for row in view.measured], int)
                sent = (scan.due & ~scan.lost)[at]
                if ticks(time_s) % ticks(view.step_s) == 0:
                    at = at[sent]
                    readings[part] = Readings(view.measured[sent], scan.value[at], scan.sigma[at])
            self.steps.append((time_s, readings))
            true[time_s] = [frame[name] for name in self.channels]
        self.truth = pd.DataFrame.from_dict(true, "index", columns=self.channels)

    @cached_property
    def filtered(self):
        return Outcome(self, Fusion(self.setup))


class Outcome:
    """What an estimator makes of a world."""

    def __init__(self, world, estimator):
        self.estimator = estimator
        self.estimates = [estimator.step(*step) for step in world.steps]
        self.value, self.std = (self._table(world, field) for field in ("value", "std"))
        self.error = self.value - world.truth
        angles = [name for name in world.channels if is_angle(name)]
        self.error[angles] = wrapped(self.error[angles].to_numpy())
        self.events = [e for step in self.estimates for each in step.values() for e in each.events]
        self.said = [f for step in self.estimates for each in step.values() for f in each.findings]
        # The last word on each, without those that were withdrawn.
        self.findings = [f for f in {f[:3]: f for f in self.said}.values() if f.probability]
        self.found = {(each.kind, each.element) for each in self.findings}

    def rmse(self, pattern=".", since_s=0.0):
        return float(np.sqrt(np.nanmean(self.error.filter(regex=pattern).loc[since_s:] ** 2)))

    def sigmas(self, pattern=".", since_s=0.0):
        """The errors over their standard deviations, where there is an estimate."""
        ratio = (abs(self.error) / (self.std + 1e-7)).filter(regex=pattern).loc[since_s:].to_numpy()
        return ratio[~np.isnan(ratio)]

    def coverage(self, pattern=".", since_s=0.0):
        return float(np.mean(self.sigmas(pattern, since_s) < 1.96))

    def _table(self, world, field):
        rows = [
            np.concatenate(
                [
                    getattr(step[part], field)
                    if part in step
                    else np.full(len(view.model.channels), np.nan)
                    for part, view in world.setup.networks.items()
                ]
            )
            for step in self.estimates
        ]
        return pd.DataFrame(rows, world.truth.index, world.channels)
