"""The yardstick: it is the Riccati solution, it is consistent, and its knowledge is its own."""

import gc
import types

import numpy as np
import pytest
from filterpy.kalman import KalmanFilter
from scipy.linalg import solve_discrete_are

import twin
from twin.pipeline.history import prepare
from twin.plants.draws import Noise, Wandering, wandering
from twin.scenario.study import Study
from twin.yardstick.blocks import Angle, Move, block_of
from twin.yardstick.bound import _learn
from twin.yardstick.errors import Change, Errors, predict, update

GAS = {
    "duration": "8h",
    "history": "0s",
    "estimators": ["bound"],
    "gas": {"network": "gas5", "step": "5min"},
    "sensor": [{"kind": "pressure"}, {"kind": "flow"}],
}


def test_the_error_is_that_of_a_kalman_filter_and_settles_at_the_riccati_solution():
    random = np.random.default_rng(0)
    F, H = 0.4 * random.normal(size=(3, 3)), random.normal(size=(2, 3))
    Q, sigma = np.diag([0.3, 0.1, 0.2]), np.array([0.5, 2.0])
    peer, truth = KalmanFilter(3, 2), random.normal(size=3)
    peer.x, peer.F, peer.H, peer.Q, peer.R = np.zeros(3), F, H, Q, np.diag(sigma**2)
    errors = Errors(-truth, np.eye(3))
    for _ in range(100):
        drawn, noise = random.multivariate_normal(np.zeros(3), Q), sigma * random.normal(size=2)
        truth = F @ truth + drawn
        peer.predict()
        peer.update(H @ truth + noise)
        prior = predict(errors, [Change(slice(0, 3), Move(F, Q, drawn))])
        errors, _ = update(prior, H, noise, sigma)
    assert truth + errors.error == pytest.approx(peer.x)
    assert prior.covariance == pytest.approx(solve_discrete_are(F.T, H.T, Q, np.diag(sigma**2)))


def test_one_metered_load_has_the_riccati_solution_of_its_own_process(run):
    spread, sigma, keep = 0.001, 0.001, np.exp(-300 / (6 * 3600))
    gas = GAS["gas"] | {"profile": "constant", "spread": spread}
    results = run(GAS | {"gas": gas, "sensor": [{"kind": "flow", "at": [3], "sigma": sigma}]})
    own = results.estimates.query("channel == 'gas/node/3/load'").iloc[-1]
    step = (spread * own.value) ** 2 * (1 - keep**2)
    prior = solve_discrete_are([[keep]], [[1]], [[step]], [[sigma**2]]).item()
    assert own["std"] == pytest.approx((1 / prior + 1 / sigma**2) ** -0.5, rel=0.005)


@pytest.mark.parametrize("period_s", [100.0, 300.0, 450.0, 900.0])
def test_a_series_between_its_knots_moves_as_its_block_says(period_s):
    randoms = [np.random.default_rng(seed) for seed in range(200)]
    draw = wandering(Noise(2.0, 1000.0), 300.0 * np.arange(40), randoms)
    block, state, last, squares, variances = block_of(draw, [period_s]), 0.0, None, 0.0, 0.0
    for time_s in period_s * np.arange(12):
        move = block.move(last, time_s)
        state, last = move.transition @ (state * np.ones(block.size)) + move.drawn, time_s
        true = [np.interp(time_s, draw.times_s, series) for series in draw.values.T]
        assert block.readout(time_s) @ state == pytest.approx(true)
        squares, variances = squares + move.drawn @ move.drawn, variances + move.covariance.trace()
    assert squares == pytest.approx(variances, rel=0.12)


def test_the_common_angle_strays_as_the_integral_of_its_frequency_does():
    knots, noise = 0.01 * np.arange(200_001), Noise(0.02, 3.0)
    hz = wandering(noise, knots, [np.random.default_rng(0)]).values
    angles, block = 2 * np.pi * 0.01 * np.cumsum(hz), Angle(Wandering(noise, knots, hz))
    block.note(0.0, angles[0])
    moves = []
    for second in range(1, 2000):
        block.note(float(second), angles[100 * second])
        moves.append(block.move(second - 1.0, float(second)))
    drawn = np.array([move.drawn for move in moves])
    assert np.cov(drawn.T) == pytest.approx(moves[0].covariance, rel=0.15)


def test_in_the_field_it_is_consistent_and_ahead_despite_faults_events_and_late_samples(run):
    troubles = {
        "fault": [{"kind": "outlier", "channels": "*"}],
        "event": [{"kind": "load-step", "channels": "gas/node/3", "size": "30%", "start": "2h"}],
        "link": [{"jitter": "100s", "loss": 0.1}],
        "estimation": {"wait": "2min"},
        "estimators": ["bound", "robust-wls", "robust-kf"],
    }
    results = run(GAS | troubles | {"truth": "field"})
    own, rmse = results.metrics["estimators"]["bound"], results.scores.rmse.unstack()
    assert own["nis"]["gas"] == pytest.approx(1, abs=0.15)
    assert own["bad_data"]["precision"] == own["bad_data"]["recall"] == 1
    assert (rmse.drop("bound") > rmse.loc["bound"]).all(axis=None)
    assert results.metrics["yardsticks"] == ["bound"]


def test_the_history_teaches_it_the_lines_without_a_bias():
    """With the plant's real draws, the supply's line comes out about 2.5σ short on every seed."""
    keys = {"truth": "field", "history": "1d", "power": {"network": "grid10", "step": "5min"}}
    keys["sensor"] = [{"kind": "scada", "sigma": "1%", "voltage_sigma": 0.002}]
    scaled = []
    for seed in 2, 3, 4:
        study = Study(keys | {"seed": seed})
        learnt = _learn(study, list(study.plant("power", study.run_span).channels))
        lines = slice(-len(study.sites["power"].file_errors()), None)
        scaled.append((learnt.error / np.sqrt(learnt.covariance.diagonal()))[lines])
    assert abs(np.mean(scaled, axis=0)).max() < 2


def test_nothing_that_it_is_told_can_be_reached_from_a_setup():
    keys = {"extends": "power-gas-heat", "truth": "field", "history": "10min", "estimators": []}
    waiting, seen, modules = [prepare(Study(keys))[0]], set(), set()
    while waiting:
        each = waiting.pop()
        if id(each) not in seen and not isinstance(each, type | types.ModuleType):
            seen.add(id(each))
            modules.add(".".join(str(type(each).__module__).split(".")[:2]))
            is_function = isinstance(each, types.FunctionType)
            waiting += (each.__closure__ or ()) if is_function else gc.get_referents(each)
    assert {name for name in modules if name.startswith("twin.")} <= {
        *("twin.estimation", "twin.instruments", "twin.networks", "twin.timeline")
    }


@pytest.mark.parametrize(
    ("keys", "cause"),
    [
        ({"estimators": ["mine"], "estimator": {"mine": {"use": "bound"}}}, "no other name"),
        ({"sensor": [{"kind": "flow", "noise": "cauchy"}]}, "Gaussian"),
        ({"gas": {"network": "gas5", "profile": "monte-carlo"}}, "knows only the statistics"),
        ({"estimators": ["twin.yardstick.bound:Bound"]}, "missing a required argument"),
    ],
)
def test_it_is_refused_under_another_name_or_where_it_would_be_no_bound(keys, cause):
    with pytest.raises(twin.InputError, match=cause):
        Study(GAS | keys)
