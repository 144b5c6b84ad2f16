"""What the filter learns of its sensors and of its own noise levels as it goes."""

from collections.abc import Mapping
from typing import NamedTuple

import numpy as np

from twin.arrays import Bools, Floats, Ints
from twin.estimation.fusion.explain import Explanation

LEAN_RATE = 0.05
LEAN_STD = np.sqrt(LEAN_RATE / (2 - LEAN_RATE))  # of a sound sensor's lean
LOUDNESS_RATE = 0.1
NOISY = 3.5  # a variance this many times the stated one is believed


class Vigilance(NamedTuple):
    """Each array is by joint channel."""

    streak: Ints  # how many times in a row it was dropped, with the sign of its error
    lean: Floats  # its recent mean error, in standard deviations
    loudness: Floats  # its recent variance, over the stated one
    sigma: Floats  # as last stated
    pace: Mapping[str, float]  # the factor on each network's process noise
    restless: Mapping[str, Floats]  # further noise on loads that have jumped
    usual_causes: float = 0.0  # outliers and the like in one step
    idle: int = 0  # steps until the next search for a trip or for wrong parameters
    patience: int = 1

    @classmethod
    def fresh(cls, channels: int, loads: Mapping[str, int]) -> "Vigilance":
        restless = {name: np.zeros(count) for name, count in loads.items()}
        return cls(
            np.zeros(channels, dtype=np.intp),
            np.zeros(channels),
            np.ones(channels),
            np.ones(channels),
            dict.fromkeys(loads, 1.0),
            restless,
        )

    def noise_factor(self, rows: Ints) -> Floats:
        return np.sqrt(np.where(self.loudness[rows] > NOISY, self.loudness[rows], 1.0))

    def after(self, rows: Ints, stated_sigma: Floats, explanation: Explanation) -> "Vigilance":
        dropped, biases, _, surprise = explanation
        streak, lean = self.streak.copy(), self.lean.copy()
        loudness, sigma = self.loudness.copy(), self.sigma.copy()
        sign = (np.sign(surprise) * dropped).astype(np.intp)
        streak[rows] = np.where(sign * streak[rows] > 0, streak[rows] + sign, sign)
        # Capped, so that a single outlier makes a sensor neither noisy nor biased.
        lean[rows] += LEAN_RATE * (np.where(dropped, 0.0, surprise) - lean[rows])
        heard = (
            np.where(abs(streak[rows]) > 1, 1.0, np.minimum(surprise**2, 16))
            * self.noise_factor(rows) ** 2
        )
        loudness[rows] += LOUDNESS_RATE * (np.minimum(heard, 1e8) - loudness[rows])
        explained = rows[list(biases)]
        lean[explained], loudness[explained], sigma[rows] = 0.0, 1.0, stated_sigma
        usual = self.usual_causes + 0.1 * (dropped.sum() - self.usual_causes)
        return self._replace(
            streak=streak, lean=lean, loudness=loudness, sigma=sigma, usual_causes=usual
        )

    def is_surprised(self, causes: int, jumped: bool) -> bool:
        """Whether so much went wrong at once that the model itself may be at fault.

        A bus that is cut off shows as no more than a jump of its load and a bad voltage.
        """
        return causes >= (2 if jumped else 4) + self.usual_causes + 3 * np.sqrt(self.usual_causes)

    def after_search(self, found: bool) -> "Vigilance":
        """The search for another grid is slow, so it is put off for longer each time it fails."""
        if found:
            return self._replace(idle=0, patience=1)
        return self._replace(idle=self.patience - 1, patience=min(2 * self.patience, 32))

    def without_search(self) -> "Vigilance":
        return self._replace(idle=max(self.idle - 1, 0), patience=self.patience if self.idle else 1)

    def many_lean(self, rows: Ints) -> bool:
        """Whether these sensors as a whole disagree with the model, and not just a few of them."""
        squares = np.minimum((self.lean[rows] / LEAN_STD) ** 2, 9.0)
        return len(rows) > 3 and bool(squares.mean() > 1 + 6 * np.sqrt(2 / len(rows)))

    def leaning(self) -> Bools:
        return abs(self.lean) > 5 * LEAN_STD

    def forgiven(self, rows: Ints) -> "Vigilance":
        lean = self.lean.copy()
        lean[rows] = 0.0
        return self._replace(lean=lean)


def unsettled(restless: Floats, jumped: Floats) -> Floats:
    """The further noise on each load, a step later and after jumps of these sizes."""
    return np.maximum(0.998 * restless, 0.02 * jumped)


def paced(
    pace: float, correction: Floats, variance_removed: Floats, usual_change: Floats, least: float
) -> float:
    """A filter with the right process noise corrects its loads by as much as it expects to."""
    weights = 1 / np.maximum(usual_change, 1e-3 * usual_change.max(initial=1e-30)) ** 2
    foreseen = variance_removed @ weights
    if foreseen <= 1e-12:
        return pace
    return float(
        np.clip(
            pace * np.exp(0.01 * np.clip(correction**2 @ weights / foreseen - 1, -1, 10)),
            least,
            30.0,
        )
    )
