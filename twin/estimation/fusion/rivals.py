"""Switchings that explain a scan about as well as the one that was chosen."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from scipy.special import softmax

from twin.arrays import Floats
from twin.estimation.findings import Finding
from twin.estimation.fusion.belief import Suspects
from twin.estimation.fusion.iteration import Fit
from twin.estimation.fusion.reporting import NAMED
from twin.estimation.fusion.system import Moment, System


class Rivalry(NamedTuple):
    """Only the chosen one is followed, so its rivals stay in the intervals while it stands."""

    switches: frozenset[tuple[int, float]]  # the chosen ones' states, and which way they went
    probability: float  # theirs
    variance: Floats  # (channels,)
    findings: list[Finding]  # of the rivals


def rivalry(system: System, moment: Moment, number: int, fits: Sequence[Fit]) -> Rivalry | None:
    """``fits`` are those of scan ``number``, with the chosen one first."""

    def switched(suspects: Suspects) -> frozenset[tuple[int, float]]:
        now = suspects[
            suspects["active"] & (suspects["usual"] == 0) & (suspects["start"] == number)
        ]
        return frozenset(zip(now["at"].tolist(), now["amplitude"].tolist(), strict=True))

    distinct = {
        switched(fit.explanation.suspects): fit
        for fit in sorted(fits, key=lambda fit: fit.log_posterior)
    }
    own = switched(fits[0].explanation.suspects)
    distinct.pop(own)
    chances = softmax([fit.log_posterior for fit in (fits[0], *distinct.values())])
    if chances[0] > 1 - NAMED / 3:
        return None
    chosen, variance, findings = system.evaluate(moment, fits[0].point)[1], 0.0, []
    for (switches, fit), chance in zip(distinct.items(), chances[1:].tolist(), strict=True):
        variance += chance * (system.evaluate(moment, fit.point)[1] - chosen) ** 2
        for at, way in switches - own if chance >= NAMED else ():
            state = system.states.table[at]
            findings.append(Finding(state.jump.finding, state.element, moment.time_s, -way, chance))
    # Phasors will turn, so both parts of each share the variance.
    variance = np.maximum(variance, np.asarray(variance)[system.partners])
    return Rivalry(own, float(chances[0]), variance, findings)
