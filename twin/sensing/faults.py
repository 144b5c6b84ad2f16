"""Sensor faults. Each is an effect on some channels, in a window of time."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from twin.arrays import Floats, Ints
from twin.sensing.amount import Amount
from twin.sensing.sensors import Scan
from twin.streams import Draws

Effect = Callable[[Scan, Ints], Floats]  # the new readings of the rows that are hit


@dataclass(frozen=True)
class WindowedFault:
    name: str
    rows: Ints
    start_s: float
    end_s: float
    probability: float
    chance: Draws
    effect: Effect

    def apply(self, scan: Scan) -> None:
        if not self.start_s <= scan.time_s < self.end_s:
            return
        hit = self.rows[scan.due[self.rows]]
        if self.probability < 1:
            hit = hit[self.chance.uniform(scan.time_s, hit) < self.probability]
        scan.value[hit] = self.effect(scan, hit)
        scan.label(hit, self.name)


def outlier(size: Amount, up_to: Amount, draws: Draws) -> Effect:
    def effect(scan: Scan, rows: Ints) -> Floats:
        value, sigma = scan.value[rows], scan.sigma[rows]
        draw = 2 * draws.uniform(scan.time_s, rows) - 1
        least, most = size.of(value, sigma), up_to.of(value, sigma)
        return value + np.sign(draw) * (least + abs(draw) * (most - least))

    return effect


def bias(size: Amount) -> Effect:
    return lambda scan, rows: scan.value[rows] + size.of(scan.value[rows], scan.sigma[rows])


def dropout(scan: Scan, rows: Ints) -> Floats:
    scan.lost[rows] = True
    return scan.value[rows]
