"""Finds the fewest outliers, sensor biases and load jumps that explain surprising readings."""

from typing import NamedTuple

import numpy as np
from scipy.linalg import blas

from twin.arrays import Bools, Floats, Ints

ODD = 4.3  # standard deviations
EVIDENCE = 4  # odd readings, over channels and successive times, before a cause is believed
TIE = 10.0  # causes whose χ² differ by less are all kept, for later readings to decide between
PRICE = ODD**2  # in χ², of each outlier, bias and jump that an explanation needs


class Explanation(NamedTuple):
    dropped: Bools  # (readings,) passing outliers
    biases: dict[int, float]  # each reading's jump, in its σ
    jumps: dict[int, float]  # of each cause, in its unit
    surprise: Floats  # (readings,) in standard deviations, as each was when it was judged


def explain(
    precision: Floats, pulls: Floats, causes: Floats, streak: Ints, rounds: int = 80
) -> Explanation:
    """Greedily takes the cause that lowers χ² most, until no reading is odd.

    All is in units of each reading's σ. With B the effects on all readings of an error in each of
    these readings and then of each possible jump, and S the covariance of the innovations ν,
    ``precision`` is BᵀS⁻¹B and ``pulls`` is BᵀS⁻¹ν. ``causes`` (readings, jumps) has the jumps'
    effects on these readings, and ``streak`` how often in a row each was dropped, with its sign.
    """
    precision, pulls, count = np.array(precision, order="F"), pulls.copy(), len(streak)
    found = Explanation(np.zeros(count, dtype=bool), {}, {}, np.zeros(count))
    pull, diagonal, weights = pulls[:count], *np.split(precision.diagonal(), [count])  # all views

    def absorb(cause: int) -> None:
        """The rank-one change for giving a cause as much room as it needs."""
        along = precision[:, cause].copy()
        pulls[:] -= along * pulls[cause] / along[cause]
        blas.dger(-1 / along[cause], along, along, a=precision, overwrite_a=1)

    def surprises(pull: Floats, diagonal: Floats) -> Floats:
        """Each reading against what all others and the prediction say."""
        return np.where(diagonal > 1e-10, pull / np.sqrt(np.maximum(diagonal, 1e-10)), 0.0)

    for _ in range(rounds):
        surprise = surprises(pull, diagonal)
        worst = int(abs(surprise).argmax())
        sizes = np.where(weights > 1e-9, pulls[count:] / np.maximum(weights, 1e-9), 0.0)
        gains = sizes**2 * weights * (abs(sizes) < 5)
        best, lasted = int(gains.argmax()), np.where(streak * surprise > 0, abs(streak), 0) + 1
        if max(surprise[worst] ** 2, gains[best] - TIE) < ODD**2:
            break
        if gains[best] > surprise[worst] ** 2 - TIE:
            along = precision[:count, count + best]
            left = surprises(pull - sizes[best] * along, diagonal - along**2 / weights[best])
            witnesses = (
                (abs(surprise) > ODD)
                & (abs(left) < abs(surprise) / 2)
                & (abs(sizes[best] * causes[:, best]) > 3)
            )
            # Without one odd witness, it is many readings that agree, each by a little.
            if lasted[witnesses].sum() >= EVIDENCE or abs(surprise[worst]) < ODD:
                found.jumps.update(
                    {int(k): float(sizes[k]) for k in np.flatnonzero(gains > gains[best] - TIE)}
                )
                if surprise[worst] ** 2 > max(gains[best] - TIE, ODD**2):
                    found.biases[worst] = pull[worst] / precision[worst, worst]
                absorb(count + best)
                continue
        if abs(surprise[worst]) < ODD:
            break
        found.surprise[worst] = surprise[worst]
        if lasted[worst] >= EVIDENCE:
            found.biases[worst] = pull[worst] / precision[worst, worst]
        else:
            found.dropped[worst] = True
        absorb(worst)
    rest = surprises(pull, diagonal)
    found.dropped[abs(rest) > ODD] = True
    return found._replace(surprise=found.surprise + rest)
