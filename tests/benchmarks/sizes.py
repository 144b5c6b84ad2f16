"""How a step's time grows with the grid, which has SCADA at every bus."""

from functools import partial
from statistics import median

import numpy as np
from timing import duration, timed
from twin.scenarios.large_system import SCADA

from twin.estimation.fusion.estimator import Fusion
from twin.estimation.static.least_squares import LeastSquares
from twin.pipeline.history import prepare
from twin.scenario.study import Study

GRIDS = ("ieee39", "ieee118", "ieee300", "case1354pegase", "case2869pegase")
ESTIMATORS = {f"{form} fusion": partial(Fusion, form=form) for form in ("sparse", "dense")}
ESTIMATORS["wls"] = LeastSquares
DENSE_BUSES = 100


def setup_of(network, seed, history):
    keys = {"power": {"network": network, "step": "5min"}, "sensor": [SCADA], "estimators": []}
    return prepare(Study(keys | {"seed": seed, "history": history}))[0]


def measure(quick):
    for network in GRIDS[:3] if quick else GRIDS:
        # Another seed's history serves as the run.
        setup, run = setup_of(network, 1, "6h"), setup_of(network, 2, "3h").networks["power"]
        buses, truth, found = len(run.driver_rows) // 2, run.past_drivers, []
        for name, kind in ESTIMATORS.items():
            if name == "dense fusion" and buses > DENSE_BUSES:
                continue
            estimator, times_s, voltages = kind(setup), [], []
            for number, time_s in enumerate(run.history.times_s.tolist()):
                readings = {"power": run.readings(run.history, number)}
                spent_s, estimates = timed(estimator.step, time_s, readings)
                times_s.append(spent_s)
                voltages.append(estimates["power"].value[run.driver_rows])
            error = np.sqrt(np.mean((voltages - truth) ** 2))
            found.append(f"{name} {duration(median(times_s))}, {error:.2g} pu")
        yield f"{buses} buses, {len(run.measured)} readings: {'; '.join(found)}"
