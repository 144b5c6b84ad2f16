"""A small linear network with a memory, and its posterior by batch least squares."""

import numpy as np
from scipy import sparse

from twin.estimation.fusion.belief import BIAS, JUMP, OUTLIER, SUSPECT, Scan
from twin.estimation.fusion.states import Transition
from twin.estimation.fusion.system import Linearised, Point

UNKNOWNS, STATES, CHANNELS, SENSORS, SCANS = 3, 6, 7, 4, 8
MEMORY = np.array([1])  # this unknown becomes the last state


def suspect(kind, at, start, width=3.0):
    found = np.zeros(1, SUSPECT)
    found["kind"], found["at"], found["start"] = kind, at, start
    found["usual"], found["width"], found["active"] = width, width, True
    return found


# By the scan in which they are listed, which for most is after their start.
LISTED = {
    2: suspect(OUTLIER, 1, 2),
    4: np.concatenate([suspect(JUMP, 2, 1), suspect(BIAS, 0, 3)]),
    6: suspect(JUMP, 0, 6),
}


class Toy:
    def __init__(self, seed):
        random = np.random.default_rng(seed)
        self.matrix = 0.5 * random.normal(size=(UNKNOWNS + CHANNELS, UNKNOWNS + STATES))
        self.matrix[:UNKNOWNS, :UNKNOWNS] += 3 * np.eye(UNKNOWNS)
        self.by_errors = np.zeros((SENSORS, STATES))
        self.by_errors[2, 4] = 0.3
        self.linear = Linearised(
            sparse.csr_array(self.matrix),
            sparse.csr_array(self.by_errors),
            np.array([5, 0, 2, 3]),
            MEMORY,
        )
        decay, noise = np.array([1, 0.9, 0.7, 1, 1, 1]), np.array([0.1, 0.2, 0.5, 0.05, 0, 0])
        self.transition = Transition(decay, noise, np.array([0]), 0.4)
        self.initial = random.uniform(0.5, 2, STATES)
        self.scans = []
        for number in range(SCANS):
            share = {2: 1.0, 5: 0.0}.get(number, 0.8)  # one scan is full, and one is empty
            read = np.flatnonzero(random.random(SENSORS) < share)
            value, variance = (
                2 * random.normal(size=len(read)),
                random.uniform(0.01, 0.1, len(read)),
            )
            self.scans.append(Scan(number, read, value, variance))

    def step(self, belief, scan, listed=None):
        """One scan as the tracker takes it, from an arbitrary point and with given verdicts.

        Gives the belief, the channels, the update, and a root of the amplitudes' covariance.
        """
        prior = belief.predicted(self.transition)
        update, point = prior.update(self.linear, scan, prior.mean), np.linspace(-1, 1, 9)
        values, state = self.matrix @ point, point[UNKNOWNS:]
        read = values[UNKNOWNS:][self.linear.rows] + self.by_errors @ state
        update.observe(
            Point(point[:UNKNOWNS], state), values[:UNKNOWNS], scan.value - read[scan.sensors]
        )
        if listed is not None:
            update.consider(listed)
        suspects, signatures = update.suspects.copy(), update.signatures
        precision = np.diag(suspects["width"] ** -2.0)
        covariance = np.linalg.inv(signatures.T @ signatures + precision)
        change = covariance @ (update.residual @ signatures - precision @ suspects["amplitude"])
        suspects["amplitude"] += change
        solution = update.solution(change)
        channels = self.matrix[UNKNOWNS:] @ np.concatenate(solution)
        return update.finished(solution, suspects), channels, update, np.linalg.cholesky(covariance)

    def batch(self, scans, suspects, pinned=None):
        """Means and variances (scans, channels) given the first scans.
        All is a linear function of the first state, the noises and the amplitudes.

        ``pinned`` is a constant state, and the precision of one more reading of zero for it.
        """
        response = -np.linalg.solve(*np.hsplit(self.matrix[:UNKNOWNS], [UNKNOWNS]))
        slopes = self.matrix[UNKNOWNS:] @ np.vstack([response, np.eye(STATES)])
        moving = np.diag(self.transition.decay)
        moving[0, 1] = self.transition.turn
        carrying = np.vstack([np.eye(STATES)[:-1], response[MEMORY]])
        prior = np.diag(
            np.r_[self.initial, np.tile(self.transition.variance, scans), suspects["width"] ** 2]
        )
        causes = np.eye(len(prior))
        state, amplitudes = causes[:STATES], causes[STATES * (scans + 1) :]
        channels, rows = [], []
        for scan in self.scans[:scans]:
            state = moving @ state + causes[STATES * (scan.number + 1) :][:STATES]
            faults = np.zeros((SENSORS, len(prior)))
            for each, amplitude in zip(suspects, amplitudes, strict=True):
                if each["start"] == scan.number or (
                    each["kind"] == BIAS and each["start"] < scan.number
                ):
                    (state if each["kind"] == JUMP else faults)[each["at"]] += amplitude
            channels.append(slopes @ state)
            read = channels[-1][self.linear.rows] + self.by_errors @ state + faults
            rows.append(read[scan.sensors])
            state = carrying @ state
        value = np.concatenate([scan.value for scan in self.scans[:scans]])
        noise = np.concatenate([scan.variance for scan in self.scans[:scans]])
        rows = np.vstack(rows)
        if pinned:
            rows, value = np.vstack([rows, causes[pinned[0]]]), np.r_[value, 0.0]
            noise = np.r_[noise, 1 / pinned[1]]
        gain = np.linalg.solve(rows @ prior @ rows.T + np.diag(noise), rows @ prior).T
        mean, covariance, channels = gain @ value, prior - gain @ rows @ prior, np.array(channels)
        variances = np.einsum("tij,jk,tik->ti", channels, covariance, channels)
        return channels @ mean, variances
