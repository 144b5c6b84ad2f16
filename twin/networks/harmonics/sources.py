"""Converters: loads that draw harmonic currents in step with their fundamental current."""

import cmath
import math
from collections import Counter
from collections.abc import Collection, Mapping, Sequence
from dataclasses import dataclass
from numbers import Integral

from twin.errors import Problems, suggest

Spectrum = Mapping[int, tuple[float, float]]  # order: percent of the fundamental, degrees

# A three-phase full-bridge inverter: Table 1 of the paper that docs/harmonics.md credits.
INVERTER: Spectrum = {
    5: (18.24, -55.68),
    7: (11.9, -84.11),
    11: (5.73, -143.56),
    13: (4.01, -175.58),
}


@dataclass(frozen=True)
class HarmonicSource:
    """A share of the loads at a bus that is a converter: it injects harmonics and does not damp."""

    bus: str
    share: float
    spectrum: Spectrum

    def ratio(self, order: int) -> complex:
        """The current drawn at this order, for a fundamental current of 1 at angle zero."""
        percent, degrees = self.spectrum.get(order, (0.0, 0.0))
        reference = self.spectrum.get(1, (100.0, 0.0))[1]
        return cmath.rect(percent / 100, math.radians(degrees - order * reference))


def sequence(order: int) -> int:
    """+1, -1 or 0: the phase sequence that a balanced harmonic of this order has."""
    return (order + 1) % 3 - 1


def check_sources(
    network: str,
    orders: Sequence[int],
    sources: Sequence[HarmonicSource],
    load_buses: Collection[str],
) -> None:
    problems = Problems()
    for order, count in Counter(orders).items():
        if not isinstance(order, Integral) or order < 2:
            problems.add(f"harmonic order {order} must be a whole number of 2 or more")
        elif count > 1:
            problems.add(f"harmonic order {order} is listed {count} times")
    for source in sources:
        place = f"harmonic source at bus {source.bus}"
        total = sum(other.share for other in sources if other.bus == source.bus)
        if source.bus not in load_buses:
            choices = suggest(source.bus, dict.fromkeys(load_buses))
            problems.add(f"{place}: {network} has no load there{choices}")
        if not 0 <= source.share <= 1:
            problems.add(f"{place}: its share of {source.share:g} must be from 0 to 1")
        elif total > 1 + 1e-9:
            problems.add(f"{place}: the shares there add up to {total:g}, which is more than 1")
        for order, (percent, degrees) in source.spectrum.items():
            if not (percent >= 0 and math.isfinite(percent + degrees)):
                problems.add(f"{place}: order {order} needs a percentage of 0 or more and an angle")
    problems.raise_any()
