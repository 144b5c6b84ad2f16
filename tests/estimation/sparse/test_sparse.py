import numpy as np
import pandapower
import pytest
from scipy import sparse
from twin.estimation.fusion.grid import Flow, Layout
from twin.estimation.sparse.factors import _factored
from twin.estimation.sparse.flow import SolvedGrid
from twin.estimation.sparse.update import Gain, Guess
from twin.scenarios import large_system

import twin
from twin.cases.power import power_case
from twin.estimation.static import least_squares as static
from twin.pipeline.history import prepare
from twin.scenario.study import Study

PMUS = [2, 6, 9, 10, 13, 14, 17, 19, 20, 22, 23, 25, 29]
GRID = {
    "duration": "10h",
    "history": "0s",
    "estimators": ["sparse"],
    "estimator": {"sparse": {"use": "fusion", "form": "sparse"}},
    "power": {"network": "ieee39", "step": "5min"},
    "sensor": [{"kind": "pmu", "at": PMUS}],
}
MIXED = [{"kind": "pmu", "at": PMUS[:5], "polar": True}, {"kind": "scada", "at": PMUS[5:]}]


def rmse(results):
    return results.scores.rmse.unstack()


def star_grid(folder):
    net = pandapower.create_empty_network()
    buses = [pandapower.create_bus(net, kv) for kv in (110, 20, 10, 20)]
    pandapower.create_ext_grid(net, buses[0])
    pandapower.create_transformer3w(net, *buses[:3], "63/25/38 MVA 110/20/10 kV")
    pandapower.create_line(net, buses[1], buses[3], 2.0, "NA2XS2Y 1x240 RM/25 12/20 kV")
    pandapower.create_loads(net, buses[2:], [8.0, 5.0], q_mvar=[2.0, 1.0])
    pandapower.to_json(net, str(folder / "star.json"))
    return {"power": {"network": str(folder / "star.json")}, "sensor": [{"kind": "scada"}]}


@pytest.mark.parametrize("with_star_point", [False, True])
def test_sparse_slopes_are_those_of_finite_differences(with_star_point, tmp_path):
    study = Study(GRID | (star_grid(tmp_path) if with_star_point else {"sensor": MIXED}))
    model = study.sites["power"].models(study.wiring("power"))["power"].values[0]
    state, rows = model.nominal_drivers, np.arange(len(model.channels))
    nudges = 1e-6 * np.eye(len(state))
    slopes = model.observe(state[:, None] + nudges, rows) - model.observe(
        state[:, None] - nudges, rows
    )
    assert model.sparse_jacobian(state).toarray() == pytest.approx(
        slopes / 2e-6, abs=1e-4, rel=1e-6
    )


@pytest.mark.parametrize("opened", [frozenset(), frozenset({3, 20})])
def test_the_sparse_gain_is_the_kalman_gain_of_the_dense_power_flow(opened):
    view = prepare(Study(GRID | {"sensor": MIXED}))[0].networks["power"]
    layout, random, rows = Layout(view.model, []), np.random.default_rng(0), view.measured
    flow, factors = Flow(view.model, layout, False), random.uniform(0.95, 1.05, layout.branches)
    structure, start = flow.structure(), view.model.grid.voltage
    loads, closed = (
        0.9 * structure.nominal + 0.1 * structure.nominal * ~structure.follows,
        np.ones(layout.branches),
    )
    closed[list(opened)] = 0
    dense = flow.solve(loads, factors * closed, layout.live(opened), start, by_factors=True)
    solved = SolvedGrid(flow, loads, factors, opened, start)
    assert solved.values == pytest.approx(dense.values, abs=1e-6)

    own, shared = sparse.diags_array((0.02 * structure.size) ** 2), 0.01 * structure.patterns[:, :3]
    sigma, innovations = random.uniform(0.01, 1, len(rows)), random.normal(size=(len(rows), 4))
    slopes = dense.by_loads[rows] / sigma[:, None]
    covariance = slopes @ (own + shared @ shared.T) @ slopes.T + np.eye(len(rows))
    gain = Gain(solved, Guess(loads, None, own, shared), rows, sigma)
    assert gain(innovations) == pytest.approx(np.linalg.solve(covariance, innovations), abs=1e-7)
    assert solved.backward(innovations, rows) == pytest.approx(
        dense.by_loads[rows].T @ innovations, abs=1e-6
    )
    assert solved.by_branches(innovations, rows) == pytest.approx(
        dense.by_factors[rows].T @ innovations, abs=1e-6
    )


def test_factor_analysis_finds_a_planted_mode_and_no_other():
    random, (loads, times) = np.random.default_rng(0), (600, 400)
    mode, size = random.normal(size=loads) * (np.arange(loads) < 100), random.uniform(0.5, 2, loads)
    own = random.normal(size=(loads // 2, times)).repeat(2, axis=0) * size[:, None]
    samples = (own + np.outer(mode, random.normal(size=times))) / np.sqrt(times)
    found = _factored(samples, 0.01 * size, paired=True)
    assert found.shared.shape[1] == 1
    assert abs(np.corrcoef(found.shared[:, 0], mode)[0, 1]) > 0.97
    covariance = found.own @ found.own.T
    assert covariance.diagonal(1)[0::2] == pytest.approx(size[0::2] * size[1::2], rel=0.3)


@pytest.mark.parametrize("sensors", [[{"kind": "scada"}], MIXED, MIXED[1:]])
def test_sparse_least_squares_gives_the_dense_answer(sensors, monkeypatch):
    setup = prepare(Study(GRID | {"history": "10min", "sensor": sensors}))[0]
    view = setup.networks["power"]
    readings = {"power": view.readings(view.history, 0)}
    dense = static.LeastSquares(setup).step(0.0, readings)["power"]
    monkeypatch.setattr(static, "DENSE_STATES", 0)
    found = static.LeastSquares(setup).step(0.0, readings)["power"]
    assert (abs(found.value - dense.value) <= 1e-4 * dense.std + 1e-12).all()
    assert found.std == pytest.approx(dense.std, rel=0.3, abs=1e-12)
    assert found.events == dense.events


@pytest.mark.parametrize("scenario", ["ieee39-gaslib40", "power-gas-heat"])
def test_it_is_nearly_as_good_as_the_dense_form_and_knows_its_error(run, scenario):
    times = {"ieee39-gaslib40": ("12h", "2d"), "power-gas-heat": ("4h", "1d")}[scenario]
    keys = {"extends": scenario, "estimator": GRID["estimator"], "estimators": ["fusion", "sparse"]}
    results = run(keys | dict(zip(("duration", "history"), times, strict=True)))
    assert (rmse(results).loc["sparse"] < 1.7 * rmse(results).loc["fusion"]).all()
    assert results.scores.coverage["sparse"].between(0.85, 0.999).all()
    assert all(0.9 < nis < 1.1 for nis in results.metrics["estimators"]["sparse"]["nis"].values())


def test_it_tells_a_biased_sensor_from_a_load_step_and_a_trip(run):
    trouble = {
        "fault": [
            {"kind": "bias", "channels": "power/branch/2-3/i_re", "size": "10sigma", "start": "2h"},
            {"kind": "outlier", "channels": "*", "size": "50%", "probability": 0.02},
        ],
        "event": [
            {"kind": "load-step", "channels": "power/bus/8", "size": "30%", "start": "5h"},
            {"kind": "line-trip", "channels": "power/branch/16-17", "start": "7h", "end": "9h"},
        ],
    }
    clean, troubled = run(GRID), run(GRID | trouble)
    assert (rmse(troubled) < 1.5 * rmse(clean)).all(axis=None)
    assert troubled.run["estimators"]["sparse"]["events"] == {
        "power: sensor bias found": 1,
        "power: jump accepted": 1,
        "power: branch 16-17 found open": 1,
        "power: branch 16-17 found closed": 1,
    }
    assert troubled.metrics["estimators"]["sparse"]["bad_data"]["precision"] > 0.9


def test_it_learns_wrong_line_parameters_from_the_history(run):
    keys = GRID | {"history": "1d", "duration": "5h"}
    exact, wrong = run(keys), run(keys | {"estimation": {"line_error": 0.02}})
    assert (rmse(wrong) < 1.2 * rmse(exact)).all(axis=None)


def test_it_follows_every_harmonic_order(run):
    keys = {"extends": "ieee33-harmonics", "duration": "10h", "history": "50h"}
    results = run(keys | {"estimator": GRID["estimator"], "estimators": ["wls", "sparse"]})
    for quantity in "voltage", "harmonic voltage":
        assert rmse(results)[quantity]["sparse"] < rmse(results)[quantity]["wls"] / 2
        assert results.scores.coverage["sparse", quantity] > 0.88


def test_at_real_size_fusion_is_sparse_by_itself_and_beats_least_squares(run, reference):
    keys = large_system.scenario(reference / "gas/gaslib-582/GasLib-582.net")
    results = run(keys | {"duration": "30min", "history": "5h"})
    assert (rmse(results).loc["fusion"] < rmse(results).loc["wls"]).all()
    assert (results.scores.coverage["fusion"] > 0.88).all()
    assert "fusion: takes its sparse form, as there are about 3,846 states" in results.run["notes"]


def test_the_large_grids_have_matpower_s_bus_numbers():
    loads = power_case("case1354pegase").net.load.p_mw
    assert (loads[3], loads[4], loads[10]) == (151, 171.41, 134)
    assert {"1", "9533"} <= set(power_case("ieee300").node_of)


@pytest.mark.parametrize(
    ("name", "options", "advice"),
    [
        ("sckf", {}, "use fusion, which takes a sparse form at this size, wls or robust-wls"),
        ("fusion", {"form": "dense"}, 'set form = "sparse"'),
        ("fusion", {"smooth": True}, "which cannot smooth"),
        ("fusion", {"smooth": True, "form": "sparse"}, "only the dense form can smooth"),
    ],
)
def test_a_dense_filter_names_the_alternative(name, options, advice):
    keys = {"power": {"network": "case1354pegase"}, "estimators": [name]}
    with pytest.raises(twin.InputError, match=advice):
        Study(keys | {"estimator": {name: options}})
