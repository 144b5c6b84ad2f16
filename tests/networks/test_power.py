import copy

import numpy as np
import pandapower as pp
import pandapower.networks as examples
import pytest

from twin.cases.power import power_case
from twin.errors import RunError
from twin.estimation.models.power import PowerModel
from twin.networks.power.channels import PARTS, Readout, voltage_channels
from twin.networks.power.convert import grid_from_pandapower, runpp
from twin.networks.power.flow import Newton, newton_agrees
from twin.plants.power import PowerPlant
from twin.plants.profiles import Demand
from twin.timeline import Timeline


def awkward():
    """Every kind of element that changes how buses map to nodes, with gaps in the indices."""
    net = pp.create_empty_network(sn_mva=10)
    high = [pp.create_bus(net, 110, index=index) for index in (7, 3, 20)]
    medium = [pp.create_bus(net, 20, index=index) for index in (50, 41, 42, 43, 90, 91, 44)]
    low = pp.create_bus(net, 10, index=12)
    pp.create_ext_grid(net, high[0], 1.02)
    pp.create_ext_grid(net, high[2], 1.01, va_degree=-0.5)
    for a, b in (0, 1), (1, 2), (0, 1):
        pp.create_line(net, high[a], high[b], 20, "149-AL1/24-ST1A 110.0")
    pp.create_transformer3w(net, high[1], medium[0], low, "63/25/38 MVA 110/20/10 kV")
    pp.create_transformer(net, high[2], medium[6], "25 MVA 110/20 kV")  # shifts by 150°
    pp.create_switch(net, medium[0], medium[1], "b")
    cable = "NA2XS2Y 1x185 RM/25 12/20 kV"
    pp.create_line(net, medium[1], medium[2], 3, cable, index=11)
    pp.create_line(net, medium[2], medium[3], 2, cable)
    pp.create_switch(
        net, medium[3], pp.create_line(net, medium[0], medium[3], 4, cable), "l", closed=False
    )
    pp.create_line(net, medium[3], medium[4], 1, cable, in_service=False)
    pp.create_line(net, medium[4], medium[5], 1, cable)
    pp.create_load(net, medium[1], 2, 0.5, index=5)
    pp.create_load(net, medium[3], 3, 1, const_z_p_percent=40, const_i_q_percent=60, scaling=0.9)
    pp.create_load(net, medium[2], 9, 1, in_service=False)
    for bus in medium[5], medium[6], low:
        pp.create_load(net, bus, 4, 1)
    pp.create_sgen(net, medium[2], 1.5, 0.2)
    pp.create_shunt(net, low, -1.0)
    return net


def with_svc():
    net = examples.case9()
    pp.create_svc(net, 4, 1, -10, 1.0, 145, controllable=True)
    return net


NETWORKS = {
    "awkward": awkward,
    "svc": with_svc,
    "case39": examples.case39,
    "case33bw": examples.case33bw,
    "case118": examples.case118,
    "cigre": lambda: examples.create_cigre_network_mv(with_der="pv_wind"),
    "multivoltage": examples.example_multivoltage,
    "oberrhein": examples.mv_oberrhein,
}


@pytest.mark.filterwarnings("ignore")
@pytest.mark.parametrize("name", NETWORKS)
def test_the_simulator_and_the_measurement_model_match_runpp(name):
    net = NETWORKS[name]()
    grid = grid_from_pandapower(net, name)
    assert newton_agrees(grid) == (name != "svc")
    factors = np.random.default_rng(0).uniform(0.8, 1.0, len(grid.loads.ids))
    lines = net.line[~net.line.duplicated(["from_bus", "to_bus"])]
    ends = {
        f"{a}-{b}": ("line", n, "from") for n, a, b in lines[["from_bus", "to_bus"]].itertuples()
    }
    trafos = net.trafo[~net.trafo.duplicated(["hv_bus", "lv_bus"])]
    ends |= {
        f"{b}-{a}": ("trafo", n, "lv") for n, a, b in trafos[["hv_bus", "lv_bus"]].itertuples()
    }
    ends |= {f"{b}-star{n}": ("trafo3w", n, "mv") for n, b in net.trafo3w.mv_bus.items()}
    ends = {end: place for end, place in ends.items() if end in grid.end_of}
    channels = voltage_channels(grid) + [
        f"power/branch/{end}/{part}" for end in ends for part in "pq"
    ]
    plant = PowerPlant(
        Timeline((grid,)), {1: channels}, Demand((Timeline((factors,)),), len(factors))
    )
    ours = dict(zip(channels, plant.step(0.0, {}), strict=True))

    peer = copy.deepcopy(net)
    before = (grid.demand.real.sum(), (grid.loads.power.real * (factors - 1)).sum())
    peer.load.loc[list(map(int, grid.loads.ids)), "scaling"] *= factors
    peer.gen.p_mw *= 1 + before[1] / before[0]
    runpp(peer)
    voltage = (peer.res_bus.vm_pu * np.exp(1j * np.radians(peer.res_bus.va_degree))).dropna()
    assert set(map(str, voltage.index)) == set(grid.node_of)
    for bus, expected in voltage.items():
        assert complex(
            ours[f"power/bus/{bus}/v_re"], ours[f"power/bus/{bus}/v_im"]
        ) == pytest.approx(expected, abs=1e-7)
    assert len(ends) > 0.7 * len(lines)
    for end, (kind, index, side) in ends.items():
        expected = peer[f"res_{kind}"].loc[index, [f"p_{side}_mw", f"q_{side}_mvar"]].tolist()
        assert [ours[f"power/branch/{end}/{part}"] for part in "pq"] == pytest.approx(
            expected, abs=1e-4
        )

    model = PowerModel(grid, channels)
    state = np.array([ours[driver] for driver in model.drivers])
    seen = model.observe(state[:, None], np.arange(len(channels)))[:, 0]
    assert seen == pytest.approx(list(ours.values()), abs=1e-3)


def test_a_bus_s_power_is_what_is_consumed_there():
    grid = power_case("ieee39")
    names = ["power/bus/4/p", "power/bus/4/q", "power/bus/33/p", "power/generator/39/p"]
    assert Readout(grid, names).values(grid.voltage) == pytest.approx(
        [500, 184, -632, 1000], abs=1e-5
    )


def test_every_channel_s_jacobian_matches_finite_differences():
    grid = grid_from_pandapower(awkward(), "awkward")
    names = [f"power/bus/12/{part}" for part in PARTS]
    names += [f"power/branch/3-star0/{part}" for part in ("i_re", "i_im", "p", "q")]
    model, rows = PowerModel(grid, names), np.arange(len(names))
    state, nudges = model.nominal_drivers, 1e-6 * np.eye(len(model.drivers))
    slopes = (
        model.observe(state[:, None] + nudges, rows) - model.observe(state[:, None] - nudges, rows)
    ) / 2e-6
    assert model.jacobian(state, rows) == pytest.approx(slopes, abs=1e-5)


def test_a_load_beyond_the_grid_stops_the_run_and_names_a_bus():
    grid = power_case("ieee33")
    with pytest.raises(RunError, match=r"no solution.*bus 18"):
        Newton(grid).solve(6 * grid.demand, grid.generation)
