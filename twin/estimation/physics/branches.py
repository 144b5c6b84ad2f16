"""The currents into a grid's branches, as functions of the voltages and of their parameters."""

from collections.abc import Sequence
from functools import lru_cache
from typing import NamedTuple

import numpy as np
from scipy import sparse
from scipy.sparse.csgraph import connected_components

from twin.arrays import Bools, Complexes, Floats, Ints, summed
from twin.estimation.models.power import PowerModel
from twin.estimation.physics.base import Inputs
from twin.networks.power.circuit import bus_of
from twin.networks.power.grid import Grid
from twin.networks.power.sections import hosts, whole
from twin.networks.power.wrong_file import branch_elements, has_ratio

LEAST_FACTOR = 0.05  # on an impedance or a ratio: only a wild iterate goes below


class Currents(NamedTuple):
    """Each entry is what one node's voltage adds to the current into one branch end."""

    admittance: Complexes  # (entries,)
    switch: Floats
    closed: Complexes  # the admittance if the switch were closed
    series: Complexes  # its part that goes with the impedance
    charging: Complexes  # and the other part, at the file's susceptance
    impedance: Complexes  # (branches,)
    turns: Floats


class Branches:
    """An entry's admittance is switch · (series · z₀/z + charging · susceptance) / turns^sides.

    A branch of a three-phase feeder has one factor on its whole impedance, named its reactance.
    """

    def __init__(self, model: PowerModel, fundamental: PowerModel) -> None:
        circuit, grid = model.grid, whole(fundamental.grid)
        self._host, self._base_live = hosts(circuit), circuit.live
        entries = sparse.coo_array(circuit.end_admittance)
        self.end, self.node, total = entries.row, entries.col, entries.data
        self.near = circuit.end_node[self.end]
        self._closed = total != 0
        name_of = {end: bus_of(name) for name, end in reversed([*circuit.end_of.items()])}
        ends = np.arange(len(circuit.end_node))
        if isinstance(grid, Grid):
            of_end = ends % max(grid.branches, 1)
            self._series, self._impedance = self._pi_sections(total, grid.branches)
            is_transformer = np.r_[has_ratio(grid), False].astype(bool)[branch_elements(grid)]
        else:
            pairs = ["-".join(sorted(name_of[end].split("-"))) for end in ends.tolist()]
            of_end = np.unique(pairs, return_inverse=True)[1]
            self._series, self._impedance = total, np.full(of_end.max(initial=-1) + 1, 1j)
            is_transformer = np.zeros(len(self._impedance), dtype=bool)
        self._branch, self._charging = of_end[self.end], total - self._series
        self._count = count = len(self._impedance)
        named = {int(of_end[end]): name_of[end] for end in sorted(name_of, reverse=True)}
        names = np.array([f"power/branch/{named.get(k, f'#{k}')}" for k in range(count)], object)

        taps = sorted(fundamental.taps, key=lambda tap: tap.node is not None)
        by_hand = sum(tap.node is None for tap in taps)
        self._tapped = of_end[[tap.end for tap in taps]]
        self._tap_step = np.array([tap.step for tap in taps])
        is_transformer[self._tapped] = True
        self._transformers = np.flatnonzero(is_transformer)
        winding = np.arange(count)  # the end whose turns are uncertain
        winding[self._tapped] = [tap.end for tap in taps]
        at = winding[self._branch]
        self._sides = (self.end == at) * 1 + (self.node == circuit.end_node[at])

        def ones(kind: str, chosen: Ints | slice = slice(None), nominal: float = 1.0) -> Inputs:
            size = np.ones(count)[chosen]
            return Inputs(kind, names[chosen].tolist(), nominal * size, size)

        self.inputs: Sequence[Inputs] = [
            *map(ones, ("branch", "resistance", "reactance", "susceptance")),
            ones("ratio", self._transformers),
            ones("tap", self._tapped[:by_hand], 0.0),
            ones("controlled-tap", self._tapped[by_hand:], 0.0),
        ]
        columns = self._input_columns()[:, self._branch]
        self._kind, self._entry = np.nonzero(columns >= 0)
        self._column = columns[self._kind, self._entry]
        self._entry_step = np.bincount(self._tapped, self._tap_step, count)[self._branch]
        self._supplies = list(fundamental.slack)
        self._live_without = lru_cache(maxsize=8)(self._connected)

    def _input_columns(self) -> Ints:
        """(6, branches): where the switch, R, X, B, ratio and tap are among the inputs, or −1."""
        count, ratios = self._count, len(self._transformers)
        columns = np.full((6, count), -1)
        columns[:4] = np.arange(4 * count).reshape(4, count)
        columns[4, self._transformers] = 4 * count + np.arange(ratios)
        columns[5, self._tapped] = 4 * count + ratios + np.arange(len(self._tapped))
        return columns

    def _pi_sections(self, total: Complexes, count: int) -> tuple[Complexes, Complexes]:
        """The series part of each entry, and each branch's series impedance."""
        is_own = self.node == self.near
        own, across = (
            summed(self.end, total * mask, 2 * count).reshape(2, count)
            for mask in (is_own, ~is_own)
        )
        is_open = (own == 0).any(axis=0) | (across == 0).any(axis=0)
        own[:, is_open] = across[:, is_open] = 1.0
        turns = np.sqrt(abs(own[1] / own[0]))
        series = turns * np.sqrt(across[0] * across[1])
        series *= np.where((series * own[1].conj()).real < 0, -1, 1)
        at_ends = (np.r_[series / turns**2, series] * np.tile(~is_open, 2))[self.end]
        return np.where(is_own, at_ends, total), 1 / series

    def at(self, inputs: Floats) -> Currents:
        count, branch, nominal = self._count, self._branch, self._impedance
        switch, resistance, reactance, susceptance = inputs[: 4 * count].reshape(4, count)
        turns = np.ones(count)
        turns[self._transformers] = inputs[4 * count :][: len(self._transformers)]
        turns[self._tapped] += self._tap_step * inputs[len(inputs) - len(self._tapped) :]
        turns = turns.clip(LEAST_FACTOR)[branch]
        given = nominal.real * resistance + 1j * nominal.imag * reactance
        actual = np.where(abs(given) > LEAST_FACTOR * abs(nominal), given, LEAST_FACTOR * nominal)
        through = turns**-self._sides
        series = self._series * (nominal / actual)[branch] * through
        charging = self._charging * through
        closed = series + charging * susceptance[branch]
        return Currents(
            switch[branch] * closed, switch[branch], closed, series, charging, actual, turns
        )

    def slopes(self, currents: Currents) -> tuple[Complexes, Ints, Ints]:
        """Of the admittances, with their entries and inputs."""
        _, switch, closed, series, charging, impedance, turns = currents
        nominal, by_impedance = self._impedance[self._branch], -series / impedance[self._branch]
        by_turns = -closed * self._sides / turns
        by_resistance, by_reactance = by_impedance * nominal.real, 1j * by_impedance * nominal.imag
        others = by_resistance, by_reactance, charging, by_turns, by_turns * self._entry_step
        slopes = np.vstack([closed, switch * np.array(others)])
        return slopes[self._kind, self._entry], self._entry, self._column

    def live(self, inputs: Floats) -> Bools:
        """Which nodes have a path to a supply."""
        opened = np.flatnonzero(inputs[: self._count] < 0.5)
        return self._live_without(tuple(opened.tolist())) if len(opened) else self._base_live

    def _connected(self, opened: tuple[int, ...]) -> Bools:
        closed, nodes = self._closed & ~np.isin(self._branch, opened), len(self._host)
        pairs = self.near[closed], self.node[closed]
        graph = sparse.coo_array((np.ones(len(pairs[0])), pairs), (nodes, nodes))
        island = connected_components(graph, directed=False)[1]
        return np.isin(island[self._host], island[self._supplies]) & self._base_live
