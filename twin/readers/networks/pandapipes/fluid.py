"""A pandapipes fluid: each property as a function of the temperature, or of the pressure."""

from typing import Any

import numpy as np

from twin.errors import InputError
from twin.readers.networks.tagged_json import decoded, inside

_MEND = "set the fluid again with pandapipes.create_fluid_from_lib"


class Fluid:
    def __init__(self, file: str, tagged: Any) -> None:
        self._file = file
        try:
            content = inside(tagged)
            self.name, self._properties = str(content["name"]), dict(content["all_properties"])
            self.is_gas = str(content["fluid_type"]).lower() == "gas"
        except (ValueError, TypeError, LookupError):
            raise InputError(f"{file}: has no fluid that can be read; {_MEND}") from None

    def at(self, name: str, argument: float) -> float:
        """In SI units, at a temperature in K; the compressibility at a pressure in bar."""
        place = f"{self._file}: the fluid's {name.replace('_', ' ')}"
        if name not in self._properties:
            raise InputError(f"{place} is missing; {_MEND}")
        try:
            tagged = self._properties[name]
            value = _evaluated(tagged["_class"], decoded(inside(tagged), set()), argument)
        except (ValueError, TypeError, LookupError, ArithmeticError):
            raise InputError(
                f"{place} cannot be read; make it constant, linear, interpolated or Sutherland's"
            ) from None
        if not 0 < value < np.inf:
            raise InputError(f"{place} is {value:g} at {argument:g}; it must be positive")
        return value


def _evaluated(form: str, terms: dict[str, Any], at: float) -> float:
    if form == "FluidPropertyConstant":
        return float(np.asarray(terms["value"], float).item())
    if form == "FluidPropertyLinear":
        return float(terms["offset"] + terms["slope"] * at)
    if form == "FluidPropertySutherland":
        base_k, constant_k = terms["t0"], terms["t_sutherland"]
        return float(
            terms["eta0"] * (base_k + constant_k) / (at + constant_k) * (at / base_k) ** 1.5
        )
    if form != "FluidPropertyInterExtra":
        raise ValueError(form)
    # The first and the last segment go on beyond the table.
    points = sorted(zip(map(float, terms["x"]), map(float, terms["y"]), strict=True))
    last = min(max(sum(x < at for x, _ in points), 1), len(points) - 1)
    (x0, y0), (x1, y1) = points[last - 1 : last + 1]
    return y0 + (y1 - y0) * (at - x0) / (x1 - x0)
