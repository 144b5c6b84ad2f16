"""The dense form against a plain Kalman filter whose state has the suspects' amplitudes."""

import numpy as np
import pytest

from tests.estimation.fusion.linear import LISTED, SCANS, SENSORS, STATES, UNKNOWNS, Toy, suspect
from twin.estimation.fusion.belief import BIAS, JUMP, OUTLIER, SUSPECT
from twin.estimation.fusion.dense import DenseBelief

EVERY = np.concatenate(list(LISTED.values()))


def first(toy):
    return DenseBelief.of(np.zeros(STATES), np.diag(toy.initial))


def augmented_filter(toy, suspects):
    """The textbook's steps. Gives the moments of the last state, and of the last channels."""
    response = -np.linalg.solve(*np.hsplit(toy.matrix[:UNKNOWNS], [UNKNOWNS]))
    count, kind = len(suspects), suspects["kind"]
    slopes = toy.matrix[UNKNOWNS:] @ np.vstack([response, np.eye(STATES)])
    mean, covariance = np.zeros(STATES + count), np.diag([*toy.initial, *suspects["width"] ** 2])
    carry = np.eye(len(mean))
    carry[STATES - 1, :STATES] = response[1]
    for scan in toy.scans:
        move = np.diag([*toy.transition.decay, *np.ones(count)])
        move[0, 1] = toy.transition.turn
        jumps = np.flatnonzero((kind == JUMP) & (suspects["start"] == scan.number))
        move[suspects["at"][jumps], STATES + jumps] = 1.0
        mean = move @ mean
        covariance = move @ covariance @ move.T + np.diag([*toy.transition.variance, *[0] * count])
        age = scan.number - suspects["start"]
        is_on = ((kind == OUTLIER) & (age == 0)) | ((kind == BIAS) & (age >= 0))
        faults = is_on & (np.arange(SENSORS)[:, None] == suspects["at"])
        read = np.hstack([slopes[toy.linear.rows] + toy.by_errors, faults])[scan.sensors]
        gain = (
            covariance @ read.T @ np.linalg.inv(read @ covariance @ read.T + np.diag(scan.variance))
        )
        mean, covariance = (
            mean + gain @ (scan.value - read @ mean),
            covariance - gain @ read @ covariance,
        )
        channels = slopes @ mean[:STATES], np.diag(slopes @ covariance[:STATES, :STATES] @ slopes.T)
        mean, covariance = carry @ mean, carry @ covariance @ carry.T
    return mean, covariance, *channels


@pytest.mark.parametrize("seed", range(3))
@pytest.mark.parametrize("listed", [{}, LISTED], ids=["plain", "suspects"])
def test_suspects_listed_late_give_the_filter_that_always_had_them(seed, listed):
    belief = first(toy := Toy(seed))
    for scan in toy.scans:
        belief, channels, update, root = toy.step(belief, scan, listed.get(scan.number))
    mean, covariance, values, variances = augmented_filter(toy, EVERY[: len(belief.suspects)])
    assert np.r_[belief.mean, belief.suspects["amplitude"]] == pytest.approx(mean)
    spread, moved = update.channels(slice(None), root), belief.effects @ root
    assert belief.covariance + moved @ moved.T == pytest.approx(covariance[:STATES, :STATES])
    assert channels == pytest.approx(values)
    assert spread.variance + (spread.changes**2).sum(axis=1) == pytest.approx(variances)


@pytest.mark.parametrize("at", [4, 5, 7])
@pytest.mark.parametrize("kind", [JUMP, OUTLIER])
def test_settling_a_suspect_loses_nothing(at, kind):
    belief = first(toy := Toy(0))
    listed = {number: LISTED[number] for number in (2, 4)}
    for scan in toy.scans:
        belief = toy.step(belief, scan, listed.get(scan.number))[0]
        if scan.number == at:
            settled = belief.suspects["kind"] == kind
            belief = belief.settled(settled, ~settled, np.empty((3, 0)))
    rest = belief.signatures.T @ belief.signatures + np.diag(belief.suspects["width"] ** -2.0)
    total = belief.covariance + belief.effects @ np.linalg.solve(rest, belief.effects.T)
    mean, covariance, *_ = augmented_filter(toy, EVERY[:3])
    assert len(belief.suspects) == 2
    assert belief.mean == pytest.approx(mean[:STATES])
    assert total == pytest.approx(covariance[:STATES, :STATES])


@pytest.mark.parametrize("kind", [JUMP, OUTLIER, BIAS])
def test_the_backward_pass_gives_every_signature_s_product_with_the_residual(kind):
    belief = first(toy := Toy(1))
    for scan in toy.scans:
        belief, _, update, _ = toy.step(belief, scan)
    scores, information = update.scores(np.empty((0, 1))), update.information()
    every = [
        suspect(kind, at, scan.number)
        for scan in toy.scans
        for at in (range(STATES) if kind == JUMP else scan.sensors)
    ]
    update.consider(every := np.concatenate(every))
    place = SCANS - 1 - every["start"], every["at"], 0
    assert scores[kind][place] == pytest.approx(update.residual @ update.signatures, abs=1e-3)
    exact, rough, is_now = (
        (update.signatures**2).sum(axis=0),
        information[kind][place],
        place[0] == 0,
    )
    assert rough[is_now] == pytest.approx(exact[is_now])
    assert np.median(rough[exact > 0] / exact[exact > 0]) == pytest.approx(1, abs=0.3)


def test_a_narrower_prior_afterwards_is_as_if_it_had_been_narrow_from_the_start():
    belief = first(toy := Toy(2))
    for scan in toy.scans:
        belief = toy.step(belief, scan)[0]
    narrowed = belief.rescaled(5.0 * (np.arange(STATES) == 4), np.zeros(STATES))
    toy.initial[4] = 1 / (1 / toy.initial[4] + 5.0)
    mean, covariance, *_ = augmented_filter(toy, np.empty(0, SUSPECT))
    assert narrowed.mean == pytest.approx(mean)
    assert narrowed.covariance == pytest.approx(covariance)
