"""A size as users state it: in the channel's unit, as a share of the reading, or in σ."""

from dataclasses import dataclass
from typing import Literal

import numpy as np

from twin.arrays import Floats


@dataclass(frozen=True)
class Amount:
    value: float
    unit: Literal["", "%", "sigma"] = ""

    def of(self, reading: Floats, sigma: Floats) -> Floats:
        if self.unit == "%":
            return self.value / 100 * reading
        return self.value * (sigma if self.unit == "sigma" else np.ones_like(reading))

    def written(self) -> float | str:
        return (
            f"{np.format_float_positional(self.value, trim='-')}{self.unit}"
            if self.unit
            else self.value
        )
