"""Lasting errors of sensors, each tracked on its own."""

from typing import NamedTuple

import numpy as np

from twin.arrays import Floats, Ints
from twin.estimation.sparse.update import MEMBERS, rms


class Biases(NamedTuple):
    channels: Ints = np.empty(0, dtype=np.intp)  # in rising order
    mean: Floats = np.empty(0)
    errors: Floats = np.empty((0, MEMBERS))

    def among(self, rows: Ints) -> tuple[Ints, Ints]:
        """The readings that have a bias, and which one each has."""
        readings = np.flatnonzero(np.isin(rows, self.channels))
        return readings, self.channels.searchsorted(rows[readings])

    def drifted(self, sigma: Floats, steps: float, random: np.random.Generator) -> "Biases":
        """One step on, without those that are gone. ``sigma`` is by channel."""
        size, std, sigma = abs(self.mean), rms(self.errors), sigma[self.channels]
        drift = 0.02 * (sigma + size) * np.sqrt(steps)
        errors = self.errors + drift[:, None] * random.standard_normal(self.errors.shape)
        kept = (size > 0.5 * std) | (std > 0.4 * sigma)
        return Biases(self.channels[kept], self.mean[kept], errors[kept])

    def corrected(self, rows: Ints, pulls: Floats) -> "Biases":
        readings, at = self.among(rows)
        shifts = np.zeros((len(self.mean), 1 + MEMBERS))
        shifts[at] = rms(self.errors)[at, None] ** 2 * pulls[readings]
        return Biases(self.channels, self.mean + shifts[:, 0], self.errors - shifts[:, 1:])

    def shifted(
        self, channels: Ints, by: Floats, std: Floats, random: np.random.Generator
    ) -> "Biases":
        """With these channels' biases moved, by amounts that are known to ``std``."""
        every = np.union1d(self.channels, channels)
        mean, errors = np.zeros(len(every)), np.zeros((len(every), MEMBERS))
        old, new = every.searchsorted(self.channels), every.searchsorted(channels)
        mean[old], errors[old] = self.mean, self.errors
        mean[new] += by
        errors[new] += std[:, None] * random.standard_normal((len(new), MEMBERS))
        return Biases(every, mean, errors)
