"""Finds the fewest outliers, sensor biases and load jumps that explain surprising readings."""

from typing import NamedTuple

import numpy as np

from twin.arrays import Bools, Floats, Ints

ODD = 4.3  # standard deviations
EVIDENCE = 4  # odd readings, over channels and successive times, before a cause is believed
TIE = 10.0  # causes whose χ² differ by less are all kept, for later readings to decide between
MOST_ROUNDS = 80


class Explanation(NamedTuple):
    dropped: Bools  # (readings,) passing outliers
    biases: dict[int, float]  # each reading's jump, in its σ
    jumps: dict[int, float]  # of each cause, in its unit
    surprise: Floats  # (readings,) in standard deviations, as each was when it was judged


def explain(precision: Floats, innovation: Floats, causes: Floats, streak: Ints) -> Explanation:
    """Greedily takes the cause that lowers χ² most, until no reading is odd.

    All is in units of each reading's σ. ``precision`` is the inverse covariance of the innovations,
    ``causes`` (readings, any) the effect of each possible jump, and ``streak`` how many times in a
    row each reading was dropped before, with its sign.
    """
    precision = precision.copy()
    pull, pulls = precision @ innovation, precision @ causes
    found = Explanation(np.zeros(len(innovation), dtype=bool), {}, {}, np.zeros(len(innovation)))

    def absorb(along: Floats, weight: float, effect: Floats) -> None:
        """The rank-one change for giving a cause as much room as it needs."""
        nonlocal pull, pulls, precision
        pull = pull - along * (effect @ pull) / weight
        pulls = pulls - np.outer(along / weight, effect @ pulls)
        precision -= np.outer(along / weight, along)

    def surprises(pull: Floats, diagonal: Floats) -> Floats:
        """Each reading against what all others and the prediction say."""
        return np.where(diagonal > 1e-10, pull / np.sqrt(np.maximum(diagonal, 1e-10)), 0.0)

    for _ in range(MOST_ROUNDS):
        surprise = surprises(pull, precision.diagonal())
        worst = int(abs(surprise).argmax())
        weights = np.einsum("ij,ij->j", causes, pulls)
        sizes = np.where(weights > 1e-9, pull @ causes / np.maximum(weights, 1e-9), 0.0)
        gains = sizes**2 * weights * (abs(sizes) < 5)
        best, lasted = int(gains.argmax()), np.where(streak * surprise > 0, abs(streak), 0) + 1
        if max(surprise[worst] ** 2, gains[best] - TIE) < ODD**2:
            break
        if gains[best] > surprise[worst] ** 2 - TIE:
            left = surprises(
                pull - sizes[best] * pulls[:, best],
                precision.diagonal() - pulls[:, best] ** 2 / weights[best],
            )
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
                absorb(pulls[:, best], weights[best], causes[:, best])
                continue
        if abs(surprise[worst]) < ODD:
            break
        found.surprise[worst] = surprise[worst]
        if lasted[worst] >= EVIDENCE:
            found.biases[worst] = pull[worst] / precision[worst, worst]
        else:
            found.dropped[worst] = True
        absorb(precision[worst].copy(), precision[worst, worst], np.eye(1, len(pull), worst)[0])
    rest = surprises(pull, precision.diagonal())
    found.dropped[abs(rest) > ODD] = True
    return found._replace(surprise=found.surprise + rest)
