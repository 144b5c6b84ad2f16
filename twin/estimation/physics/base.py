"""The one shape that every network takes for ``fusion``."""

from abc import ABC, abstractmethod
from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np
from scipy import sparse

from twin.arrays import Floats, Ints

LEAST_SIZE = 0.2  # of the mean load: a small one may move by more than its own size
Entries = tuple[Any, Ints, Ints]  # of a sparse matrix: one value or several, rows and columns


class Inputs(NamedTuple):
    """Quantities of one kind that the equations take as given, and that nobody knows exactly."""

    kind: str  # a key of ``fusion.priors.PRIORS``, which says how they move
    elements: Sequence[str]  # as findings and calibrations name them, such as "gas/node/24"
    nominal: Floats  # by the file, with the events announced so far
    size: Floats  # in their own unit; the priors are shares of this


def load_sizes(nominal: Floats, otherwise: float) -> Floats:
    """``otherwise`` serves where the file has no load at all."""
    return np.maximum(nominal, LEAST_SIZE * nominal.mean() if nominal.any() else otherwise)


class Physics(ABC):
    """One step of a network is ``residuals(unknowns, before, inputs, step_s) = 0``.

    ``before`` is ``unknowns[memory]`` of the last step. An infinite step gives the steady state.
    A switch, such as whether a compressor runs, is an input that is 1 or 0, and the equations are
    linear in it. All models of one network have the same unknowns and inputs, whatever events are
    announced. Every method gives finite numbers for any finite arguments, however unphysical, and
    takes time in proportion to the network's size.
    """

    channels: tuple[str, ...]  # those of the network's ``NetworkModel``
    inputs: Sequence[Inputs]  # one vector has them all, in this order
    scale: Floats  # (unknowns,) the most that one Newton step may move each
    memory: Ints = np.empty(0, dtype=np.intp)
    # Unknowns in which the equations are about linear, as temperatures are under given flows. Their
    # step is cut to their scale, and holds no other back.
    carried: Ints = np.empty(0, dtype=np.intp)

    @abstractmethod
    def start(self, inputs: Floats) -> Floats:
        """Unknowns from which Newton's method finds the steady state of these inputs."""

    @abstractmethod
    def evaluate(self, unknowns: Floats, before: Floats, inputs: Floats, step_s: float) -> Floats:
        """The residuals, one for each unknown, and then the channels' values."""

    @abstractmethod
    def slopes(
        self, unknowns: Floats, before: Floats, inputs: Floats, step_s: float
    ) -> sparse.coo_array:
        """The derivative of ``evaluate`` by the unknowns, ``before`` and the inputs, side by side.

        The residuals' derivative by the unknowns is never singular.
        """
