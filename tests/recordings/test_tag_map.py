"""Units, signs and names, against values worked out by hand or by pandapower."""

import cmath
import math

import numpy as np
import pandapower as pp
import pytest

import twin
from twin.readers.units import parse_unit
from twin.recordings.conversion import Conversion

P, Q = "gas/node/2/pressure", "gas/node/2/load"
PIPED = {"history": "0s", "gas": {"network": "gas5"}, "heat": {"network": "heat8"}}


def export(**tags):
    rows = zip(*tags.values(), strict=True)
    lines = (",".join(map(str, (900 * n, *row))) for n, row in enumerate(rows))
    return "\n".join([",".join(["time", *tags]), *lines])


@pytest.fixture(scope="module")
def town(tmp_path_factory):
    net = pp.create_empty_network(sn_mva=100)
    for name, kv in ("Nord", 110), ("Ost-West", 20), ("Süd 2", 20), ("Wind/1", 20):
        pp.create_bus(net, kv, name=name)
    pp.create_ext_grid(net, 0, 1.02, name="Grid")
    pp.create_transformer_from_parameters(net, 0, 1, 25, 110, 20, 0.3, 12, 14, 0.07, name="T1")
    for bus in 2, 3:
        pp.create_line_from_parameters(net, 1, bus, 3, 0.2, 0.12, 250, 0.4, name=f"K{bus}")
    pp.create_load(net, 2, 3, 1, name="Mill")
    pp.create_sgen(net, 3, 2, name="Park")
    pp.runpp(net)
    pp.to_json(net, str(path := tmp_path_factory.mktemp("town") / "town.json"))
    return net, {"history": "0s", "power": {"network": str(path)}}


def test_every_unit_of_gas_and_heat_gives_the_value_worked_out_by_hand(read):
    heat = "heat/node/3"
    cases = [
        (P, "barg", 28.9, 29.91325),
        (P, "psig", 100, 7.9080073),
        (P, "PSIA", 100, 6.8947573),
        (P, "kPa", 2991, 29.91),
        (P, "MPa(g)", 2, 21.01325),
        (P, "mbar ü", 50, 1.06325),
        (Q, "Nm³/h", 3600, 0.8),
        (Q, "1000 m3(n)/h", 3.6, 0.8),
        (Q, "Sm3/h", 3600, 0.8 * 273.15 / 288.15),
        (Q, "MMSCFD", 1, 28316.8466 / 86400 * 0.8 * 273.15 / 288.7056),
        (Q, "t/h", 7.2, 2),
        (Q, "kWh/h", 36000, 0.8),
        (f"{heat}/t_supply", "K", 353.15, 80),
        (f"{heat}/t_supply", "DEG F", 176, 80),
        (f"{heat}/t_supply", "℃", 80, 80),
        (f"{heat}/load", "kWth", 250, 0.25),
        (f"{heat}/load", "GJ/h", 3.6, 1),
        (f"{heat}/load", "kWh/15min", 250, 1),
        (f"{heat}/flow", "m³/h", 3.6, 0.98),
        (f"{heat}/flow", "l/min", 60, 0.98),
    ]
    keys = {"gas_density": 0.8, "calorific_value": 10}
    tags = [f"{n},{n}," for n in dict.fromkeys(case[0] for case in cases)]
    tag_map = read(f"time,{P}\n0,30", tags, PIPED, keys).study.tags
    by_name = {tag.target: tag for tag in tag_map.tags}
    density = tag_map.bases._sites["heat"].network.density_kg_m3 / 980
    for channel, unit, reading, expected in cases:
        (found,) = Conversion(tag_map).convert(
            by_name[channel], np.zeros(1), np.array([reading]), unit
        )
        expected *= density if channel.endswith("flow") else 1
        assert found.values == pytest.approx([expected], rel=1e-6), unit


@pytest.mark.parametrize("unit", ["mW", "furlong", "kW/m", "m", "1/h", "kVx"])
def test_what_is_no_known_unit_is_not_taken_for_one(unit):
    assert parse_unit(unit) is None


def test_a_grids_readings_under_its_own_names_are_those_of_pandapower(read, town):
    net, scenario = town
    bus, line, trafo = net.res_bus, net.res_line, net.res_trafo
    load_pu = math.hypot(3, 1) / 100 / bus.vm_pu[2]
    rows = {
        "a": ("bus/Nord/v_mag,kV", 112.2, "bus/0/v_mag", 1.02),
        "b": ("bus/süd2/v_mag,V L-N", bus.vm_pu[2] * 20e3 / 3**0.5, "bus/2/v_mag", bus.vm_pu[2]),
        "c": ("bus/Wind/1/v_mag,kV", bus.vm_pu[3] * 20 / 3**0.5, "bus/3/v_mag", bus.vm_pu[3]),
        "d": ("load/Mill/p,kW", 3000, "bus/2/p", bus.p_mw[2]),
        "e": ("generator/Park/p,W", 2e6, "bus/3/p", bus.p_mw[3]),
        "f": ("ext_grid/Grid/q,MVAR", net.res_ext_grid.q_mvar[0], "bus/0/q", bus.q_mvar[0]),
        "g": ("line/K2@to/i_mag,A", -1e3 * line.i_to_ka[0], "branch/2-1/i_mag", load_pu),
        "h": ("trafo/T1/p,MW", trafo.p_hv_mw[0], "branch/0-1/p", trafo.p_hv_mw[0]),
        "i": ("branch/T1@Ost-West/p,MW", 1, "branch/1-0/p", 1),
        "j": ("branch/Ost-West-Süd 2/q,kvar", 500, "branch/1-2/q", 0.5),
    }
    tags = [f"{tag},power/{row[0]}" for tag, row in rows.items()]
    found = read(export(**{tag: [row[1]] for tag, row in rows.items()}), tags, scenario)
    for _, _, channel, expected in rows.values():
        assert found.values(f"power/{channel}") == pytest.approx([expected]), channel
    assert '"c": is a factor of √3' in found.notes


def test_phasors_whole_or_by_halves_give_back_the_power_that_flows(read, town):
    net, scenario = town
    volts = cmath.rect(net.res_bus.vm_pu[2] * 20e3 / 3**0.5, math.radians(net.res_bus.va_degree[2]))
    amperes = (complex(3e6, 1e6) / 3 / volts).conjugate()  # into the load
    turned = math.degrees(cmath.phase(amperes)) % 360
    found = read(
        export(v=[volts], size=[abs(amperes)], angle=[turned], i=[f"{abs(amperes)}∠{turned}"]),
        "tag,channel,unit,scale\nv,power/bus/2/v,V,\nangle,power/load/Mill/i_angle,deg,\n"
        "size,power/load/Mill/i_mag,A,\ni,power/branch/2-1/i,A,-1",
        scenario,
    )

    def phasor(name):
        return complex(*(found.values(f"power/{name}_{part}")[0] for part in ("re", "im")))

    for current in "bus/2/i", "branch/2-1/i":
        assert 100 * phasor("bus/2/v") * phasor(current).conjugate() == pytest.approx(-3 - 1j)


def test_the_map_alone_gives_the_sensors_their_sigma_and_period(read):
    found = read(
        export(p=[2900, 2901], q=[1, 2], r=[3, 4]),
        f"Tag;Channel;Unit;Sigma;Period;Reporting;Note\np;{P};kPa;2,5;;exception;\n"
        f"q;{Q};kg/s;1,5 %;5 min;;guess\nr;;;;;;spare",
    )
    pressure, load = found.study.probes
    assert (pressure.sigma.value, pressure.period_s) == (pytest.approx(0.025), 900)
    assert (load.sigma.written(), load.period_s) == ("1.5%", 300)
    assert found.recorded.reporting == {P: "exception"}
    assert "marked as guesses" in found.notes and '"r"' not in found.notes


@pytest.mark.parametrize(
    ("readings", "expected_mw"),
    [
        ([100, 350, 600, 1100], [1, 1, 2]),
        ([99400, 99650, 99900, 150, 400], [1, 1, 1, 1]),
        ([65100, 65350, 64, 314], [1, 1, 1]),
        ([5000, 5250, 5500, 30, 280], [1, 1, 1]),
        ([5000, 5250, 0, 0, 6000, 6250], [1, 1, 1]),
        ([5000, 5250, 5500, 812345, 6000, 6250, 6500], [1, 1, 1, 1]),
        ([250, 500, 250, 125, 250, 125], [1, 2, 1, 0.5, 1, 0.5]),
    ],
    ids=["plain", "roll-over", "16 bits", "reset", "dropout", "spike", "amounts by interval"],
)
def test_energy_becomes_the_mean_power_of_its_interval(read, readings, expected_mw):
    found = read(export(e=readings), ["e,heat/node/3/load,kWh"], PIPED)
    assert found.values("heat/node/3/load") == pytest.approx(expected_mw)
    assert found.of("heat/node/3/load")["time"].max() == 900 * (len(readings) - 1)
    assert found.recorded.reporting == {"heat/node/3/load": "mean"}


def test_a_counter_gives_the_same_one_reading_at_a_time(read):
    readings = (99000 + np.cumsum(np.random.default_rng(1).uniform(100, 200, 20))) % 1e5
    found = read(export(e=readings), [f"e,{Q},kg counter"])
    conversion, (tag,) = Conversion(found.study.tags), found.study.tags.tags
    each = [
        conversion.convert(tag, np.array([900.0 * n]), readings[n : n + 1])[0].values
        for n in range(20)
    ]
    assert np.concatenate(each) == pytest.approx(found.values(Q))
    assert len(found.values(Q)) == 19


@pytest.mark.parametrize(
    ("header", "tags", "message"),
    [
        ("p", f"p,{P},furlong", 'line 2: the unit "furlong" is unknown'),
        ("p [furlong]", f"p,{P},", '"p": the unit "furlong" is unknown'),
        ("p", f"p,{P},kW", "is a unit of power, but gas/node/2/pressure is pressure"),
        ("p", f"p,{Q},m3/h", "Nm3/h"),
        ("p", f"p,{Q},MW", "calorific_value"),
        ("p [kPa]", f"p,{P},bar", 'is in "kPa", but tags.csv: line 2 says "bar"'),
        ("p", "p,gas/node/9/pressure,", 'node "9" is not in gas5'),
        ("p", "p,gas/node/1/load,", "it has pressure, supply"),
        ("p", "p,power/bus/1/p,", 'no network "power"'),
        ("p", f"p,{P},\nq,{P},", 'line 3: .* has the tag "p" already'),
        ("q", f"p,{P},", 'but has "q"'),
    ],
)
def test_a_faulty_map_or_unit_is_refused_with_its_place(read, header, tags, message):
    with pytest.raises(twin.InputError, match=message):
        read(f"time,{header}\n0,30\n", [tags])


def test_a_misspelt_column_of_the_map_is_refused(read):
    with pytest.raises(twin.InputError, match='did you mean "scale"'):
        read("time,p\n0,30\n", f"tag,channel,scales\np,{P},-1")
