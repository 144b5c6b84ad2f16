"""Something that changes in steps."""

from bisect import bisect_right
from dataclasses import dataclass
from typing import Generic, TypeVar

Value = TypeVar("Value")


@dataclass(frozen=True)
class Timeline(Generic[Value]):
    """``values[0]`` holds before ``times_s[0]``, and ``values[k + 1]`` from ``times_s[k]`` on."""

    values: tuple[Value, ...]
    times_s: tuple[float, ...] = ()

    def at(self, time_s: float) -> Value:
        return self.values[bisect_right(self.times_s, time_s)]
