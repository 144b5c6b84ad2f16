"""The ``[[fault]]`` tables."""

import math
from collections.abc import Sequence

from twin.arrays import Ints
from twin.channels import matching
from twin.errors import InputError, suggest
from twin.scenario import schema_sensing as schema
from twin.sensing import faults
from twin.sensing.faults import Effect, WindowedFault
from twin.streams import Draws


def selected(
    patterns: Sequence[str], channels: Sequence[str], what: str = "measured channel"
) -> Ints:
    for pattern in patterns:
        if not len(matching([pattern], channels)):
            raise InputError(f'"{pattern}" matches no {what}{suggest(pattern, channels)}')
    return matching(patterns, channels)


def stream_name(table: schema.Window) -> str:
    """Its name or else its identity, never its place in the list or its size. So adding a fault
    moves no other, and a sweep over sizes hits the same samples."""
    return table.name or f"{getattr(table, 'kind', 'link')} {table.channels} {table.start}"


def build_fault(table: schema.Fault, channels: Sequence[str], seed: int) -> WindowedFault:
    rows, stream = selected(table.channels, channels), stream_name(table)
    effect = _effect(table, Draws(seed, f"fault/{stream}/size", channels))
    chance = Draws(seed, f"fault/{stream}/chance", channels)
    return WindowedFault(
        table.name or table.kind,
        rows,
        table.start,
        table.end or math.inf,
        table.probability,
        chance,
        effect,
    )


def _effect(table: schema.Fault, draws: Draws) -> Effect:
    match table:
        case schema.Outlier():
            return faults.outlier(table.size, table.up_to or table.size, draws)
        case schema.Bias():
            return faults.bias(table.size)
        case schema.Dropout():
            return faults.dropout
