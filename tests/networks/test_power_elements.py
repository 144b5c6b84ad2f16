"""Every pandapower element against ``runpp``, and the estimators' model against the plant."""

import copy
import re
from dataclasses import replace

import numpy as np
import pandapower as pp
import pytest

from tests.networks.awkward_grids import GRIDS, PMU_BUSES, phasors, ring
from twin.cases.power import power_case
from twin.errors import InputError, RunError
from twin.estimation.protocol import Readings
from twin.estimation.recipes import RECIPES
from twin.networks.couplings import Throttle
from twin.networks.harmonics.elements import fixed_damping
from twin.networks.power.convert import grid_from_pandapower
from twin.networks.power.notes import grid_notes
from twin.pipeline.history import prepare
from twin.plants.curves import Demand
from twin.plants.power import PowerPlant, check_against_runpp
from twin.scenario.study import Study
from twin.timeline import Timeline

pytestmark = pytest.mark.filterwarnings("ignore")
LOAD_SCALE = 0.8
SENSORS = [{"kind": "scada", "period": "5min"}]


def study_of(net, folder, power=None, **keys):
    pp.to_json(net, str(folder / "net.json"))
    power = {"network": folder / "net.json", "step": "5min", "profile": "constant"} | (power or {})
    usual = {"duration": "1h", "history": "0s", "truth": "matched", "sensor": SENSORS}
    return Study(usual | {"power": power} | keys)


def truth(study, time_s=0.0):
    plant = study.plant("power", study.run_span)
    return dict(zip(plant.channels, plant.step(time_s, {}), strict=True))


def phasor(values, name, parts=("v_re", "v_im")):
    return complex(*(values[f"power/{name}/{part}"] for part in parts))


@pytest.fixture(scope="module", params=GRIDS)
def lighter(request, tmp_path_factory):
    """A network, its study at a lighter load than the file's, and the truth of that."""
    net, at = GRIDS[request.param](), PMU_BUSES.get(request.param)
    pmus = [{"kind": "pmu", "at": at, "period": "5min"}] if at else []
    study = study_of(
        net, tmp_path_factory.mktemp("grid"), {"load_scale": LOAD_SCALE}, sensor=SENSORS + pmus
    )
    return net, study, truth(study)  # which first holds the plant to runpp at the file's load


def test_each_element_is_as_in_runpp_at_a_changed_load(lighter):
    net, study, ours = lighter
    peer, grid = copy.deepcopy(net), study.sites["power"].grid
    for kind in "load", "motor", "asymmetric_load":
        peer[kind].scaling *= LOAD_SCALE
    share = 1 - (1 - LOAD_SCALE) * grid.loads.power.real.sum() / grid.demand.real.sum()
    peer.gen.loc[[grid.node_of[str(bus)] not in grid.slack for bus in net.gen.bus], "p_mw"] *= share
    pp.runpp(peer, numba=False, max_iteration=30)
    for bus, voltage in phasors(peer).items():
        assert phasor(ours, f"bus/{bus}") == pytest.approx(voltage, abs=1e-7)
    # At these, pandapower reports another quantity: with shunts, or without a branch-like device.
    others = {*net.shunt.bus, *net.ward.bus, *net.xward.bus, *net.tcsc.from_bus, *net.tcsc.to_bus}
    others |= {
        *net.dcline.from_bus,
        *net.dcline.to_bus,
        *net.load.bus[net.load.const_z_p_percent > 0],
    }
    for bus in set(phasors(peer).index) - others:
        theirs = complex(peer.res_bus.p_mw[bus], peer.res_bus.q_mvar[bus])
        assert phasor(ours, f"bus/{bus}", "pq") == pytest.approx(theirs, abs=1e-4)


@pytest.mark.parametrize("name", ["wls", "ekf", "fusion"])
def test_noise_free_readings_give_back_the_truth(lighter, name):
    _, study, true = lighter
    setup = replace(prepare(study)[0], instruments={})  # these readings have no lasting errors
    view, recipe = setup.networks["power"], RECIPES[name]
    estimator = recipe.build(setup, recipe.options())
    values = np.array([true[channel] for channel in view.model.channels])
    is_voltage = np.array(["/v_" in channel for channel in view.model.channels])
    sigma = np.where(is_voltage, 1e-4, 1e-2)
    readings = Readings(view.measured, values[view.measured], sigma[view.measured])
    for step in range(4):
        estimate = estimator.step(300.0 * step, {"power": readings})["power"]
    if name == "fusion":  # which doubts the lines, and so the angles that no sensor reads
        is_unread = ~np.isin(np.arange(len(values)), view.measured)
        sigma = sigma + is_unread * estimate.std
    assert (abs(estimate.value - values) / sigma).max() < 0.2
    assert not estimate.events


@pytest.fixture(scope="module")
def coupled(tmp_path_factory):
    """Buses 1, 4 and 5 are one node, with loads of 20, 8 and 0 MW. So are generators 2 and 6."""
    return lambda power=None, **keys: study_of(
        GRIDS["busbars"](), tmp_path_factory.mktemp("grid"), power, **keys
    )


def test_a_meter_on_one_busbar_says_nothing_of_the_load_on_the_other(coupled):
    sensors = [
        SENSORS[0] | {"at": [4], "branches": [], "voltage": False},
        SENSORS[0] | {"injection": False},
    ]
    study = coupled({"load_scale": LOAD_SCALE, "pv": {"1": 5.0}}, sensor=sensors)
    true, model = truth(study, 12 * 3600.0), prepare(study)[0].networks["power"].model
    state = np.array([true[driver] for driver in model.drivers])
    seen = model.observe(state[:, None], np.arange(len(model.channels)))[:, 0]
    assert true["power/bus/4/p"] == pytest.approx(LOAD_SCALE * 8)
    assert seen == pytest.approx([true[channel] for channel in model.channels], abs=1e-6)


def test_a_generator_trips_without_the_one_on_the_next_busbar(coupled):
    trip = {"kind": "generator-trip", "channels": "power/generator/6", "start": "5min"}
    true = truth(coupled(event=[trip]), 600.0)
    assert phasor(true, "bus/6", "pq") == pytest.approx(0, abs=1e-6)
    assert true["power/bus/2/v_mag"] == pytest.approx(1.01)
    assert 25 - true["power/bus/2/p"] == pytest.approx(12 * 72 / (72 - 6))


def test_a_turbine_short_of_gas_leaves_the_generator_on_the_next_busbar_alone(coupled):
    grid, names = coupled().sites["power"].grid, ["power/generator/2/p", "power/generator/6/p"]
    demand, throttle = Demand((), len(grid.loads.ids)), Throttle("6", "pressure", 40.0)
    plant = PowerPlant(Timeline((grid,)), {1: [*names, "power/bus/6/p"]}, demand, (), [throttle])
    assert plant.step(0.0, {"pressure": 10.0}) == pytest.approx([12, 1.5, -1.5])


def test_each_busbar_has_its_own_harmonic_current(coupled):
    harmonics = {"orders": [5], "sources": [{"bus": "4", "share": 1.0}]}
    study = coupled({"harmonics": harmonics}, sensor=[{"kind": "pq", "period": "5min"}])
    true, fifth = truth(study), ("i_re@h5", "i_im@h5")
    size = abs(phasor(true, "bus/4", fifth) / phasor(true, "bus/4", ("i_re", "i_im")))
    assert size == pytest.approx(0.1824)  # the converter's spectrum
    assert phasor(true, "bus/5", fifth) == 0
    into_lines = sum(phasor(true, f"branch/1-{far}", fifth) for far in (0, 2))
    assert sum(phasor(true, f"bus/{bus}", fifth) for bus in (1, 4)) == pytest.approx(into_lines)
    model = prepare(study)[0].networks["power@h5"].model
    state = np.array([true[driver] for driver in model.drivers])
    seen = model.observe(state[:, None], np.arange(len(model.channels)))[:, 0]
    assert seen == pytest.approx([true[channel] for channel in model.channels], abs=1e-6)


def test_a_star_point_has_no_injection_after_a_known_trip(tmp_path):
    trip = {"kind": "line-trip", "channels": "power/branch/5-star0", "start": "5min", "known": True}
    study = study_of(GRIDS["branches"](), tmp_path, event=[trip])
    true, model = truth(study, 600.0), prepare(study)[0].networks["power"].models.at(600.0)
    state = np.array([true[driver] for driver in model.drivers])
    seen = model.observe(state[:, None], np.arange(len(model.channels)))[:, 0]
    assert seen == pytest.approx([true[channel] for channel in model.channels], abs=1e-6)


def test_a_generator_at_its_reactive_limit_still_damps_harmonics():
    net = ring()
    pp.create_gen(net, 2, 10, 1.05, sn_mva=100, xdss_pu=0.15, min_q_mvar=-5, max_q_mvar=5)
    free = grid_from_pandapower(net, "free")
    pp.set_user_pf_options(net, enforce_q_lims=True)
    limited = grid_from_pandapower(net, "limited")
    assert limited.net.res_gen.q_mvar[0] == 5
    for grid in free, limited:
        assert fixed_damping(grid, np.array([5]))[0, 2] == pytest.approx(1 / (0.0075 + 0.75j))


def test_a_plant_that_differs_from_runpp_stops_the_run():
    grid = grid_from_pandapower(ring(), "ring")
    grid.net.res_line.loc[1, "q_to_mvar"] += 0.01
    with pytest.raises(RunError, match=r"power/branch/2-1/q is .*, but pandapower's runpp gives"):
        check_against_runpp(grid)


@pytest.mark.parametrize(
    ("name", "published"),
    [("ieee118", {81: 0.997, 68: 1.003}), ("ieee300", {17: 1.0649, 4: 1.0308, 232: 1.0413})],
)
def test_a_built_in_grid_has_the_voltages_that_matpower_s_case_stores(name, published):
    grid = power_case(name)
    ours = {bus: abs(grid.voltage[grid.node_of[str(bus)]]) for bus in published}
    assert ours == pytest.approx(published, abs=6e-4)


def test_what_follows_no_profile_is_named():
    notes = list(grid_notes(grid_from_pandapower(GRIDS["consumers"](), "net"), harmonics=False))
    assert notes[0].endswith("1 sgen, 1 asymmetric_sgen, 1 storage, 1 ward")
    assert not list(grid_notes(grid_from_pandapower(ring(), "net"), harmonics=True))


def test_generators_that_follow_a_small_net_demand_are_named():
    net = ring()
    pp.create_sgen(net, 1, 55)
    pp.create_gen(net, 2, 10, 1.02)
    notes = "\n".join(grid_notes(grid_from_pandapower(net, "net"), harmonics=False))
    assert "only 5 MW of 60 MW of load, so they swing" in notes


def test_a_profile_with_a_column_for_each_load_may_leave_out_the_motors(tmp_path):
    rows = [f"2024-01-01 0{hour}:00,1,1,1" for hour in range(3)]
    (tmp_path / "loads.csv").write_text("\n".join(["time,0,1,2", *rows]))
    profile = {"file": tmp_path / "loads.csv", "column": "*"}
    study = study_of(GRIDS["consumers"](), tmp_path, {"profile": profile})
    assert "power: the profile has no column for asymmetric_load0, motor0" in study.notes
    assert truth(study)["power/bus/3/p"] == pytest.approx(15 + 4 * 0.8 / 0.93)


@pytest.mark.parametrize(
    ("kind", "column", "value", "message"),
    [
        ("ext_grid", "vm_pu", 110.0, "ext_grid 0: vm_pu cannot be 110; give it in per unit"),
        ("load", "scaling", np.nan, "load 0: scaling is empty"),
        ("load", "p_mw", 20e3, "(?s)does not converge.*load 0 at 110 kV: p_mw is 20000.*in MW"),
        ("line", "length_km", 20e3, "line 0 at 110 kV: length_km is 20000.*is it in km"),
        ("line", "c_nf_per_km", 0.009, "line 0: c_nf_per_km is 0.009.*is it in nF/km"),
        ("bus", "vn_kv", 110e3, "bus 0: vn_kv is 110000.*is it in kV"),
    ],
)
def test_a_slip_of_the_unit_is_named(kind, column, value, message):
    net = ring()
    net[kind].loc[0, column] = value
    try:
        said = "\n".join(grid_notes(grid_from_pandapower(net, "net"), harmonics=False))
    except InputError as error:
        said = str(error)
    assert re.search(message, said)
