"""The range of each quantity of gas and heat networks, by which a wrong unit shows.

A value outside ``possible`` is refused, and one outside ``usual`` gets a note. The possible ranges
take in everything from a laboratory's tubes to the largest pipelines.
"""

from collections import Counter
from typing import NamedTuple

from twin.errors import InputError


class Range(NamedTuple):
    unit: str
    possible: tuple[float, float]
    usual: tuple[float, float]
    mend: str = "check the value and its unit"


# Gas. GasLib has bores to 2.1 m, 121 bar and drag factors to 2,806.
GAS_BORE = Range("m", (5e-4, 5), (0.01, 2.2), "check that it is not in millimetres or inches")
GAS_LENGTH = Range("km", (0, 5000), (0, 300), "check that it is not in metres")
PRESSURE = Range(
    "bar", (0.02, 1000), (1.01, 250), "check that it is absolute, and not in Pa, kPa, mbar or psi"
)
PRESSURE_BOUND = PRESSURE._replace(possible=(0, 1e4), usual=(0, 300))
PRESSURE_LOSS = Range("bar", (0, 200), (0, 10))
GAS_FLOW = Range("kg/s", (-2e4, 2e4), (-2e3, 2e3), "check that it is not in kg/h or m³/h")
HEIGHT = Range("m", (-11e3, 9e3), (-450, 3000), "check that it is not in feet or millimetres")
FRICTION = Range("", (1e-5, 10), (0.004, 0.1), "give Darcy's factor, which is four times Fanning's")
RATIO = Range("", (1e-3, 20), (0.01, 3), "give the outlet's pressure over the inlet's")
DRAG_FACTOR = Range("", (0, 1e9), (0, 1e4), "give the loss over ρv²/2")
SOUND_SPEED = Range("m/s", (100, 2000), (250, 1350), "natural gas has about 350 m/s")
CELL = Range("km", (0, float("inf")), (0, 1000), "check that it is not in metres")
GAS_TEMPERATURE = Range("K", (150, 500), (243, 353))
CRITICAL_PRESSURE = Range("bar", (10, 100), (40, 50))  # methane has 46 bar, and hydrogen 13
CRITICAL_TEMPERATURE = Range("K", (30, 260), (170, 220), "Papay's formula is for natural gas")
MOLAR_MASS = Range("kg/kmol", (1, 200), (2, 60))  # from hydrogen to butane
NORM_DENSITY = Range("kg/m³", (0.04, 10), (0.08, 2.8), "give it at 0 °C and 1.01325 bar")

# Either network. Drawn tubes have 0.0015 mm, and rusty iron 3 mm.
ROUGHNESS = Range("mm", (0, 100), (1e-3, 3), "check that it is not in metres or micrometres")
LOAD_SCALE = Range("", (0, float("inf")), (0, 10), "it is a factor, and no percentage")

# Heat.
HEAT_BORE = Range("mm", (0, 5000), (8, 1600))
HEAT_LENGTH = Range("m", (0, 3e5), (0, 3e4), "check that it is not in millimetres")
HEAT_LOSS = Range("W/(m K)", (0, 2000), (0.01, 5), "give watts per metre and per kelvin")
WALL = Range("mm", (0, 300), (0.3, 60), "give the thickness of the pipe without its insulation")
WALL_CAPACITY = Range(
    "J/(m³ K)", (1e4, 2e7), (1e6, 5e6), "give density times specific heat; steel has 3.8e6"
)
HEAT = Range("MW", (0, 2e4), (0, 1000), "check that it is not in kW or W")
SUPPLY = Range("°C", (-50, 200), (25, 150), "check that it is not in °F or kelvin")
OUTLET = SUPPLY._replace(usual=(10, 90))
AMBIENT = SUPPLY._replace(possible=(-50, 80), usual=(-20, 45))
WATER_FLOW = Range("kg/s", (0, 1e5), (0, 5000), "check that it is not in kg/h or l/h")
GROUND = SUPPLY._replace(possible=(-50, 60), usual=(-20, 35))

# Couplings. Hydrogen, the richest fuel, holds 142 MJ/kg, and methane 55.5 MJ/kg.
ELECTRIC_YIELD = Range(
    "MJ/kg", (0.1, 142), (8, 35), "give the electric energy, which is 10 to 30 MJ/kg of natural gas"
)
TOTAL_YIELD = Range(
    "MJ/kg", (0, float("inf")), (0, 56), "natural gas holds less; check mj_per_kg and heat_to_power"
)
HEAT_TO_POWER = Range("", (0.01, 100), (0.3, 10), "give the heat over the electric power")
COP = Range("", (0.1, 50), (1, 10), "give the heat over the electric power, and no percentage")
EFFICIENCY = Range("", (0, 1), (0.5, 1), "an electric boiler has nearly 1")


class Notes:
    """What is odd or left out in a network. Each kind is said once, at its first place."""

    def __init__(self) -> None:
        self._first: dict[object, str] = {}
        self._counts: Counter[object] = Counter()

    def add(self, note: str, kind: object = None) -> None:
        self._first.setdefault(kind or note, note)
        self._counts[kind] += 1

    def check(self, place: str, value: float, expected: Range) -> None:
        """Raises an InputError for an impossible value, and notes an odd one."""

        def outside(word: str, low: float, high: float) -> str:
            unit = f" {expected.unit}".rstrip()
            return (
                f"{place}: {value:g}{unit} is outside the {word} range of {low:g} to {high:g}"
                f"{unit}; {expected.mend}"
            )

        if not expected.possible[0] <= value <= expected.possible[1]:
            raise InputError(outside("possible", *expected.possible))
        if not expected.usual[0] <= value <= expected.usual[1]:
            self.add(outside("usual", *expected.usual), expected)

    def lines(self) -> list[str]:
        return [
            note + (f" (and {self._counts[kind] - 1} more)" if self._counts[kind] > 1 else "")
            for kind, note in self._first.items()
        ]
