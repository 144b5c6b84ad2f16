"""Turns PMUs' frames to their sampling time before they are averaged.

Phasors turn against the clock. A plain mean would shrink them, and a lost frame would shift one PMU
against the others.
"""

from collections.abc import Collection, Sequence

import numpy as np
import pandas as pd

from twin.arrays import Floats, Ints
from twin.channels import order_of, wrapped
from twin.recordings.spill import Arrays
from twin.sensing.probe import phasor_partners

TURNED_DEGREES = 10.0  # angles that refer to the slack do not all move this far


def all_turn(samples: pd.DataFrame) -> bool:
    """Whether every voltage phasor in these samples turns, as it does against a clock."""
    values = samples.groupby("channel", observed=True)["value"]
    moved: dict[str, float] = {}
    for channel, span in (values.quantile(0.95) - values.quantile(0.05)).dropna().items():
        bus, _, part = str(channel).rpartition("/")
        if part in ("v_angle", "v_re", "v_im"):
            moved[bus] = max(moved.get(bus, 0.0), span if part == "v_angle" else np.degrees(span))
    return bool(moved) and min(moved.values()) > TURNED_DEGREES


class Turning:
    """For one group, in a study with a common angle."""

    def __init__(self, channels: Sequence[str], held_out: Collection[str] = ()) -> None:
        endings = np.array([name.rpartition("/")[2].partition("@")[0] for name in channels])
        self._partner = phasor_partners(channels)
        is_whole = self._partner != np.arange(len(channels))
        self._is_angle, self._is_real = endings == "v_angle", np.char.endswith(endings, "_re")
        self.turns = self._is_angle | is_whole
        self._order = np.array([order_of(name) for name in channels])
        self._can_lead = self.turns & np.isin(endings, ["v_angle", "v_re"]) & (self._order == 1)
        self._can_lead &= ~np.isin(channels, list(held_out))  # or it would reach the others

    def turned(self, rows: Arrays) -> Arrays:
        """``rows`` are distinct, and each channel's are in the order of time.

        All are turned as the voltage with the most frames turns. Its noise so becomes part of the
        common angle, and leaves the differences between the phasors as they are.
        """
        column, value = rows["column"], rows["value"]
        if not (self.turns[column] & (rows["offset"] != 0)).any():
            return rows
        other = self._other_part(rows)
        is_usable = self.turns[column] & np.isfinite(value + other)
        frames = np.bincount(column[is_usable], minlength=len(self.turns)) * self._can_lead
        if not frames.any():
            return rows
        own = is_usable & (column == frames.argmax())
        is_polar = self._is_angle[frames.argmax()]
        angles = np.unwrap(
            np.radians(value[own]) if is_polar else np.arctan2(other[own], value[own])
        )
        stamps_s = rows["time"]
        at_sampling, at_frame = (
            np.interp(times_s, stamps_s[own], angles)
            for times_s in (stamps_s - rows["offset"], stamps_s)
        )
        turn = (at_sampling - at_frame) * self._order[column]
        part = value * np.cos(turn) + np.where(self._is_real[column], -other, other) * np.sin(turn)
        moved = np.where(self._is_angle[column], wrapped(value + np.degrees(turn)), part)
        return rows | {"value": np.where(is_usable & (turn != 0), moved, value)}

    def _other_part(self, rows: Arrays) -> Floats:
        """The value of the phasor's other part in the same frame, or NaN."""
        frame: Ints = np.unique(rows["time"], return_inverse=True)[1] * len(self.turns)
        keys, wanted = frame + rows["column"], frame + self._partner[rows["column"]]
        order = keys.argsort()
        found = order[keys[order].searchsorted(wanted).clip(max=len(keys) - 1)]
        return np.where(keys[found] == wanted, rows["value"][found], np.nan)
