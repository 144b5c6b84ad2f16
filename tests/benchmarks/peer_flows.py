"""pandapower and lightsim2grid behind the interface of our own power flow."""

import copy
import warnings
from importlib.util import find_spec

import numpy as np
import pandapower
from lightsim2grid.algorithm import AlgorithmType
from lightsim2grid.network import init_from_pandapower
from pandapower.toolbox import create_continuous_bus_index

TOLERANCE = 1e-8  # pandapower's default, and a hundred times looser than ours


class Peer:
    """For grids whose buses are their nodes, with at most one load and one generator at each."""

    def __init__(self, grid):
        self.net, self.base_mva = copy.deepcopy(grid.net), grid.base_mva
        self.loads = np.array([grid.node_of[str(bus)] for bus in self.net.load.bus], dtype=int)
        self.generators = np.array([grid.node_of[str(bus)] for bus in self.net.gen.bus], dtype=int)

    def powers(self, demand, generation):
        return demand[self.loads] * self.base_mva, generation[self.generators] * self.base_mva


class WarmRunpp(Peer):
    """``runpp`` from the last solution."""

    recycle = None

    def __init__(self, grid):
        super().__init__(grid)
        self.options = {
            "tolerance_mva": TOLERANCE,
            "numba": find_spec("numba") is not None,
            "lightsim2grid": False,  # it has its own line
            "voltage_depend_loads": False,
            "check_connectivity": False,
        }
        pandapower.runpp(self.net, **self.options)

    def solve(self, demand, generation):
        load, output_mw = self.powers(demand, generation)
        net = self.net
        net.load["p_mw"], net.load["q_mvar"], net.gen["p_mw"] = load.real, load.imag, output_mw
        pandapower.runpp(net, init="results", recycle=self.recycle, **self.options)
        return net._ppc["internal"]["V"].copy()


class RecycledRunpp(WarmRunpp):
    """As pandapower's own time series call it: it keeps its matrices, and fills no tables."""

    def __init__(self, grid):
        super().__init__(grid)
        self.recycle = {"bus_pq": True, "gen": bool(len(self.generators)), "trafo": False}
        pandapower.runpp(self.net, only_v_results=True, **self.options)


class Lightsim(Peer):
    def __init__(self, grid):
        super().__init__(grid)
        create_continuous_bus_index(self.net)
        self.net.load = self.net.load.reset_index(drop=True)
        with warnings.catch_warnings():
            warnings.simplefilter("ignore")  # about the columns that it fills with defaults
            self.model = init_from_pandapower(self.net)
        if AlgorithmType.NRSing_KLU in self.model.available_default_algorithms():
            self.model.change_algorithm(AlgorithmType.NRSing_KLU)
        self.model.deactivate_result_computation()
        self.voltage = grid.voltage.copy()

    def solve(self, demand, generation):
        load, output_mw = self.powers(demand, generation)
        # Its setters for whole arrays take single precision, which would cost the agreement.
        for number, power in enumerate(load.tolist()):
            self.model.change_p_load(number, power.real)
            self.model.change_q_load(number, power.imag)
        for number, power_mw in enumerate(output_mw.tolist()):
            self.model.change_p_gen(number, power_mw)
        self.voltage = self.model.ac_pf(self.voltage, 10, TOLERANCE)
        return self.voltage.copy()
