"""How far a signal jumps between two steps of a plant, apart from how far it wanders."""

from collections.abc import Callable, Iterator
from dataclasses import replace

import numpy as np

from twin.arrays import Floats
from twin.plants.curves import Known, Product, Signal
from twin.plants.loads import Blocks, LoadStep, Net, OwnMeans
from twin.timeline import Timeline

SCRIPTED = (LoadStep, Known)  # the factors of a scenario's events
UNSCRIPTED = (Blocks, OwnMeans)


class Jumps:
    def __init__(self, signal: Signal, before_s: float) -> None:
        self._signal, self._factors = signal, list(_stepping(signal))
        self._last = {id(each): each.at(before_s) for each in self._factors}

    def at(self, time_s: float) -> tuple[Floats, Floats] | None:
        """The jumps that events have made since the last call, and the others. None, if none."""
        last, now = self._last, {id(each): each.at(time_s) for each in self._factors}
        self._last = now
        if all(np.array_equal(last[key], values) for key, values in now.items()):
            return None

        def without_steps_of(kinds: tuple[type, ...]) -> Floats:
            def held(factor: Signal) -> Signal:
                return Known(Timeline((last[id(factor)],))) if isinstance(factor, kinds) else factor

            return _rebuilt(self._signal, held).at(time_s)

        unscripted = without_steps_of(SCRIPTED)
        return (
            self._signal.at(time_s) - unscripted,
            unscripted - without_steps_of(SCRIPTED + UNSCRIPTED),
        )


def _stepping(signal: Signal) -> Iterator[Signal]:
    if isinstance(signal, Product):
        for each in signal.signals:
            yield from _stepping(each)
    elif isinstance(signal, Net):
        yield from _stepping(signal.demand)
    elif isinstance(signal, SCRIPTED + UNSCRIPTED):
        yield signal


def _rebuilt(signal: Signal, change: Callable[[Signal], Signal]) -> Signal:
    if isinstance(signal, Product):
        return replace(signal, signals=[_rebuilt(each, change) for each in signal.signals])
    if isinstance(signal, Net):
        return replace(signal, demand=_rebuilt(signal.demand, change))
    return change(signal)
