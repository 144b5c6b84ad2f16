"""A balanced grid as arrays, in per unit."""

from collections.abc import Mapping
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np
from scipy import sparse
from scipy.sparse.csgraph import connected_components

from twin.arrays import Bools, Complexes, Floats, Ints


class Units(NamedTuple):
    """Loads or generators of one kind."""

    ids: tuple[str, ...]
    node: Ints
    power: Complexes  # nominal, positive in the unit's own direction


@dataclass(frozen=True, eq=False)
class Grid:
    """Buses joined by closed switches share a node; a transformer's star point is a node too.

    Branch ``k`` has the ends ``k`` and ``k + branches``. An end is named ``near-far`` by its buses,
    and its current flows from the near bus into the branch.
    """

    name: str
    base_mva: float
    node_of: Mapping[str, int]  # every bus that is live in the nominal case
    dead_buses: tuple[str, ...]
    end_of: Mapping[str, int]
    end_node: Ints
    end_admittance: sparse.csr_array  # (ends, nodes)
    shunt: Complexes
    slack: Ints
    regulated: Ints  # nodes whose voltage magnitude a generator holds
    voltage: Complexes  # the nominal solution
    demand: Complexes  # nominal, at 1 pu voltage, less static generators
    by_current: Complexes  # share of P (real) and of Q (imaginary) that goes with |V|
    by_impedance: Complexes  # and the share that goes with |V|²
    generation: Floats  # nominal active power of the voltage-holding generators
    loads: Units
    static_generators: Units
    generators: Units  # named by their bus, without the slacks
    net: Any = field(repr=False)  # the pandapower network all this came from

    @property
    def nodes(self) -> int:
        return len(self.voltage)

    @property
    def branches(self) -> int:
        return len(self.end_node) // 2

    @cached_property
    def admittance(self) -> sparse.csr_array:
        ends = np.arange(len(self.end_node))
        gather = sparse.csr_array(
            (np.ones(len(ends)), (self.end_node, ends)), shape=(self.nodes, len(ends))
        )
        return sparse.csr_array(gather @ self.end_admittance + sparse.diags_array(self.shunt))

    @cached_property
    def live(self) -> Bools:
        """Which nodes have a path to a slack."""
        closed = np.flatnonzero(abs(self.end_admittance).sum(axis=1)[: self.branches])
        pairs = (self.end_node[closed], self.end_node[closed + self.branches])
        graph = sparse.coo_array((np.ones(len(closed)), pairs), shape=(self.nodes, self.nodes))
        _, island = connected_components(graph, directed=False)
        return np.isin(island, island[self.slack])

    @cached_property
    def voltage_dependent(self) -> bool:
        return bool(self.by_current.any() or self.by_impedance.any())

    @cached_property
    def dispatchable(self) -> Floats:
        """The generators' part of ``generation``. The rest, as at a DC line's ends, is fixed."""
        power = np.bincount(self.generators.node, self.generators.power.real, self.nodes)
        power = np.where(np.isin(np.arange(self.nodes), self.slack), 0.0, power)
        return np.where(abs(power - self.generation) < 1e-9, self.generation, power)

    def cut_off(self) -> list[str]:
        return [bus for bus, node in self.node_of.items() if not self.live[node]]

    def consumption(self, demand: Complexes, magnitude: Floats) -> Complexes:
        """What a demand really takes at these voltage magnitudes."""
        change = self.by_current * (magnitude - 1) + self.by_impedance * (magnitude**2 - 1)
        return demand + demand.real * change.real + 1j * demand.imag * change.imag

    def with_branches_scaled(self, factor: Floats) -> "Grid":
        """Each branch's admittances times its factor. Zero opens the branch."""
        scaled = sparse.diags_array(np.tile(factor, 2)) @ self.end_admittance
        return replace(self, end_admittance=sparse.csr_array(scaled))

    def without_branch(self, end: str) -> "Grid":
        keep = np.arange(self.branches) != self.end_of[end] % self.branches
        return self.with_branches_scaled(keep.astype(float))

    def without_generator(self, bus: str) -> "Grid":
        node = self.node_of[bus]
        units = self.generators
        return replace(
            self,
            regulated=self.regulated[self.regulated != node],
            generation=np.where(np.arange(self.nodes) == node, 0.0, self.generation),
            generators=units._replace(power=np.where(units.node == node, 0, units.power)),
        )
