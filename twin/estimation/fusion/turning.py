"""What is not linear about the angle by which all phasors turn against the clock."""

import numpy as np

from twin.arrays import Floats, Ints
from twin.channels import order_of
from twin.estimation.fusion.belief import Scan, Spread
from twin.estimation.fusion.system import Moment, Point, System
from twin.estimation.phasors import Phasors
from twin.estimation.protocol import Setup


class Turning:
    def __init__(self, setup: Setup, system: System) -> None:
        self._system, self._views = system, setup.networks
        grids = [name for name in system.names if name.startswith("power")]
        turning = grids if len(system.states.angle) else []
        self._phasors = {name: Phasors(setup.networks[name].model, []) for name in turning}
        endings = [name.partition("@")[0] for name in system.channels]
        self.is_part = np.array([each.endswith(("_re", "_im")) for each in endings])
        self.orders = np.array([order_of(name) for name in system.channels])

    def aligned(self, moment: Moment, scan: Scan, point: Point) -> Point:
        """With the common angle at which the point's voltages meet this scan's phasors."""
        system, state = self._system, point.state.copy()
        rows = system.meters.rows[scan.sensors]
        for name, phasors in self._phasors.items():
            view, at = self._views[name], system.channels_of[name]
            voltages = system.evaluate(moment, point)[1][at][view.driver_rows]
            own = (at.start <= rows) & (rows < at.stop)
            readings = rows[own] - at.start, scan.value[own], np.sqrt(scan.variance[own])
            if found := phasors.align(view.models.at(moment.time_s), voltages, *readings):
                state[system.states.angle] += found.angle_rad / phasors.order
                break
        return Point(point.unknowns, state)

    def moments(self, fitted: Floats, rows: Ints | slice, spread: Spread) -> tuple[Floats, Floats]:
        """The channels' means and standard deviations, as far as ``rows`` go.

        The first of the spread's changes moves the mean, and the others are a root.
        """
        value, std = fitted.copy(), np.zeros(len(fitted))
        variance, changes, turning, angle = spread
        value[rows] += changes[:, 0]
        variance += np.einsum("ij,ij->i", changes[:, 1:], changes[:, 1:])
        # A phasor turns on a circle, so with a wide angle its mean lies inside that.
        wide = angle * self.orders[rows] ** 2 * self.is_part[rows]
        tangent, along = (turning / self.orders[rows]) ** 2, value[rows] ** 2
        variance += tangent * (-np.expm1(-2 * wide) / 2 - wide) + along * np.expm1(-wide) ** 2 / 2
        value[rows] *= np.exp(-wide / 2)
        std[rows] = np.sqrt(variance.clip(0))
        return value, std
