"""FilterPy's extended Kalman filter on a random walk. Run it as docs/own-estimators.md shows."""

import numpy as np
from filterpy.kalman import ExtendedKalmanFilter

import twin


class RandomWalk:
    def __init__(self, setup: twin.Setup, drift: float = 0.01) -> None:
        self.models = {name: view.model for name, view in setup.networks.items()}
        self.filters = {}
        for name, model in self.models.items():
            state, by_drivers = model.steady(model.nominal_drivers)
            root = by_drivers * (abs(model.nominal_drivers) + abs(model.nominal_drivers).mean())
            ekf = self.filters[name] = ExtendedKalmanFilter(len(state), 1)
            ekf.x, ekf.P, ekf.Q = state, root @ root.T, drift**2 * root @ root.T

    def step(self, time_s: float, readings: dict[str, twin.Readings]) -> dict[str, twin.Estimate]:
        return {name: self.update(name, each) for name, each in readings.items()}

    def update(self, name: str, readings: twin.Readings) -> twin.Estimate:
        model, ekf, rows = self.models[name], self.filters[name], readings.rows
        every = np.arange(len(model.channels))
        ekf.predict()
        predicted, nis = model.observe(ekf.x[:, None], every)[:, 0], None
        if len(rows):
            noise = np.diag(readings.sigma**2)
            ekf.update(readings.value, model.jacobian, lambda _: predicted[rows], noise, (rows,))
            nis = ekf.y @ np.linalg.solve(ekf.S, ekf.y)
        slopes = model.jacobian(ekf.x, every)
        std = np.sqrt(abs(((slopes @ ekf.P) * slopes).sum(axis=1)))
        return twin.Estimate(model.observe(ekf.x[:, None], every)[:, 0], std, predicted, nis=nis)
