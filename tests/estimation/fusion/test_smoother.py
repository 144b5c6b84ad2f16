"""The fixed-lag smoother against batch least squares, and against the filter."""

import numpy as np
import pytest

import twin
from tests.estimation.fusion.linear import LISTED, SCANS, STATES, Toy
from tests.estimation.fusion.worlds import GAS, Outcome, World
from twin.estimation.fusion.belief import BIAS
from twin.estimation.fusion.estimator import Fusion
from twin.estimation.fusion.hindsight import LAG, HindsightBelief
from twin.estimation.fusion.smoother import Smoother

GRID = {"power": {"network": "grid10", "step": "5min"}, "sensor": [{"kind": "pmu", "at": [2, 5]}]}


def smoothed(world):
    return Outcome(world, Smoother(Fusion(world.setup, "dense"), world.steps))


@pytest.mark.parametrize("seed", range(2))
@pytest.mark.parametrize("then", ["nothing", "settling", "narrowing", "widening"])
def test_every_held_scan_has_the_batch_posterior(seed, then):
    toy, filtered, precision = Toy(seed), [], {"narrowing": 5.0, "widening": -0.2}.get(then)
    belief = HindsightBelief.of(np.zeros(STATES), np.diag(toy.initial))
    for scan in toy.scans:
        if scan.number == 7 and then == "settling":
            settled = belief.suspects["kind"] != BIAS
            belief = belief.settled(settled, ~settled, np.empty((len(settled), 0)))
        if scan.number == 2 and precision:
            belief = belief.rescaled(precision * (np.arange(STATES) == 4), np.zeros(STATES))
        listed = {**LISTED, 4: LISTED[4][1:]} if precision else LISTED
        belief, channels, _, root = toy.step(belief, scan, listed.get(scan.number))
        filtered.append(channels)
    every = np.concatenate(list(listed.values()))
    means, variances = toy.batch(SCANS, every, (4, precision) if precision else None)
    assert len(belief.held) == SCANS
    for held in belief.held:
        variance = held.variance + ((held.effects @ root) ** 2).sum(axis=1)
        assert filtered[held.number] + held.shift[:-1] == pytest.approx(
            means[held.number], abs=1e-5
        )
        assert variance[:-1] == pytest.approx(variances[held.number], abs=1e-5)


@pytest.mark.parametrize(("keys", "pattern"), [(GAS, "load$"), (GRID, "/i_")])
def test_it_is_closer_to_the_truth_than_the_filter_and_ends_where_that_does(keys, pattern):
    world = World(keys | {"duration": "3h"})
    before, after = world.filtered, smoothed(world)
    assert after.rmse(pattern) < 0.85 * before.rmse(pattern)
    assert after.coverage(pattern) > 0.9
    assert (after.std / before.std).filter(regex=pattern).median(axis=None) < 1
    assert after.value.iloc[-1].to_numpy() == pytest.approx(before.value.iloc[-1].to_numpy())
    assert after.estimator.calibrations() == before.estimator.calibrations()


def test_a_late_verdict_corrects_the_estimates_from_before_it():
    leak = {"kind": "gas-leak", "channels": "gas/node/4", "size": 0.5, "start": "1h"}
    world = World(GAS | {"duration": "2h", "event": [leak]})
    before, after = world.filtered, smoothed(world)
    assert after.said == before.said
    found = [
        t
        for (t, _), step in zip(world.steps, before.estimates, strict=True)
        if step["gas"].findings
    ]
    assert found[0] > 3600
    errors = [
        abs(each.error["gas/pipe/3/flow_out"].loc[3600 : found[0] - 1]).mean()
        for each in (before, after)
    ]
    # The meters leave the leak's place open, so the pipe gets only its share, and a wide interval.
    assert errors[1] < 0.8 * errors[0]
    assert after.sigmas().max() < 3 < 5 < before.sigmas().max()


def test_it_reads_no_further_ahead_than_its_lag_and_forgets_what_it_has_given():
    world, taken = World(GAS | {"duration": "3h"}), []
    fusion = Fusion(world.setup, "dense")
    smoother = Smoother(fusion, (taken.append(step) or step for step in world.steps))
    for number, step in enumerate(world.steps):
        smoother.step(*step)
        assert len(taken) == min(number + 1 + LAG, len(world.steps))
    assert [len(each.belief.held) for each in fusion.trackers.values()] == [LAG + 1]


def test_a_replay_smooths_and_keeps_findings_and_calibrations_and_a_run_refuses(run, tmp_path):
    step = {"kind": "load-step", "channels": "gas/node/3", "size": "50%", "start": "30min"}
    keys = GAS | {"duration": "1h", "history": "1h", "estimators": ["fusion"], "event": [step]}
    filtered, smooth = run(keys), {"estimator.fusion.smooth": True}
    samples = filtered.folder / "measurements.parquet"
    replay = twin.replay(keys, samples, out=tmp_path, set=smooth)
    assert not replay.metrics["estimators"]["fusion"].get("failed")
    both = filtered.estimates.merge(replay.estimates, on=["time", "channel"])
    assert len(both) == len(filtered.estimates)
    assert (both.std_y / both.std_x).median() < 0.99
    assert ("load-step", "gas/node/3") in zip(
        replay.events.kind, replay.events.element, strict=True
    )
    assert len(replay.calibrations) == len(filtered.calibrations) > 0
    with pytest.raises(twin.InputError, match="use it with twin replay"):
        run(keys, set=smooth)
