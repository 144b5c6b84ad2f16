"""One power flow in a series, a minute apart on the built-in profile."""

from unittest.mock import patch

import numpy as np
from peer_flows import Lightsim, RecycledRunpp, WarmRunpp
from timing import equal, faster, race

from twin.networks.power.flow import Newton
from twin.scenario.study import Study

PEERS = {
    "runpp, warm start": (WarmRunpp, 200),
    "runpp, recycled": (RecycledRunpp, 200),
    "lightsim2grid": (Lightsim, None),
}


def morning(network, steps):
    """The grid, and the demand and generation that its plant asks the solver for."""
    study = Study({"power": {"network": network}, "history": "0s", "estimators": []})
    plant = study.plant("power", study.run_span)
    with patch.object(plant.flow, "solve", wraps=plant.flow.solve) as solve:
        for minute in range(steps):
            plant.step(60.0 * (300 + minute), {})
    return plant.grid, [call.args for call in solve.call_args_list]


def measure(quick):
    for network in ("ieee39", "ieee33"):
        grid, cases = morning(network, 80 if quick else 160)
        flows = {"ours": Newton(grid)} | {name: peer(grid) for name, (peer, _) in PEERS.items()}
        solvers = {name: lambda case, flow=flow: flow.solve(*case) for name, flow in flows.items()}
        times, voltages = race(solvers, cases, block=20)
        for name, (_, target) in PEERS.items():
            agreement = equal(np.subtract(voltages["ours"], voltages[name]), 1e-7, "pu")
            yield faster(f"{network}, {name}", times["ours"], times[name], target, agreement)
