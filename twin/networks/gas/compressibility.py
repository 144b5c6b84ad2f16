"""A real gas, whose density is p / (Z c²), with c the ideal gas's speed of sound."""

import math
from abc import ABC, abstractmethod
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from twin.arrays import Floats

HIGHEST_BAR = 150.0  # the end of Papay's range, beyond which Z keeps its last value


class Compressibility(ABC):
    @property
    @abstractmethod
    def _terms(self) -> tuple[float, float]:
        """Z = 1 + a p + b p², with p in bar."""

    def z(self, bar: Floats) -> Floats:
        (a, b), bar = self._terms, np.minimum(abs(bar), HIGHEST_BAR)
        return 1 + bar * (a + b * bar)

    def density_slope(self, bar: Floats) -> Floats:
        """d(p / Z)/dp: the gas that one bar more packs into a pipe, over an ideal gas's."""
        z = self.z(bar)
        return np.where(abs(bar) < HIGHEST_BAR, 1 - self._terms[1] * bar * bar, z) / (z * z)


@dataclass(frozen=True)
class LinearZ(Compressibility):
    per_bar: float

    @property
    def _terms(self) -> tuple[float, float]:
        return self.per_bar, 0.0


@dataclass(frozen=True)
class Papay(Compressibility):
    """Papay's compressibility factor Z. The defaults are the gas of GasLib-40."""

    temperature_k: float = 273.15
    pseudocritical_bar: float = 45.9293457336
    pseudocritical_k: float = 188.549758911

    @cached_property
    def _terms(self) -> tuple[float, float]:
        reduced = self.temperature_k / self.pseudocritical_k
        return (
            -3.52 * math.exp(-2.26 * reduced) / self.pseudocritical_bar,
            0.274 * math.exp(-1.878 * reduced) / self.pseudocritical_bar**2,
        )
