"""Friction that depends on the Reynolds number, as it does in the slow pipes of a town.

``nikuradse``     f = 64 / Re + the factor of a fully rough pipe, as pandapipes has it
``swamee-jain``   1 / √f = −2 log₁₀(k / 3.7 D + 5.74 / Re^0.9)
``colebrook``     1 / √f = −2 log₁₀(k / 3.71 D + 2.51 / (Re √f))

The last two are laws of turbulent flow, and give way to 64 / Re where that is larger.
"""

from collections.abc import Sequence
from typing import Literal, NamedTuple

import numpy as np

from twin.arrays import Floats

Formula = Literal["nikuradse", "swamee-jain", "colebrook"]
LAMINAR = 64.0  # f Re
LEAST_REYNOLDS = 100.0  # the turbulent laws are far below the laminar one here, and soon singular
SMOOTHEST = 1e-12  # k / D, which keeps the logarithm finite
COLEBROOK_STEPS = 3  # of Newton's method from Swamee and Jain's value, which leave only rounding
_TWO_LOG10 = 2 / np.log(10)


class FrictionLaw(NamedTuple):
    """What one pipe's friction follows from."""

    formula: Formula
    reynolds_per_kg_s: float
    roughness: float  # k / D
    fittings: float = 0.0  # their loss coefficients times D / L, which adds to Darcy's factor

    @property
    def rough_factor(self) -> float:
        """Darcy's factor at an endless flow, with the fittings."""
        return float((1.14 - 2 * np.log10(max(self.roughness, SMOOTHEST))) ** -2 + self.fittings)


class Friction:
    """The laws of several cells. Flows are (cells,) or (cells, k)."""

    def __init__(self, laws: Sequence[FrictionLaw]) -> None:
        formula = np.array([law.formula for law in laws])
        self._is_sum, self._is_colebrook = formula == "nikuradse", formula == "colebrook"
        self._per_kg_s, self._roughness, self._fittings = np.array([law[1:] for law in laws]).T
        self._rough = np.array([law.rough_factor for law in laws])

    def factors(self, flow: Floats) -> tuple[Floats, Floats]:
        """|q| f / f_rough, which stands for |q| in q|q|, and the derivative of q times that."""
        reynolds = abs(flow.T) * self._per_kg_s
        rough = self._rough * reynolds
        product, slope = LAMINAR + rough, LAMINAR + 2 * rough  # f Re, and d(f Re²) / dRe
        if not self._is_sum.all():
            turbulent, exponent = self.turbulent(np.maximum(reynolds, LEAST_REYNOLDS))
            turbulent, fittings = turbulent * reynolds, self._fittings * reynolds
            product = np.where(self._is_sum, product, np.maximum(turbulent, LAMINAR) + fittings)
            steepness = np.where(turbulent > LAMINAR, exponent * turbulent, LAMINAR)
            slope = np.where(self._is_sum, slope, steepness + 2 * fittings)
        scale = self._rough * self._per_kg_s
        return (product / scale).T, (slope / scale).T

    def turbulent(self, reynolds: Floats) -> tuple[Floats, Floats]:
        """f by either turbulent law, and the power of the flow with which the loss grows."""
        viscous = 5.74 / reynolds**0.9
        both = self._roughness / 3.7 + viscous
        root = -_TWO_LOG10 * np.log(both)  # 1 / √f
        growth = _TWO_LOG10 * 0.9 * viscous / (both * root)  # d ln root / d ln Re
        for _ in range(COLEBROOK_STEPS if self._is_colebrook.any() else 0):
            both = self._roughness / 3.71 + 2.51 * root / reynolds
            feedback = _TWO_LOG10 * 2.51 / (reynolds * both)
            root = root - self._is_colebrook * (root + _TWO_LOG10 * np.log(both)) / (1 + feedback)
            growth = np.where(self._is_colebrook, feedback / (1 + feedback), growth)
        return root**-2.0, 2 - 2 * growth
