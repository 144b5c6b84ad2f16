"""The linear part of a grid at one frequency: all that sensors and estimators need of it."""

from collections.abc import Mapping
from typing import Protocol

from scipy import sparse

from twin.arrays import Bools, Complexes, Ints


class Circuit(Protocol):
    """In per unit. A node is a bus, or one phase of a bus, named like ``840.a``."""

    @property
    def base_mva(self) -> float:
        """Of one node: V · conj(I) times this is in MVA."""

    @property
    def node_of(self) -> Mapping[str, int]: ...

    @property
    def end_of(self) -> Mapping[str, int]:
        """Branch ends, named ``near-far`` or ``near-far.a``."""

    @property
    def end_node(self) -> Ints: ...

    @property
    def end_admittance(self) -> sparse.csr_array:
        """(ends, nodes): the current into each branch end."""

    @property
    def admittance(self) -> sparse.csr_array:
        """(nodes, nodes): branches and shunts, without loads, machines or sources."""

    @property
    def voltage(self) -> Complexes:
        """(nodes,) in the nominal case."""

    @property
    def demand(self) -> Complexes:
        """(nodes,) in the nominal case. Zero at a harmonic."""

    @property
    def live(self) -> Bools: ...


def bus_of(name: str) -> str:
    """A node's or a branch end's name without its phase."""
    return name.partition(".")[0]
