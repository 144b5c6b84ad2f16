"""Holds a run to the wall clock, and measures how far it falls behind.

mosaik's own ``rt_factor`` wakes every simulator once a tick, which here is under a millisecond, and
reports lag only as a warning for each step.
"""

from asyncio import sleep
from collections.abc import Callable
from time import monotonic

NAP_S = 0.2  # the longest time without a look at the other processes


class Pacer:
    def __init__(self, speed: float) -> None:
        """``speed`` is in simulated seconds for each second of the wall clock."""
        self.speed = speed
        self._start: float | None = None
        self._count, self._total_s, self._most_s, self._last_s = 0, 0.0, 0.0, 0.0

    async def wait(self, time_s: float, watch: Callable[[], None]) -> None:
        while (early_s := -self._lag_s(time_s)) > 0:
            await sleep(min(early_s, NAP_S))
            watch()

    def done(self, time_s: float) -> dict[str, float]:
        """Note that all work for this time is done, and give the lag so far, in wall seconds."""
        self._last_s = max(self._lag_s(time_s), 0.0)
        self._count += 1
        self._total_s += self._last_s
        self._most_s = max(self._most_s, self._last_s)
        return {
            "mean_lag_s": self._total_s / self._count,
            "max_lag_s": self._most_s,
            "last_lag_s": self._last_s,
        }

    def remark(self, step_s: float) -> tuple[str, str]:
        """Whether it goes under ``notes`` or ``warnings``, and the text."""
        text = (
            f"real_time = {self.speed:g}: the lag behind the clock was "
            f"{self._total_s / self._count:.3f} s on average and {self._most_s:.3f} s at most"
        )
        if self._most_s <= step_s / self.speed:
            return "notes", text
        return "warnings", f"{text}, which is more than a step; lower real_time to keep up"

    def _lag_s(self, time_s: float) -> float:
        if self._start is None:  # the first step, so that the history and training do not count
            self._start = monotonic()
        return monotonic() - self._start - time_s / self.speed
