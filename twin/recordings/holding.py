"""Report by exception: a value holds until the next report, a bad mark, or too long a silence.

While a channel is silent, its value is anywhere within the dead band of the last report. That adds
a third of the band's square to the variance, and is no new reading.
"""

from collections import Counter
from collections.abc import Sequence

import numpy as np

from twin.arrays import Floats
from twin.recordings.habits import Habit
from twin.recordings.intake import MISSING, NO_LABEL
from twin.recordings.spill import Arrays, joined, rows_of
from twin.sensing.probe import Probe, in_unit

# A few large changes may as well be real steps, so they show no wider dead band than this.
UNPROVEN_BAND_SIGMAS = 3.0
HELD, SILENT = "held from an earlier report", "not held, as the silence was too long"
REPORTED = "reported by exception"
REPLACED = "replaced by a later report before the next sampling time"


class Holding:
    """For one group. Its channels that report otherwise get no value from it."""

    def __init__(self, probes: Sequence[Probe], habits: Sequence[Habit], rounding_s: float) -> None:
        self._rounding_s = rounding_s
        self._habits = {
            name: np.array([getattr(habit, name) for habit in habits])
            for name in ("least_change", "usual_change", "usual_gap_s", "long_gap_s", "hold_s")
        }
        self._bands = [in_unit([p.dead_band for p in probes], unit) for unit in ("", "%", "sigma")]
        none = np.full(len(probes), np.nan)
        self._last: Arrays = dict.fromkeys(("time", "delay", "value", "sigma"), none) | {
            "fault": np.full(len(probes), NO_LABEL, np.int32),
            "lost_by": np.full(len(probes), MISSING, np.int32),
        }
        self._repeats = np.zeros(len(probes), np.int32)
        self.was_silent = np.zeros(len(probes), dtype=bool)

    def cells(self, rows: Arrays, times_s: Floats, counts: Counter[str]) -> Arrays:
        """(times, channels), from the reports since the last call, in the order of their stamps.

        A report's ``cell`` is that of the first sampling time that is not before it.
        """
        width, steps = len(self._repeats), np.arange(len(times_s), dtype=np.int32)[:, None]
        reports = joined([self._last, rows])
        latest = np.tile(np.arange(width), (len(times_s), 1))
        np.maximum.at(latest.reshape(-1), rows["cell"], width + np.arange(len(rows["cell"])))
        is_new = latest >= width
        cells = rows_of(reports, np.maximum.accumulate(latest))
        repeats = steps - np.maximum.accumulate(np.where(is_new, steps, -1 - self._repeats))
        self._last, self._repeats = rows_of(cells, -1), repeats[-1]
        age_s = times_s[:, None] - cells["time"]
        is_sound = np.isfinite(cells["delay"])
        is_dead = is_sound & ~is_new & (age_s > self._habits["hold_s"] + self._rounding_s)
        is_held = is_sound & ~is_dead
        self.was_silent |= is_dead.any(axis=0)
        counts[REPORTED] += int(np.isfinite(rows["delay"]).sum())
        counts[REPLACED] += int(np.isfinite(rows["delay"]).sum() - (is_new & is_sound).sum())
        counts[HELD] += int((is_held & ~is_new).sum())
        counts[SILENT] += int(is_dead.sum())
        age_s = np.where(age_s > self._rounding_s, age_s, 0.0)
        is_unexplained = ~is_held & (cells["lost_by"] == NO_LABEL)
        return {
            "value": np.where(is_held, cells["value"], np.nan),
            "sigma": np.where(is_held, cells["sigma"], np.nan),
            "delay": np.where(is_held, (cells["delay"] - age_s).clip(0), np.nan),
            "fault": np.where(is_held, cells["fault"], NO_LABEL),
            "lost_by": np.where(is_unexplained, MISSING, cells["lost_by"]),
            "repeats": np.where(is_held, repeats, 0),
            "age": age_s,
        }

    def widened(self, value: Floats, sigma: Floats, age_s: Floats) -> Floats:
        """The σ of held values, from that of a fresh reading."""
        habits, (fixed, percent, sigmas) = self._habits, self._bands
        stated = fixed + percent / 100 * abs(value) + sigmas * sigma
        unproven = np.minimum(habits["usual_change"], UNPROVEN_BAND_SIGMAS * sigma)
        band = np.where(stated > 0, stated, np.maximum(habits["least_change"], unproven))
        # A link may have died. Then the value wanders on unseen, by a band in each usual gap.
        unseen = (age_s - habits["long_gap_s"]).clip(0) / habits["usual_gap_s"]
        return np.where(age_s > 0, np.sqrt(sigma**2 + band**2 * (1 / 3 + unseen)), sigma)
