"""Times. They are seconds from the run's start, and always whole ticks.

Code that compares or counts times does so in ticks, and never assumes how long one is.
"""

import re
from collections.abc import Collection, Iterable
from fractions import Fraction

# A millisecond is a whole number of ticks, and so is a frame at every rate that PMUs report at.
TICKS_PER_S = 12_000
TICK_S = 1 / TICKS_PER_S  # mosaik's time resolution
MILLISECOND = TICKS_PER_S // 1000  # in ticks
DAY_S = 86400.0
UNITS_S = {"d": DAY_S, "h": 3600.0, "min": 60.0, "s": 1.0, "ms": 0.001}
_PART = r"(\d++(?:\.\d*+)?|\.\d++)\s*+(?:/\s*+([1-9]\d*+)\s*+)?(ms|min|s|h|d)\s*+"


def ticks(time_s: float) -> int:
    whole_s = int(time_s)  # apart, so that the product stays exact for the longest times
    return whole_s * TICKS_PER_S + round((time_s - whole_s) * TICKS_PER_S)


def seconds(tick: int) -> float:
    return tick / TICKS_PER_S


def milliseconds(time_s: float) -> int:
    """What random draws are indexed by. No period is shorter, so each sample has its own."""
    return round(time_s * 1000)


def stamp_of(time_s: float, periods: Collection[int]) -> int:
    """The tick that a sample's stamp stands for: the nearest whole millisecond, or else the frame
    whose time was rounded or cut to give it."""
    tick = ticks(time_s)
    if any(tick % period == 0 for period in periods):
        return tick
    for period in periods:
        frame = round(tick / period) * period
        if period % MILLISECOND and abs(tick - frame) < MILLISECOND:
            return frame
    return milliseconds(time_s) * MILLISECOND


def parse_duration(text: object) -> float:
    """Seconds in a text like ``1h30min`` or ``1/60s``."""
    if text in (0, "0") and text is not False:
        return 0.0
    if not isinstance(text, str) or not re.fullmatch(f"({_PART})++", text.lstrip()):
        raise ValueError(f'{text!r} is not a time like "30s", "5min", "24h", "30d" or "1/60s"')
    parts = re.findall(_PART, text)
    sizes_s = [float(size) * UNITS_S[unit] / float(by or 1) for size, by, unit in parts]
    if not sum(sizes_s) <= 1e12:
        raise ValueError(f"{text!r} is too long")
    decimal_s = sum(size for size, (_, by, _) in zip(sizes_s, parts, strict=True) if not by)
    fraction_s = sum(size for size, (_, by, _) in zip(sizes_s, parts, strict=True) if by)
    if abs(decimal_s * 1000 - milliseconds(decimal_s)) > 1e-4:
        raise ValueError(
            f'{text!r} is not a whole number of milliseconds; write a frame rate like "1/60s"'
        )
    if abs(fraction_s * TICKS_PER_S - ticks(fraction_s)) > 1e-4:
        raise ValueError(
            f"{text!r} is not a whole number of the clock's ticks; choose a rate that divides "
            f'{TICKS_PER_S:,}, as in "1/60s"'
        )
    total = milliseconds(decimal_s) * MILLISECOND + ticks(fraction_s)
    if 0 < total < MILLISECOND:
        raise ValueError(f"{text!r} is shorter than a millisecond")
    return seconds(total)


def format_duration(time_s: float) -> str:
    """The inverse of ``parse_duration``."""
    left, parts = milliseconds(abs(time_s)) * MILLISECOND, []
    # Only a time that is a tick to its last digits is shown as one; a measured span is rounded.
    if seconds(left) != abs(time_s) and abs(seconds(ticks(time_s)) - time_s) < TICK_S / 1000:
        left = ticks(abs(time_s))
    for unit, size in UNITS_S.items():
        if unit == "ms" and left % MILLISECOND:
            parts.append(f"{Fraction(left, TICKS_PER_S)}s")
            break
        count, left = divmod(left, ticks(size))
        if count:
            parts.append(f"{count}{unit}")
    return ("-" if time_s < 0 else "") + ("".join(parts) or "0s")


def next_multiple(tick: int, periods: Iterable[int]) -> int:
    """The first tick after this one that is a multiple of one of the periods."""
    return min((tick // period + 1) * period for period in periods)
