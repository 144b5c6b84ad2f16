"""Small estimators that report findings."""

import numpy as np

import twin
from twin.estimation.recipes import RECIPES


class Scripted:
    """Says each of ``script``, a time and a finding's fields, at that time."""

    def __init__(self, setup, script=(), calibrated=()):
        self.values = {
            name: view.history.reference[-1] if len(view.history.times_s) else _nominal(view.model)
            for name, view in setup.networks.items()
        }
        self.script, self.calibrated = script, calibrated

    def found(self, time_s, readings):
        return [twin.Finding(*fields) for at_s, *fields in self.script if at_s == time_s]

    def step(self, time_s, readings):
        findings = self.found(time_s, readings)
        return {name: twin.Estimate(self.values[name], findings=findings) for name in readings}

    def calibrations(self):
        return (twin.Calibration(*fields) for fields in self.calibrated)


class Talkative:
    """Least squares, with a finding and a calibration in NumPy's types."""

    def __init__(self, setup):
        self.inner = RECIPES["wls"].build(setup, RECIPES["wls"].options())

    def step(self, time_s, readings):
        found = [twin.Finding("unexplained", "gas", np.int64(0), np.nan, np.float32(0.5))]
        estimates = self.inner.step(time_s, readings)
        return {name: each._replace(findings=found) for name, each in estimates.items()}

    def calibrations(self):
        return [twin.Calibration("gas/pipe/1", "friction", np.float32(2), 1, "%", np.inf)]


class Uncalibrated(Scripted):
    def calibrations(self):
        return [1 / 0]


def _nominal(model):
    state, _ = model.steady(model.nominal_drivers)
    return model.observe(state[:, None], np.arange(len(model.channels)))[:, 0]
