"""A network at one harmonic order, and the distortion that the orders add up to."""

from collections.abc import Mapping
from dataclasses import dataclass

import numpy as np
from scipy import sparse

from twin.arrays import Bools, Complexes, Floats, Ints


@dataclass(frozen=True, eq=False)
class OrderCircuit:
    """Plain arrays that meet the ``Circuit`` protocol, which describes each of them."""

    base_mva: float
    node_of: Mapping[str, int]
    end_of: Mapping[str, int]
    end_node: Ints
    end_admittance: sparse.csr_array
    admittance: sparse.csr_array
    voltage: Complexes
    demand: Complexes
    live: Bools


def thd_percent(phasors: Mapping[int, Complexes]) -> Floats:
    """Total harmonic distortion of voltages or currents by order. Zero without a fundamental."""
    fundamental = abs(phasors[1])
    rest = np.sqrt(sum(abs(phasor) ** 2 for order, phasor in phasors.items() if order != 1))
    return 100 * np.divide(rest, fundamental, np.zeros(fundamental.shape), where=fundamental > 0)
