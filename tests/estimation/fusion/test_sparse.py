"""The sparse form against dense algebra, against the dense form, and against the truth."""

import numpy as np
import pytest
from scipy import sparse

import twin
from tests.estimation.fusion.linear import STATES, Toy, suspect
from tests.estimation.fusion.worlds import Outcome, World
from twin.cases.power import power_case
from twin.estimation.fusion.belief import BIAS, JUMP, OUTLIER
from twin.estimation.fusion.dense import DenseBelief
from twin.estimation.fusion.estimator import Fusion
from twin.estimation.fusion.ldl import Factors, pattern_of
from twin.estimation.fusion.sparse import WINDOW, SparseBelief
from twin.estimation.fusion.system import Point
from twin.estimation.static.least_squares import LeastSquares
from twin.scenario.study import Study

GRID = {
    "duration": "90min",
    "power": {"network": "ieee39", "step": "5min"},
    "sensor": [{"kind": "scada"}],
}


def sparsely(keys):
    world = World(keys)
    return world, Outcome(world, Fusion(world.setup, "sparse"))


def test_the_factors_are_exact_with_equations_that_have_no_noise():
    random, (rows, columns, exact) = np.random.default_rng(0), (40, 30, np.arange(10))
    slopes = random.normal(size=(rows, columns)) * (random.random((rows, columns)) < 0.1)
    slopes[exact, exact] = 3.0
    diagonal = np.r_[random.uniform(1, 2, columns), -random.uniform(1, 2, rows)]
    diagonal[exact], diagonal[columns + exact] = 1e-20, -1e-20
    matrix = np.diag(diagonal)
    matrix[columns:, :columns], matrix[:columns, columns:] = slopes, slopes.T
    inverse, slopes = np.linalg.inv(matrix), sparse.csr_array(slopes)
    pattern = pattern_of(slopes, exact, exact, None)
    factors = Factors(slopes, diagonal, pattern, pattern.values(slopes))
    right = random.normal(size=(len(matrix), 3)) * (random.random((len(matrix), 3)) < 0.1)
    assert factors.solve(right) == pytest.approx(inverse @ right)
    assert factors.solve(right[:, 0]) == pytest.approx(inverse @ right[:, 0])
    assert factors.form(sparse.coo_array(right)) == pytest.approx(right.T @ inverse @ right)
    assert factors.inverse_diagonal()[0] == pytest.approx(inverse.diagonal())
    assert factors.log_determinant == pytest.approx(np.linalg.slogdet(matrix)[1])


@pytest.mark.parametrize("seed", range(3))
def test_it_is_the_dense_form_until_the_window_is_full(seed):
    toy, found = Toy(seed), []
    toy.transition = toy.transition._replace(angle=np.empty(0, int))
    # The first scan is steady, and so has no memory.
    steady = toy.linear._replace(matrix=sparse.csr_array(toy.matrix * (np.arange(9) < 8)))
    listed = np.concatenate([suspect(JUMP, 2, 1), suspect(BIAS, 0, 1), suspect(OUTLIER, 1, 2)])
    dense = DenseBelief.of(np.zeros(STATES), np.diag(toy.initial))
    for belief in dense, SparseBelief.of(toy.initial, np.arange(STATES) < 4):
        for scan in toy.scans[: WINDOW + 1]:
            prior = belief.predicted(toy.transition)
            update = prior.update(toy.linear if scan.number else steady, scan, prior.mean)
            update.observe(Point(np.zeros(3), np.zeros(STATES)), np.zeros(3), scan.value)
            belief = update.finished(update.solution(np.empty(0)), prior.suspects)
        update.consider(listed)
        change, roots = np.array([1.0, -2.0, 0.5]), np.eye(3)
        found.append(
            [
                *update.regression(),
                *update.solution(change),
                *update.channels(slice(None), roots)[:2],
                update.square,
                update.misfit(change * [0, 0, 1]),
                update.information().jumps[0, :4],
                update.information().outliers[0],
                update.scores(change[:, None]).jumps[:WINDOW, :4],
            ]
        )
    for ours, theirs in zip(*found[::-1], strict=True):
        assert ours == pytest.approx(theirs, rel=1e-4, abs=1e-4)


def test_it_beats_least_squares_and_knows_its_error():
    world, outcome = sparsely(GRID)
    assert outcome.rmse("/p$") < Outcome(world, LeastSquares(world.setup)).rmse("/p$")
    assert 0.9 < outcome.coverage() < 0.995
    assert not outcome.events


def test_it_finds_a_trip():
    trip = {"kind": "line-trip", "channels": "power/branch/16-17", "start": "20min"}
    outcome = sparsely(GRID | {"duration": "40min", "event": [trip]})[1]
    assert [each.element for each in outcome.findings if "trip" in each.kind] == [trip["channels"]]
    assert outcome.coverage(since_s=1200) > 0.88


def test_a_crowd_of_outliers_is_discarded_at_once():
    world = World(GRID | {"duration": "15min", "power": {"network": "ieee118", "step": "5min"}})
    readings = world.steps[-1][1]["power"]
    bad = np.random.default_rng(0).choice(len(readings.rows), 40, replace=False)
    readings.value[bad] += 30 * readings.sigma[bad]
    outcome = Outcome(world, Fusion(world.setup))
    (tracker,) = outcome.estimator.trackers.values()
    flagged = set(np.flatnonzero(outcome.estimates[-1]["power"].flagged))
    assert len(tracker.belief.discarded) >= 30
    assert len(flagged ^ set(bad)) <= 4
    assert outcome.coverage(since_s=world.steps[-1][0]) > 0.9


def test_it_follows_a_gas_network_through_a_load_step():
    step = {"kind": "load-step", "channels": "gas/node/3", "size": "50%", "start": "1h"}
    sensors = [{"kind": "pressure"}, {"kind": "flow"}]
    keys = {"duration": "3h", "gas": {"network": "gas5"}, "sensor": sensors, "event": [step]}
    outcome = sparsely(keys)[1]
    assert ("load-step", "gas/node/3") in outcome.found
    assert outcome.coverage() > 0.9


@pytest.mark.parametrize(("network", "form"), [("ieee39", "dense"), ("ieee118", "sparse")])
def test_the_form_follows_from_the_dense_one_s_cost(network, form):
    study = Study(GRID | {"power": {"network": network}, "estimators": ["fusion"]})
    assert study.estimators["fusion"].form == form
    assert any("takes its sparse form" in note for note in study.notes) == (form == "sparse")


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
