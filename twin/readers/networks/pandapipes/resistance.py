"""What resists the flow in a pandapipes element: its bore, its roughness and its fittings."""

import math
from typing import get_args

import numpy as np

from twin.errors import InputError
from twin.networks.gas.friction import LAMINAR, LEAST_REYNOLDS, Formula, Friction, FrictionLaw
from twin.readers.networks import plausible
from twin.readers.networks.pandapipes.tables import PipesFile, Row

BORE = plausible.GAS_BORE._replace(mend="check its unit")
UNSIZED_M = 0.1  # what pandapipes takes for an element whose table has no bore


def friction_law(row: Row, formula: Formula, length_m: float, viscosity: float) -> FrictionLaw:
    diameter_m = bore_m(row)
    roughness_m = row.size("k_mm", plausible.ROUGHNESS) / 1e3 if row.table == "pipe" else 0.0
    if roughness_m > diameter_m / 4:
        raise row.error("k_mm is over a quarter of the bore; check both units")
    fittings = loss_coefficient(row) * diameter_m / length_m
    per_kg_s = 4 / (math.pi * diameter_m * viscosity)
    return FrictionLaw(formula, per_kg_s, roughness_m / diameter_m, fittings)


def bore_m(row: Row) -> float:
    if row.table not in ("pipe", "valve", "heat_exchanger"):
        return UNSIZED_M
    return row.size("inner_diameter_mm", BORE, 1e-3)


def loss_coefficient(row: Row) -> float:
    losses = row.size("loss_coefficient", plausible.DRAG_FACTOR, default=0.0)
    sections = max(row.number("sections", 1.0), 1.0)
    if losses and sections > 1:
        note = f"{row.place}: loss_coefficient counts once for each section, as in pandapipes"
        row.file.notes.add(note, "sections")
    return losses * sections


def formula_of(file: PipesFile) -> Formula:
    """pandapipes does not save the arguments of pipeflow, but its friction factors give it away."""
    formulas: tuple[Formula, ...] = get_args(Formula)
    if (stated := file.options.get("friction_model")) is not None:
        if stated not in formulas:
            raise InputError(
                f'{file.name}: friction_model "{str(stated)[:40]}" is unknown; choose from '
                + ", ".join(formulas)
            )
        return formulas[formulas.index(stated)]
    samples = [
        (reynolds, factor, max(row.number("k_mm"), 0.0) / 1e3 / bore_m(row))
        for row in file.rows("pipe")
        if (reynolds := row.result("reynolds") or 0.0) > LEAST_REYNOLDS
        and (factor := row.result("lambda"))
        and row.number("length_km") > 0
    ]
    if not samples:
        return "nikuradse"
    numbers, found, roughness = np.array(samples).T

    def misfit(formula: Formula) -> float:
        laws = [FrictionLaw(formula, 1.0, each) for each in roughness]
        if formula == "nikuradse":
            factors = LAMINAR / numbers + [law.rough_factor for law in laws]
        else:
            factors = Friction(laws).turbulent(numbers)[0]
        return float(np.median(abs(factors / found - 1)))

    return min(formulas, key=misfit)
