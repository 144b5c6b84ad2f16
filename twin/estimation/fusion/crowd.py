"""The clear outliers of a scan that has too many for each to be weighed against its rivals."""

import numpy as np
from scipy import sparse

from twin.arrays import Floats, Ints
from twin.estimation.fusion.window import Window

CROWD = 20  # outliers; fewer are left to the decision rule, which can also undo its verdict
CLEAR = 16.0  # the χ² that an outlier must explain: the rule's own limit, where 2% are outliers
MOST_SHARE = 0.25  # of the readings: if more seem to be outliers, it is the model that is wrong
MOST_ROUNDS = 60
GREEDY = 0.2  # of the largest χ² in a round: a lesser one may be only its echo


def clear_outliers(window: Window, right: Floats, rows: Ints) -> tuple[Ints, Floats]:
    """Which of these rows of the last scan are outliers, and by how much.

    It is a matching pursuit on all parts of the network at once. Each round takes out every
    outlier or jump that explains more than all others that bear on the same unknowns. An outlier
    beside a larger jump is left to the rule.
    """
    weights = window.solve(right, roughly=True)[1]
    rows = rows[window.information[rows] > 0]
    if np.count_nonzero(weights[rows] ** 2 > CLEAR * window.information[rows]) < CROWD:
        return rows[:0], np.empty(0)
    states = np.flatnonzero(window.jump_information[-1] > 0)
    jumps = window.slopes[:, window.column[-1, states]]
    signatures = sparse.hstack([sparse.eye_array(len(right), format="csc")[:, rows], jumps.tocsc()])
    information = np.r_[window.information[rows], window.jump_information[-1, states]]
    is_jump = np.arange(len(information)) >= len(rows)
    unknowns = abs(window.slopes[:, -window.size :])
    suspect, unknown = (abs(signatures.T) @ unknowns).nonzero()
    amplitudes = np.zeros(len(information))
    for _ in range(MOST_ROUNDS):
        score = signatures.T @ weights
        square = score**2 / information
        if square.max() <= CLEAR:
            break
        # What is already taken out is refitted, as its neighbours change.
        square *= square > np.where(amplitudes == 0, CLEAR, 1.0)
        square *= (square > GREEDY * square.max()) | (amplitudes != 0)
        square *= np.where(is_jump, 1.01, 1.0)  # a tie is no clear outlier
        best = np.zeros(window.size)
        np.maximum.at(best, unknown, square[suspect])
        wins = square > 0
        wins[suspect[square[suspect] < best[unknown]]] = False
        # Winners that share no unknown may still explain the same, so the step's length is fitted.
        step = wins * score / information
        taken = window.solve(signatures @ step, roughly=True)[1]
        length = (step @ score) / (step @ (signatures.T @ taken))
        amplitudes, weights = amplitudes + length * step, weights - length * taken
    square, best = amplitudes**2 * information, np.zeros(window.size)
    np.maximum.at(best, unknown, (square * is_jump)[suspect])
    is_clear = square > CLEAR
    is_clear[suspect[square[suspect] < best[unknown]]] = False
    found = np.flatnonzero(is_clear & ~is_jump)
    found = found if CROWD <= len(found) <= MOST_SHARE * len(rows) else found[:0]
    return rows[found], amplitudes[found]
