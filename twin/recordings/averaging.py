"""Makes one reading for each sampling time, of the samples or the means around it.

A reading that was not taken at its time errs by how far the value moves meanwhile. The value is
taken for a random walk, whose variance in a second is learnt from the channel's last readings. For
samples at the offsets d from the sampling time, their mean then errs by that rate times
``distance − spread``, where distance is the mean of |dᵢ|, and spread half the mean of |dᵢ − dⱼ|.
"""

from collections import Counter
from typing import Any

import numpy as np
import pandas as pd
from scipy.special import chdtri

from twin.arrays import Bools, Floats
from twin.channels import wrapped
from twin.recordings.intake import MISSING, NO_LABEL
from twin.recordings.spill import Arrays, joined, rows_of

RECENT = 48  # sampling times, over which a channel's movement and scatter are learnt
MEDIAN_SQUARE = float(chdtri(1, 0.5))  # of a standard normal number
GROSS_SCATTER = 4.0  # times the noise's variance; more comes from an outlier or a step
AVERAGED, MOVED = "averaged with others of their period", "moved to the nearest sampling time"
TOO_LATE = "left out, as they came too late to join the others of their period"


def gathered(
    rows: Arrays, shape: tuple[int, int], is_angle: Bools, in_time_s: float, counts: Counter[str]
) -> Arrays:
    """(times, channels): the mean of each cell's samples, and what its error depends on.

    ``rows`` are distinct and, where a ``cell`` has several, sorted by it and then by time. Each has
    the ``offset`` of its middle from the sampling time, and the ``interval`` that it covers.
    """
    if np.bincount(rows["cell"], minlength=1).max() > 1:
        rows = _merged(_best(rows, in_time_s, counts), is_angle, counts)
    else:
        rows = rows | {"distance": abs(rows["offset"]), "spread": rows["interval"] / 6}
    blanks: dict[str, Any] = dict.fromkeys(("value", "sigma", "delay"), np.nan)
    blanks |= dict.fromkeys(("offset", "distance", "spread"), 0.0)
    blanks |= {"fault": np.int32(NO_LABEL), "lost_by": np.int32(MISSING), "count": 1.0}
    blanks |= dict.fromkeys(("scatter", "to_nearest", "nearest", "shared", "nearest_excess"), 0.0)
    cells = {}
    for name, blank in blanks.items():
        if name in rows:
            cells[name] = np.full(shape, blank)
            cells[name].reshape(-1)[rows["cell"]] = rows[name]
        else:
            cells[name] = np.broadcast_to(blank, shape)
    return cells


def _starts(rows: Arrays) -> tuple[Any, Any]:
    """Each cell's first row, and how many it has."""
    starts = np.flatnonzero(np.diff(rows["cell"], prepend=-1))
    return starts, np.diff(starts, append=len(rows["cell"]))


def _best(rows: Arrays, in_time_s: float, counts: Counter[str]) -> Arrays:
    """A sample that is lost, or too late to be used, must not take the others with it."""
    delay_s, (starts, count) = rows["delay"], _starts(rows)
    rank = np.select([np.isnan(rows["value"]), np.isnan(delay_s), delay_s > in_time_s], [3, 2, 1])
    is_best = rank == np.minimum.reduceat(rank, starts).repeat(count)
    counts[TOO_LATE] += int((~is_best & (rank == 1)).sum())
    return rows if is_best.all() else rows_of(rows, is_best)


def _merged(rows: Arrays, is_angle: Bools, counts: Counter[str]) -> Arrays:
    starts, count = _starts(rows)
    offset_s, own = rows["offset"], count.repeat(count)
    place = np.arange(len(own)) - starts.repeat(count)

    def mean(terms: Any) -> Floats:
        return np.add.reduceat(terms, starts, dtype=float) / count

    # Each as its change from the cell's first, so that angles do not jump at ±180°.
    first = rows["value"][starts]
    change = rows["value"] - first.repeat(count)
    step = np.where(place > 0, np.diff(change, prepend=0.0), 0.0)
    if (turns := is_angle[rows["column"]] & np.isfinite(change)).any():
        laps = np.cumsum(np.where(turns, np.rint((wrapped(step) - step) / 360), 0.0))
        change += 360 * (laps - laps[starts].repeat(count))
        step = np.where(turns, wrapped(step), step)
    precision = np.where(rows["sigma"] > 0, rows["sigma"], np.nan) ** -2.0
    usual = mean(precision)  # NaN unless the file gives every σ
    shift = mean(change * np.nan_to_num(precision / usual.repeat(count), nan=1.0))
    least_s = np.minimum.reduceat(abs(offset_s), starts).repeat(count)
    nearest = np.maximum.reduceat(np.where(abs(offset_s) == least_s, place, 0), starts) + starts
    same_side = mean(offset_s * offset_s[nearest].repeat(count) > 0)
    counts[AVERAGED] += int(((own > 1) & np.isfinite(rows["delay"])).sum())
    return {
        "cell": rows["cell"][starts],
        "value": first + shift,
        "sigma": np.where(count > 1, usual**-0.5, rows["sigma"][starts]),  # of one sample
        "count": count,
        "offset": mean(offset_s),
        "distance": mean(abs(offset_s)),
        "spread": (mean((2 * place + 1 - own) * offset_s) + mean(rows["interval"]) / 6) / count,
        "scatter": mean(step**2) * count / np.maximum(count - 1, 1) / 2,  # von Neumann's
        "to_nearest": change[nearest] - shift,
        "nearest": abs(offset_s[nearest]),
        "shared": abs(offset_s[nearest]) * same_side,  # of its movement, with that of the mean
        "nearest_excess": np.nan_to_num(1 / precision[nearest] - 1 / usual).clip(0),
    } | {name: np.maximum.reduceat(rows[name], starts) for name in ("delay", "fault", "lost_by")}


class Movement:
    """For one group: each reading's value and σ, from its cell and from the cells before it."""

    def __init__(self, is_angle: Bools, is_mean: Bools) -> None:
        self._is_angle, self._is_mean = is_angle, is_mean
        self._earlier: list[Arrays] = []

    def readings(
        self, cells: Arrays, times_s: Floats, sigma: Floats, noise: Floats
    ) -> tuple[Floats, Floats]:
        """``sigma`` is that of one sample, and ``noise`` the part of it that may average out."""
        value, count = cells["value"], cells["count"]
        known = {name: cells[name] for name in ("value", "count", "scatter", "offset", "spread")}
        known |= {"time": times_s, "noise": noise}
        parts = [*self._earlier, known]
        self._earlier = [rows_of(joined([rows_of(each, _TAIL) for each in parts]), _TAIL)]
        is_exact = (count == 1) & (cells["distance"] == 0)
        if is_exact.all():
            return value, sigma
        white, rate = (each[-len(times_s) :] for each in self._learnt(joined(parts)))
        of_mean = white / count + rate * (cells["distance"] - cells["spread"]).clip(0)
        # Where the value moves more than its noise, the nearest sample is better than the mean.
        of_nearest = white + cells["nearest_excess"] + rate * cells["nearest"]
        shared = white / count + rate * cells["shared"]
        apart = of_mean + of_nearest - 2 * shared
        can_lean = (count > 1) & (apart > 0) & ~self._is_mean
        weight = np.divide(of_mean - shared, apart, np.zeros(value.shape), where=can_lean).clip(
            0, 1
        )
        variance = sigma**2 - white + of_mean - 2 * weight * (of_mean - shared) + weight**2 * apart
        value = value + weight * cells["to_nearest"]
        value = np.where(self._is_angle & (count > 1), wrapped(value), value)
        return value, np.where(is_exact, sigma, np.sqrt(variance))

    def _learnt(self, cells: Arrays) -> tuple[Floats, Floats]:
        """The variance of a sample's white noise, and the one that the value gains in a second.

        A data sheet's σ often stands for an error that lasts, so only as much of it averages out as
        the samples of one period show by their scatter.
        """
        count, noise = cells["count"], cells["noise"] ** 2
        shown = np.where(count > 1, np.minimum(cells["scatter"] / noise, GROSS_SCATTER), np.nan)
        white = noise * np.fmin(_recent(shown).mean().to_numpy(), 1.0)
        is_there = np.isfinite(cells["value"])

        def before(terms: Floats) -> Floats:
            earlier = pd.DataFrame(np.where(is_there, terms, np.nan)).ffill(limit=RECENT).shift()
            return np.asarray(earlier)

        change = cells["value"] - before(cells["value"])
        change = np.where(self._is_angle, wrapped(change), change)
        middle_s = cells["time"][:, None] + cells["offset"]
        apart_s = middle_s - cells["spread"] - before(middle_s + cells["spread"])
        apart_s = np.where(is_there & (apart_s > 0), apart_s, np.nan)
        # The median, so that one outlier or step does not discount the readings after it.
        seen = _recent(change**2 / apart_s).median().to_numpy() / MEDIAN_SQUARE
        of_noise = _recent((white / count + before(white / count)) / apart_s).median().to_numpy()
        return white, np.fmax(seen - of_noise, 0.0)


_TAIL = slice(-2 * RECENT - 1, None)  # the recent changes, and the values that they start from


def _recent(terms: Floats) -> Any:
    return pd.DataFrame(terms).rolling(RECENT, min_periods=1)
