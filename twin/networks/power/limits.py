"""The largest grid that is taken on."""

import numpy as np

from twin.arrays import Floats
from twin.errors import InputError

MAX_BUSES = 200_000  # MATPOWER's largest case has 82,000
MAX_INDEX = 20_000_000  # pandapower allocates arrays as long as the highest index


def check_buses(numbers: Floats) -> None:
    if len(numbers) > MAX_BUSES:
        raise InputError(
            f"has {len(numbers):,} buses, beyond the limit of {MAX_BUSES:,}; reduce it"
        )
    for number in numbers[~((numbers >= 0) & (numbers <= MAX_INDEX) & (numbers % 1 == 0))]:
        raise InputError(f"bus {number:.12g}: number the buses from 0 to {MAX_INDEX:,}")
    distinct, counts = np.unique(numbers, return_counts=True)
    for number in distinct[counts > 1]:
        raise InputError(f"bus {number:.12g} is listed more than once; give each its own number")
