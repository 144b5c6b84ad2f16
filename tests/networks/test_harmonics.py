import numpy as np
import pandapower as pp
import pytest

from twin.cases.power import power_case
from twin.errors import InputError
from twin.networks.harmonics import balanced, elements
from twin.networks.harmonics.balanced import BalancedHarmonics
from twin.networks.harmonics.circuit import thd_percent
from twin.networks.harmonics.engine import Command, Engine
from twin.networks.harmonics.sources import INVERTER, HarmonicSource
from twin.networks.power.convert import grid_from_pandapower

ORDERS = (5, 7, 11, 13)
SPECTRUM = (
    "new spectrum.inverter numharm=5 harmonic=[1 5 7 11 13] %mag=[100 18.24 11.9 5.73 4.01] "
    "angle=[0 -55.68 -84.11 -143.56 -175.58]"
)
ORDINARY, CONVERTER = "spectrum=defaultvsource", "spectrum=inverter %seriesrl=100 puxharm=1e12"


def opendss_harmonics(lines, supply_ohm):
    """Phase-a volts by order and bus. The supply is ideal at the fundamental, as in pandapower."""
    engine = Engine("peer", [Command("peer", line) for line in lines])
    engine.start_harmonics()
    engine.dss(f"vsource.source.z1=[{supply_ohm.real} {supply_ohm.imag}]")
    found = {}
    for order in ORDERS:
        engine.solve_harmonic(order)
        found[order] = dict(zip(engine.nodes(), engine.volts(), strict=True))
    return found


def supplied_bus(s_sc_mva=100.0, rx=0.0):
    """A supply at bus 0, and a very short link to bus 1."""
    net = pp.create_empty_network()
    pp.create_buses(net, 2, 20.0)
    pp.create_ext_grid(net, 0, s_sc_max_mva=s_sc_mva, rx_max=rx)
    pp.create_line_from_parameters(net, 0, 1, 1.0, 1e-4, 1e-4, 0.0, 1.0)
    return net


def flat_harmonics(net, orders, bus="1"):
    source = HarmonicSource(bus, 1.0, dict.fromkeys(orders, (1.0, 0.0)))
    return BalancedHarmonics(grid_from_pandapower(net, "test"), orders, [source])


def test_ieee33_is_within_one_percent_of_opendss():
    grid, shares = power_case("ieee33"), {18: 0.6, 30: 0.4}
    net = grid.net
    lines = ["new circuit.c bus1=1 basekv=12.66 z1=[1e-7 1e-7] z0=[1 1]", SPECTRUM]
    for row in net.line[net.line.in_service].itertuples():
        r, x = row.r_ohm_per_km * row.length_km, row.x_ohm_per_km * row.length_km
        lines.append(
            f"new line.{row.Index} bus1={row.from_bus} bus2={row.to_bus} "
            f"r1={r} x1={x} r0={r} x0={x} c1=0 c0=0"
        )
    for row in net.load.itertuples():
        share = shares.get(row.bus, 0.0)
        for name, part, kind in ("a", 1 - share, ORDINARY), ("b", share, CONVERTER):
            if part:
                lines.append(
                    f"new load.{row.bus}{name} bus1={row.bus} kv=12.66 vminpu=0.5 {kind} "
                    f"kw={1e3 * part * row.p_mw} kvar={1e3 * part * row.q_mvar}"
                )
    supply_mva = 20 * np.hypot(*net.res_ext_grid.iloc[0])  # the documented default
    peer = opendss_harmonics(lines, 12.66**2 / supply_mva * (0.1 + 1j) / abs(0.1 + 1j))
    sources = [HarmonicSource(str(bus), share, INVERTER) for bus, share in shares.items()]
    ours, worst = BalancedHarmonics(grid, ORDERS, sources), 0.0
    for order in ORDERS:
        for bus, node in grid.node_of.items():
            volts = ours.circuit(order).voltage[node] * 12660 / 3**0.5
            worst = max(worst, abs(volts / peer[order][f"{bus}.a"] - 1))
    print(f"\nieee33: harmonic phasors differ from OpenDSS's by at most {100 * worst:.1e}%")
    assert worst < 1e-4


def test_a_delta_wye_transformer_shifts_each_sequence_as_in_opendss():
    net = supplied_bus(rx=0.1)
    pp.create_bus(net, 0.4)
    pp.create_transformer_from_parameters(
        net, 1, 2, 1.0, 20.0, 0.41, 1.0, np.hypot(1, 6), 0.0, 0.0, shift_degree=30
    )
    pp.create_load(net, 2, 0.5, 0.2)
    pp.create_shunt(net, 2, -0.1)
    grid = grid_from_pandapower(net, "test")
    ours = BalancedHarmonics(grid, ORDERS, [HarmonicSource("2", 1.0, INVERTER)])
    lines = [
        "new circuit.c bus1=1 basekv=20 z1=[1e-4 1e-4] z0=[1 1]",
        SPECTRUM,
        "new transformer.t buses=[1 2] conns=[delta wye] kvs=[20 0.41] kvas=[1000 1000] xhl=6 "
        "%loadloss=1",
        f"new load.a bus1=2 kv=0.4 kw=500 kvar=200 {CONVERTER}",
        "new capacitor.a bus1=2 kv=0.4 kvar=100",
    ]
    peer = opendss_harmonics(lines, 4 * (0.1 + 1j) / abs(0.1 + 1j))
    for order, degrees in (5, -30), (7, 30), (11, -30), (13, 30):
        _, high, low = ours.circuit(order).voltage
        assert high * 20e3 / 3**0.5 == pytest.approx(peer[order]["1.a"], rel=1e-3)
        assert low * 400 / 3**0.5 == pytest.approx(peer[order]["2.a"], rel=1e-3)
        assert np.angle(high / low, deg=True) == pytest.approx(degrees, abs=1)


@pytest.mark.parametrize("resonance", [5, 11, 17])
def test_a_capacitor_resonates_at_the_root_of_short_circuit_power_over_its_own(resonance):
    net = supplied_bus(100.0, rx=0.02)
    pp.create_shunt(net, 1, -100.0 / resonance**2)
    pp.create_load(net, 1, 1.0)
    orders = [order for order in range(2, 26) if order % 3]
    ours = flat_harmonics(net, orders)
    ohms = {order: abs(ours.circuit(order).voltage[1]) / 0.01 for order in orders}
    peak = max(ohms, key=ohms.get)
    print(f"\nresonance expected at order {resonance}, found at {peak}")
    assert peak == resonance
    assert ohms[peak] == pytest.approx((0.01 * resonance) ** 2 / 0.0002, rel=0.02)  # X² / R


def test_a_long_line_matches_many_short_ones():
    far = []
    for sections in (1, 12):
        net = pp.create_empty_network()
        pp.create_buses(net, sections + 1, 345.0)
        pp.create_ext_grid(net, 0, s_sc_max_mva=5000.0)
        for bus in range(sections):
            pp.create_line_from_parameters(net, bus, bus + 1, 240 / sections, 0.03, 0.3, 12.0, 1.0)
        pp.create_load(net, sections, 100.0)
        ours = flat_harmonics(net, [13], str(sections))
        far.append(ours.solve(np.ones(sections + 1, complex), ours.grid.loads.power)[13][-1])
    assert far[0] == pytest.approx(far[1], rel=1e-9)


def test_a_reactor_and_a_capacitor_that_cancel_at_the_fundamental_do_not_at_a_harmonic():
    net = supplied_bus()
    pp.create_shunt(net, 1, 2.0)
    pp.create_shunt(net, 1, -2.0)
    shunt = elements.shunt_admittance(grid_from_pandapower(net, "test"), 5)
    assert shunt[1] == pytest.approx(2j * 5 - 2j / 5)


def test_machines_damp_with_their_subtransient_and_locked_rotor_impedances():
    net = supplied_bus()
    net.line.x_ohm_per_km, net.sn_mva = 1.0, 10.0
    pp.create_gen(net, 1, 1.0, sn_mva=10.0, vn_kv=20.0, xdss_pu=0.15, rdss_ohm=0.4)
    pp.create_motor(net, 1, 0.8, 0.8, lrc_pu=5.0, rx=0.75)
    grid = grid_from_pandapower(net, "test")
    motor, generator = 0.5 / (0.6 + 0.8j * 7), 1 / (0.01 + 0.15j * 7)
    assert BalancedHarmonics(grid, [7], []).damping(7)[1, 1] == pytest.approx(motor + generator)
    tripped = BalancedHarmonics(grid.without_generator("1"), [7], [])
    assert tripped.damping(7)[1, 1] == pytest.approx(motor)


@pytest.mark.filterwarnings("ignore")
def test_every_kind_of_branch_has_pandapowers_own_admittance_at_order_one():
    from pandapower.networks import example_multivoltage

    grid = grid_from_pandapower(example_multivoltage(), "multivoltage")
    ours, theirs = elements.end_admittance(grid, 1).toarray(), grid.end_admittance.toarray()
    assert ours == pytest.approx(theirs, rel=2e-3)  # the rest is the long-line correction
    source = HarmonicSource(str(grid.net.load.bus.iloc[-1]), 1.0, INVERTER)
    assert abs(BalancedHarmonics(grid, ORDERS, [source]).circuit(5).voltage).max() > 0


def test_only_source_buses_inject_once_damping_is_counted():
    grid = power_case("ieee39")
    ours = BalancedHarmonics(grid, ORDERS, [HarmonicSource("8", 0.3, INVERTER)])
    for order in ORDERS:
        circuit = ours.circuit(order)
        injected = (circuit.admittance + ours.damping(order)) @ circuit.voltage
        assert list(np.flatnonzero(abs(injected) > 1e-10)) == [grid.node_of["8"]]
        assert (ours.damping(order) != BalancedHarmonics(grid, [order], []).damping(order)).nnz == 0


def test_a_tripped_branch_leaves_dead_nodes_at_zero_and_their_sources_silent():
    grid = power_case("ieee33").without_branch("6-26")
    near, lost = HarmonicSource("18", 0.5, INVERTER), HarmonicSource("30", 0.5, INVERTER)
    voltage = grid.voltage * grid.live
    both = BalancedHarmonics(grid, [5], [near, lost])
    found = both.solve(voltage, grid.loads.power)[5]
    assert np.array_equal(found != 0, grid.live)
    assert found == pytest.approx(BalancedHarmonics(grid, [5], [near]).circuit(5).voltage)
    assert (both.circuit(5).end_admittance @ found)[grid.end_of["6-26"]] == 0


def test_a_scaled_branch_is_the_same_as_a_shorter_line():
    net = supplied_bus()
    net.line.x_ohm_per_km = 2.0
    grid = grid_from_pandapower(net, "test").with_branches_scaled(np.array([2.0]))
    admittance = BalancedHarmonics(grid, [5], []).circuit(5).admittance
    assert admittance[0, 0] == pytest.approx(2 * 400 / (1e-4 + 10j))


def test_the_sparse_solver_agrees_with_the_dense_one(monkeypatch):
    case = power_case("ieee39"), ORDERS, [HarmonicSource("8", 0.3, INVERTER)]
    dense = BalancedHarmonics(*case).circuit(11).voltage
    monkeypatch.setattr(balanced, "DENSE_NODES", 0)
    assert BalancedHarmonics(*case).circuit(11).voltage == pytest.approx(dense)


def test_thd_is_the_root_sum_square_over_the_fundamental():
    phasors = {1: np.array([2j, 0]), 5: np.array([0.06, 0]), 7: np.array([0.08j, 0])}
    assert thd_percent(phasors) == pytest.approx([5.0, 0.0])


def test_every_problem_with_orders_and_sources_is_reported_at_once():
    sources = [HarmonicSource("1", 0.5, INVERTER), *2 * [HarmonicSource("18", 0.6, INVERTER)]]
    with pytest.raises(InputError) as caught:
        BalancedHarmonics(power_case("ieee33"), [1, 5, 5, 9], sources)
    for words in ("2 or more", "2 times", "no load there", "add up to 1.2", "9 is zero-sequence"):
        assert words in str(caught.value)
