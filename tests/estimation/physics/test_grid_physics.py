"""A grid's implicit equations against differences, pandapower and the plant."""

import copy

import numpy as np
import pandapower as pp
import pytest

from tests.estimation.physics.equations import built, check_slopes, inputs_with, solved, true_values
from tests.networks.awkward_circuits import BASES, CIRCUIT, TIE
from tests.networks.awkward_grids import GRIDS, OVERHEAD, phasors, ring

pytestmark = pytest.mark.filterwarnings("ignore")
SENSORS = [{"kind": "scada", "voltage": False}, {"kind": "pmu", "polar": True}, {"kind": "current"}]
FEEDER = CIRCUIT.replace(" kw=", " vminpu=0.7 kw=")  # so that its loads hold their power
HARMONICS = {"orders": [5], "sources": [{"bus": 3}]}


def keys_of(net, folder, **keys):
    pp.to_json(net, str(folder / "net.json"))
    return {"power": {"network": folder / "net.json"}, "sensor": SENSORS} | keys


def voltages(physics, values, ending=""):
    named = dict(zip(physics.channels, values, strict=True))
    return {
        name.split("/")[2]: complex(value, named[name.replace("v_re", "v_im")])
        for name, value in named.items()
        if name.endswith(f"/v_re{ending}")
    }


def assert_same_channels(physics, ours, true):
    """But for the angle of a dead bus, which is that of rounding."""
    wrong = {
        name: (a, b)
        for name, a, b in zip(physics.channels, ours, true, strict=True)
        if abs(a - b) > 1e-4 and not (name.endswith("angle") and b == 0)
    }
    assert not wrong


@pytest.mark.parametrize("name", GRIDS)
def test_every_element_gives_the_plant_s_channels_and_exact_slopes(name, tmp_path):
    study, timeline = built(keys_of(GRIDS[name](), tmp_path), "power")
    inputs = inputs_with(physics := timeline.values[0])
    assert_same_channels(physics, solved(physics, inputs)[1], true_values(study, physics))
    check_slopes(physics, inputs)


def event(kind, element, start, **keys):
    window = {"start": f"{start}min", "end": f"{start + 5}min", "known": True}
    return {"kind": kind, "channels": f"power/{element}", **window, **keys}


# Each event, and the change of the inputs that is the same.
EVENTS = [
    (event("line-trip", "branch/1-2", 5), {("branch", "1-2"): -1}),
    (event("line-trip", "branch/2-4", 10), {("branch", "2-4"): -1}),
    (event("generator-trip", "bus/3", 15), {("generator", "3"): -1}),
    (event("voltage-step", "bus/3", 20, size="2%"), {("set-point", "3"): 0.02 * 1.01}),
    (event("voltage-step", "bus/0", 25, size="-1%"), {("set-point", "0"): -0.01 * 1.02}),
    (event("tap-step", "branch/2-4", 30, size=3), {("controlled-tap", "2-4"): 3}),
]


@pytest.fixture(scope="module")
def town(tmp_path_factory):
    """The ring with a generator and a capacitor, and a feeder behind a tapped transformer."""
    net = ring()
    pp.create_gen(net, 3, 20, 1.01)
    pp.create_shunt(net, 1, -3, max_step=3)
    low, far = pp.create_buses(net, 2, 20)
    pp.create_transformer(net, 2, low, "25 MVA 110/20 kV", tap_pos=-1)
    pp.create_line(net, low, far, 3, "NA2XS2Y 1x185 RM/25 12/20 kV")
    pp.create_load(net, far, 6, 2)
    keys = keys_of(net, tmp_path_factory.mktemp("town"), event=[each for each, _ in EVENTS])
    return net, *built(keys, "power")


def changed(table, row, column, value, by_factor=False):
    def change(net):
        net[table].loc[row, column] = net[table].loc[row, column] * value if by_factor else value

    return change


@pytest.mark.parametrize(
    ("change", "inputs"),
    [
        (changed("line", 1, "r_ohm_per_km", 1.3, True), {("resistance", "1-2"): 0.3}),
        (changed("line", 1, "x_ohm_per_km", 0.8, True), {("reactance", "1-2"): -0.2}),
        (changed("line", 4, "c_nf_per_km", 2.0, True), {("susceptance", "4-5"): 1.0}),
        (changed("line", 0, "in_service", False), {("branch", "0-1"): -1}),
        (changed("trafo", 0, "in_service", False), {("branch", "2-4"): -1}),
        (changed("trafo", 0, "tap_pos", 2), {("controlled-tap", "2-4"): 3}),
        (changed("trafo", 0, "vn_hv_kv", 1.02, True), {("ratio", "2-4"): 0.02}),
        (changed("shunt", 0, "step", 3), {("shunt", "1"): 0.06}),
        (changed("gen", 0, "in_service", False), {("generator", "3"): -1}),
        (changed("gen", 0, "vm_pu", 1.03), {("set-point", "3"): 0.02}),
        (changed("load", 3, ["p_mw", "q_mvar"], 1.5, True), {("load", "5"): 3.0}),
        (changed("load", 0, "q_mvar", 9.0), {("reactive-load", "1"): 4.0}),
        (lambda net: pp.create_load(net, 4, 2.0), {("stray-load", "4"): 2.0}),
    ],
    ids=lambda each: " ".join(next(iter(each))) if isinstance(each, dict) else "",
)
def test_each_input_acts_as_the_same_change_does_in_pandapower(town, change, inputs):
    net, physics = copy.deepcopy(town[0]), town[2].values[0]
    ours = solved(physics, inputs_with(physics, inputs))[1]
    change(net)
    # pandapower leaves all change to the slack, where twin's generators take their share.
    net.gen.p_mw = 15 - ours[physics.channels.index("power/bus/3/p")]
    pp.runpp(net, numba=False, init="dc")
    theirs = phasors(net)
    for bus, voltage in voltages(physics, ours).items():
        assert voltage == pytest.approx(theirs.get(int(bus), 0.0), abs=1e-6), bus
    assert ours[physics.channels.index("power/bus/0/p")] == pytest.approx(
        net.res_bus.p_mw[0], abs=1e-4
    )


@pytest.mark.parametrize("number", range(len(EVENTS)), ids=[each["kind"] for each, _ in EVENTS])
def test_an_event_gives_the_plant_s_channels_whether_announced_or_as_an_input(town, number):
    (_, study, timeline), time_s = town, 300.0 * (number + 1)
    unaware, told = timeline.values[0], timeline.at(time_s)
    true = true_values(study, told, time_s)
    assert [each[:2] for each in told.inputs] == [each[:2] for each in unaware.inputs]
    for physics, changes in (unaware, EVENTS[number][1]), (told, {}):
        # The two share out a change among the machines by different rules.
        inputs = inputs_with(physics, changes)
        for _ in range(8):
            ours = solved(physics, inputs)[1]
            excess_mw = (true - ours)[physics.channels.index("power/bus/3/p")]
            inputs += inputs_with(physics, {("generation", "3"): -excess_mw}) - inputs_with(physics)
        assert_same_channels(physics, ours, true)
        check_slopes(physics, inputs)


def test_slopes_hold_where_the_voltages_have_collapsed(town):
    check_slopes(physics := town[2].values[0], inputs_with(physics), level=0.1)


def test_the_common_angle_turns_every_phasor_and_no_power(town):
    physics = town[2].values[0]
    inputs = inputs_with(physics)
    before, after = (solved(physics, np.r_[inputs[:-1], angle])[1] for angle in (0.0, 1.0))
    for bus, voltage in voltages(physics, before).items():
        assert voltages(physics, after)[bus] == pytest.approx(voltage * np.exp(1j))
    is_power = [name.endswith(("/p", "/q", "_mag")) for name in physics.channels]
    assert after[is_power] == pytest.approx(before[is_power], abs=1e-9)


@pytest.mark.parametrize("size", [0.0, 1.0, 1e6])
def test_wild_arguments_give_finite_numbers(town, size):
    physics, random = town[2].values[0], np.random.default_rng(0)
    counts = len(physics.scale), 0, len(inputs_with(physics))
    point = [size * random.normal(size=count) for count in counts]
    assert np.isfinite(physics.evaluate(*point, 300.0)).all()
    assert np.isfinite(physics.slopes(*point, 300.0).data).all()


def test_an_island_with_a_slack_of_its_own_stays_live(tmp_path):
    net = ring()
    far = pp.create_bus(net, 110)
    pp.create_line(net, 2, far, 10, OVERHEAD)
    pp.create_line(net, far, end := pp.create_bus(net, 110), 10, OVERHEAD)
    pp.create_ext_grid(net, end, 1.01, va_degree=-1.0)
    pp.create_load(net, far, 5, 1)
    physics = built(keys_of(net, tmp_path), "power")[1].values[0]
    ours = solved(physics, inputs_with(physics, {("branch", "2-4"): -1}))[1]
    net.line.loc[4, "in_service"] = False
    pp.runpp(net, numba=False)
    assert list(voltages(physics, ours).values()) == pytest.approx(phasors(net).tolist(), abs=1e-7)


def test_a_harmonic_s_source_gives_the_plant_s_voltages_also_after_a_trip(tmp_path):
    keys = keys_of(ring(), tmp_path, sensor=[{"kind": "pq"}], event=[EVENTS[0][0]])
    keys["power"] |= {"harmonics": HARMONICS}
    study, timeline = built(keys, "power@h5")
    unaware = timeline.values[0]
    for physics, time_s, changes in [
        (unaware, 0.0, {}),
        (unaware, 300.0, EVENTS[0][1]),
        (timeline.at(300.0), 300.0, {}),
    ]:
        # The source's current is not known beforehand, so it is fitted to all the channels.
        true, inputs = true_values(study, physics, time_s), inputs_with(physics, changes)
        units = [changes | {("emission", f"3/i_{part}@h5"): 1.0} for part in ("re", "im")]
        responses = np.transpose([solved(physics, inputs_with(physics, e))[1] for e in units])
        fitted = responses @ np.linalg.lstsq(responses, true, rcond=None)[0]
        assert abs(fitted - true).max() < 0.02 * abs(true).max()
        check_slopes(physics, inputs)


def test_a_three_phase_feeder_gives_the_plant_s_channels_also_after_a_trip(tmp_path):
    (tmp_path / "feeder.dss").write_text(FEEDER + TIE + BASES)
    keys = {"power": {"network": tmp_path / "feeder.dss"}, "sensor": SENSORS}
    study, timeline = built(keys, "power")
    inputs = inputs_with(physics := timeline.values[0])
    assert_same_channels(physics, solved(physics, inputs)[1], true_values(study, physics))
    check_slopes(physics, inputs)
    (tmp_path / "open.dss").write_text(FEEDER + BASES)
    study, timeline = built(keys | {"power": {"network": tmp_path / "open.dss"}}, "power")
    theirs = voltages(timeline.values[0], true_values(study, timeline.values[0]))
    changes, before = {("branch", "a-c"): -1}, voltages(physics, solved(physics, inputs)[1])
    for bus in "a.a", "a.b", "a.c":  # the supply's own impedance lies outside the equations
        changes["set-point", bus] = abs(theirs[bus]) - abs(before[bus])
        changes["supply-angle", bus] = np.angle(theirs[bus] / before[bus])
    opened = solved(physics, inputs_with(physics, changes))[1]
    assert voltages(physics, opened) == pytest.approx(theirs, abs=1e-5)
