"""Gas networks of pandapipes, against closed forms and against pandapipes' own results."""

import sys

import numpy as np
import pytest
from scipy.optimize import brentq

from tests.readers.networks.pipes_files import (
    GAS,
    between,
    nominal,
    pipe,
    saved,
    saved_table,
    tagged,
)
from twin.errors import InputError
from twin.networks.gas.equations import Equations
from twin.networks.gas.simulation import steady_state

AIR_BAR, KELVIN = 1.01325, 283.15
IDEAL = GAS | {"compressibility": ("Constant", {"value": 1.0})}
C2 = 101325 * KELVIN / (0.8 * 273.15)


def line(count=2, **tables):
    return {
        "junction": [{"name": "abcdefgh"[n], "tfluid_k": KELVIN} for n in range(count)],
        "ext_grid": [{"junction": 0, "p_bar": 0.05, "type": "pt"}],
        "pipe": [pipe(0, 1)],
        "sink": [{"junction": 1, "mdot_kg_per_s": 0.02}],
    } | tables


def town():
    """Three pressure levels on a hill, with every kind of element."""
    heights = [300, 320, 310, 312, 340, 335, 330, 305, 300]
    return {
        "junction": [{"tfluid_k": 280.0 + n, "height_m": h} for n, h in enumerate(heights)],
        "ext_grid": [
            {"junction": 0, "p_bar": 16.0, "t_k": 288.0, "type": "pt"},
            {"junction": 8, "p_bar": 4.0, "type": "p"},
        ],
        "pipe": [
            pipe(0, 1, 3.0, loss_coefficient=20.0),
            pipe(1, 2, 2.0, sections=3, loss_coefficient=5.0),
            pipe(0, 2, 6.0, k_mm=0.01),
            pipe(3, 4),
            pipe(5, 6, 4.0),
            pipe(7, 8),
            pipe(0, 4, in_service=False),
        ],
        "valve": [
            {
                "junction": 2,
                "element": 2,
                "et": "pi",
                "inner_diameter_mm": 40.0,
                "loss_coefficient": 4.0,
            },
            {"junction": 1, "element": 6, "et": "ju", "inner_diameter_mm": 40.0, "opened": False},
        ],
        "press_control": [between(2, 3, controlled_junction=4, controlled_p_bar=0.8)],
        "compressor": [between(1, 5, pressure_ratio=1.3)],
        "flow_control": [between(2, 7, controlled_mdot_kg_per_s=0.1)],
        "sink": [
            {"junction": 4, "mdot_kg_per_s": 0.1, "scaling": 1.5},
            {"junction": 6, "mdot_kg_per_s": 0.6},
            {"junction": 6, "mdot_kg_per_s": 9.0, "in_service": False},
            {"junction": 0, "mdot_kg_per_s": 0.2},
        ],
        "source": [{"junction": 1, "mdot_kg_per_s": 0.05}],
        "mass_storage": [{"junction": 2, "mdot_kg_per_s": 0.03}],
    }


# What pandapipes 0.16.0 finds for the town, in bar gauge.
TOWN_BAR = {
    "nikuradse": [16.0, 15.1857, 15.2205, 0.9303, 0.8, 20.014, 18.5863, 4.0203, 4.0],
    "colebrook": [16.0, 15.1167, 15.1469, 0.938, 0.8, 19.9245, 18.4629, 4.0222, 4.0],
    "swamee-jain": [16.0, 15.1129, 15.1435, 0.939, 0.8, 19.9196, 18.4488, 4.0223, 4.0],
}


@pytest.fixture
def solved(tmp_path):
    return lambda tables, fluid=GAS, **keys: nominal(
        "gas", saved(tmp_path / "net.json", fluid, tables), **keys
    )


def gauge(values, node, height_m):
    return values[f"gas/node/{node}/pressure"] - AIR_BAR * (1 - 0.0065 * height_m / 288.15) ** 5.255


def said(site, words):
    return any(words in note for note in site.notes)


@pytest.mark.parametrize("formula", TOWN_BAR)
def test_a_town_with_every_element_has_the_pressures_of_pandapipes(solved, formula):
    tables = town() | {"user_pf_options": {"friction_model": formula}}
    _, values = solved(tables)
    bar = [gauge(values, n, row["height_m"]) for n, row in enumerate(tables["junction"])]
    assert bar == pytest.approx(TOWN_BAR[formula], abs=3e-3)
    assert values["gas/node/0/supply"] == pytest.approx(0.15 + 0.6 + 0.2 - 0.05 + 0.03 + 0.1)
    assert values["gas/node/8/supply"] == pytest.approx(-0.1)


@pytest.mark.parametrize("formula", TOWN_BAR)
@pytest.mark.parametrize("share", [1e-3, -0.2, 1.0])
def test_the_slopes_of_each_friction_law_are_its_derivatives(solved, formula, share):
    network = solved(town() | {"user_pf_options": {"friction_model": formula}})[0].network
    equations = Equations(network, 2000.0)
    state = steady_state(equations, network.load_kg_s)
    state[equations.pressures :] *= share
    nudges = 1e-8 * np.eye(equations.size)
    slopes = equations.forces(state[:, None] + nudges) - equations.forces(state[:, None] - nudges)
    assert equations.jacobian(state).toarray() == pytest.approx(slopes / 2e-8, abs=1e-5, rel=1e-5)


def test_a_house_connection_obeys_hagen_and_poiseuille(solved):
    sink = [{"junction": 1, "mdot_kg_per_s": 1e-5}]
    _, values = solved(line(sink=sink, pipe=[pipe(0, 1, inner_diameter_mm=20.0)]), IDEAL)
    density = (AIR_BAR + 0.05) * 1e5 / C2
    drop_pa = 128 * 1.1e-5 * 500 * 1e-5 / (np.pi * density * 0.02**4)
    assert (0.05 - gauge(values, "b", 0)) * 1e5 == pytest.approx(drop_pa, rel=0.035)  # roughness


def test_colebrook_is_recognised_by_the_saved_friction_factors(solved):
    reynolds = 4 * 0.02 / (np.pi * 0.1 * 1.1e-5)
    factor = brentq(
        lambda f: f**-0.5 + 2 * np.log10(1e-3 / 3.71 + 2.51 / (reynolds * f**0.5)), 0.01, 0.1
    )
    site, values = solved(line(res_pipe=[{"reynolds": reynolds, "lambda": factor}]), IDEAL)
    squares = factor * 500 * C2 * 0.02**2 / (0.1 * (np.pi * 0.1**2 / 4) ** 2) / 1e10
    assert values["gas/node/b/pressure"] == pytest.approx(((AIR_BAR + 0.05) ** 2 - squares) ** 0.5)
    assert said(site, "colebrook")


def test_the_columns_of_old_versions_read_like_the_new(solved):
    old_pipe = between(0, 1, length_km=0.5, diameter_m=0.1, k_mm=0.1, alpha_w_per_m2k=0.0)
    old_valve = between(1, 2, diameter_m=0.03, loss_coefficient=2.0)
    valve = {"junction": 1, "element": 2, "inner_diameter_mm": 30.0, "loss_coefficient": 2.0}
    sink = [{"junction": 2, "mdot_kg_per_s": 0.02}]
    new = solved(line(3, sink=sink, valve=[valve | {"diameter_m": 9.0}]))[1]
    assert solved(line(3, sink=sink, valve=[old_valve], pipe=[old_pipe]))[1] == pytest.approx(new)
    assert new["gas/node/c/pressure"] < new["gas/node/b/pressure"] - 1e-3


def test_what_a_shut_valve_cuts_off_is_noted_and_comes_back_when_it_is_opened(solved):
    valve = {"name": "gate", "junction": 1, "element": 2, "opened": False}
    tables = line(3, valve=[valve], sink=[{"junction": 2, "mdot_kg_per_s": 0.02}])
    site, values = solved(tables)
    assert "gas/node/c/pressure" not in values
    assert said(site, "loads of 0.02 kg/s are cut off")
    assert solved(tables, open=["gate"])[1]["gas/valve/gate/flow"] == pytest.approx(0.02)


def test_a_regulator_holds_its_pressure_in_the_field_and_may_raise_it(solved):
    control = between(1, 2, name="r", controlled_junction=2, controlled_p_bar=0.5)
    tables = line(3, press_control=[control], sink=[{"junction": 2, "mdot_kg_per_s": 0.02}])
    site, values = solved(tables, outlet_control=True, load_scale=0.5)
    assert gauge(values, "c", 0) == pytest.approx(0.5)
    assert said(site, "so is a compressor")
    assert solved(tables, outlet_pressure={"r": 1.3})[1]["gas/node/c/pressure"] == pytest.approx(
        1.3
    )


def test_elements_keep_their_names_and_places(solved):
    names = ["Süd / 1", "twice", "twice", None]
    tables = line(
        junction=[{"name": name, "tfluid_k": KELVIN} for name in names],
        junction_geodata=[{"x": 10.0 * n, "y": 5.0} for n in range(4)],
        pipe=[pipe(0, 1, name="main"), pipe(1, 2), pipe(2, 3, 0.0)],
        sink=[{"name": "meter 7", "junction": 3, "mdot_kg_per_s": 0.01}],
    )
    site, _ = solved(tables)
    drawing = site.drawing()
    assert list(drawing["nodes"]) == ["Süd _ 1", "twice-1", "twice-2", "3"]
    assert drawing["nodes"]["twice-2"] == (20.0, 5.0)
    assert [edge[2:] for edge in drawing["edges"]] == [
        ["pipe", "main"],
        ["pipe", "1"],
        ["short_pipe", "2"],
    ]
    assert (site.node("meter 7"), site.node("2")) == ("3", "twice-2")


def test_results_that_the_network_no_longer_gives_are_noted(solved):
    site, _ = solved(line(res_junction=[{"p_bar": 0.05}, {"p_bar": 0.03}]))
    assert said(site, "differs from the file's results")


def test_no_module_that_the_file_names_is_imported(solved):
    controller = [{"object": tagged("colorsys", "Controller", {})}]
    sys.modules.pop("colorsys", None)
    site, _ = solved(line(controller=controller))
    assert said(site, "controllers are not run")
    assert not {"colorsys", "pandapipes"} & set(sys.modules)


@pytest.mark.parametrize(
    ("tables", "words"),
    [
        ({"pump": [between(0, 1)]}, "pump 0: a pump's curve is not modelled"),
        ({"burner": [{"junction": 1}]}, "burner 0: is a component that twin does not know"),
        ({"pipe": [pipe(0, 7)]}, "pipe 0: to_junction is 7, but there is no such junction"),
        ({"pipe": [pipe(0, 1, None)]}, "pipe 0: length_km is missing"),
        ({"pipe": [pipe(0, 1, "0,5")]}, 'length_km is "0,5"'),
        ({"pipe": [pipe(0, 1, inner_diameter_mm=0.1)]}, "inner_diameter_mm: 0.0001 m is outside"),
        ({"pipe": [pipe(0, 1, in_service="no")]}, "enter true or false"),
        ({"ext_grid": []}, "no ext_grid in service"),
        ({"sink": 3}, "sink: cannot read it"),
        ({"user_pf_options": {"friction_model": "moody"}}, 'friction_model "moody" is unknown'),
    ],
)
def test_what_cannot_be_modelled_is_refused_with_its_place(solved, tables, words):
    with pytest.raises(InputError, match=f"net.json: .*{words}"):
        solved(line(**tables))


def test_schutterwald_has_the_pressures_and_flows_of_pandapipes(reference):
    path = reference / "gas/schutterwald/schutterwald_gas.json"
    site, values = nominal("gas", path)
    junctions, results = saved_table(path, "junction"), saved_table(path, "res_junction")
    theirs = np.array([results[n]["p_bar"] for n in junctions])
    ours = np.array([gauge(values, row["name"], row["height_m"]) for row in junctions.values()])
    flows = [values[f"gas/pipe/{each.id}/flow_in"] for each in site.network.pipes]
    their_flows = [row["mdot_from_kg_per_s"] for row in saved_table(path, "res_pipe").values()]
    miss, flow_miss = abs(ours - theirs).max(), abs(np.subtract(flows, their_flows)).max()
    print(f"\n{miss:.2g} bar of {np.ptp(theirs):.3g} bar; {flow_miss:.2g} kg/s")
    assert miss < 1e-3 * np.ptp(theirs)
    assert flow_miss < 1e-5
