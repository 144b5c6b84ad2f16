"""What is connected to a grid's nodes, as the inputs that say how much it draws."""

from collections.abc import Collection, Sequence
from typing import NamedTuple

import numpy as np
from scipy import sparse

from twin.arrays import Complexes, Floats, Ints, summed
from twin.channels import order_of
from twin.estimation.models.power import PowerModel
from twin.estimation.physics.base import Inputs, load_sizes
from twin.networks.power.grid import Grid
from twin.networks.power.sections import hosts, whole
from twin.networks.power.switchgear import capacitors

IDLE_SHARE = 1e-5  # of the largest injection: less is the power flow's rounding
STEEPEST = 2.0  # Q/P: a load with more is a reactive one, whose P says little of its Q
USUAL_OUTPUT = 0.3  # of a solar or wind plant's rating
LEAST_SLACK_SHARE = 0.05  # of a change in demand, so that the slack always answers


class Drawn(NamedTuple):
    """Inputs, and what a unit of each draws at its node: a power, or a harmonic's current."""

    inputs: Inputs
    nodes: Ints
    effect: Complexes | complex


class Connections:
    """Of the nominal grid. *Holders* are the nodes that hold a voltage, with the slacks first."""

    def __init__(self, model: PowerModel, coupled: Collection[str]) -> None:
        self.circuit = circuit = model.grid
        grid, host, self._ratings_mw = whole(circuit), hosts(circuit), model.ratings_mw
        self._coupled = list(coupled)
        name_of = {node: name for name, node in reversed([*circuit.node_of.items()])}
        held, in_use = dict.fromkeys(model.slack), list[str]()
        machines: dict[int, str] = {}
        if isinstance(grid, Grid):
            held |= dict.fromkeys(np.intersect1d(grid.regulated, grid.machines.node).tolist())
            pairs = zip(grid.machines.node.tolist(), grid.machines.buses, strict=True)
            machines = dict(reversed(list(pairs)))
            in_use = [*grid.in_use]
            name_of |= {
                circuit.node_of[bus]: bus for bus in (*grid.loads.buses, *machines.values())
            }
        own = [circuit.node_of[machines[node]] if node in machines else node for node in held]
        self.holders, self.slacks = np.array(own, dtype=np.intp), len(model.slack)
        self._names = [f"power/bus/{name_of.get(node, f'#{node}')}" for node in range(len(host))]

        injected = circuit.voltage[host] * (circuit.admittance @ circuit.voltage).conj()
        self._taken = -injected * circuit.base_mva
        self._taken[self.holders] = circuit.demand[self.holders] * circuit.base_mva
        self.generated = (injected + circuit.demand)[self.holders]
        is_used = abs(self._taken) > IDLE_SHARE * abs(injected).max() * circuit.base_mva
        is_used[[circuit.node_of[bus] for bus in in_use]] = True
        is_used[self.holders] = self._taken[self.holders] != 0
        is_used[self.holders[: self.slacks]] = False  # the supply's power stands for both
        is_bus = np.isin(np.arange(len(host)), list(name_of))
        is_bus[self.holders] = False
        self._loads, self._junctions = np.flatnonzero(is_used), np.flatnonzero(is_bus & ~is_used)
        self._sizes = load_sizes(abs(self._taken[self._loads]), 0.01 * circuit.base_mva)
        self._usual_mva = float(self._sizes.mean()) if len(self._sizes) else 0.01 * circuit.base_mva
        self.capacity_mva = np.maximum(abs(self.generated.real) * circuit.base_mva, self._usual_mva)
        shares = abs(self.generated.real) * (np.arange(len(own)) >= self.slacks)
        shares[0] = max(abs(self.generated[0].real), LEAST_SLACK_SHARE * shares.sum(), 1e-9)
        # A machine that takes power takes less as the others give less, unless such ones prevail.
        signed = np.r_[shares[0], np.copysign(shares, self.generated.real)[1:]]
        shares = signed if signed.sum() > shares.sum() / 2 else shares
        self.shares = shares / shares.sum()  # of a change in demand, by holder
        self.local = np.zeros(len(host), dtype=complex)  # the file's loads at the slacks
        self.local[self.holders[: self.slacks]] = circuit.demand[self.holders[: self.slacks]]

        ends = summed(circuit.end_node, circuit.end_admittance @ circuit.voltage, len(host))
        current = (circuit.admittance @ circuit.voltage - ends)[: len(grid.voltage)]
        size = abs((current * grid.voltage.conj()).imag)
        if isinstance(grid, Grid):
            size = abs(grid.shunt.imag)
            for bank in capacitors(grid):
                size[bank.node] = abs(bank.step)
        self.banks = np.flatnonzero(size > IDLE_SHARE * abs(injected).max())  # shunts may switch
        self.shunts = Inputs(
            "shunt", self.names(self.banks), 0 * size[self.banks], size[self.banks]
        )

    def names(self, nodes: Ints, ending: str = "") -> list[str]:
        return [self._names[node] + ending for node in nodes.tolist()]

    def powers(self) -> list[Drawn]:
        """In MW and Mvar. A load's Q moves with its P, and by itself as well."""
        loads, junctions, per_mw = self._loads, self._junctions, 1 / self.circuit.base_mva
        taken, stray = self._taken[loads], self._taken[junctions]
        slope = taken.imag / np.where(
            abs(taken.imag) < STEEPEST * abs(taken.real), taken.real, np.inf
        )
        # A bus that gives power has a plant, which does not follow the demand.
        takes, effect = (
            (taken.real >= 0) | np.isin(loads, self._nodes(self._ratings_mw)),
            1 + 1j * slope,
        )
        fed, coupled = (self._nodes(buses) for buses in (self._ratings_mw, self._coupled))
        ratings = np.array(list(self._ratings_mw.values()), dtype=float)
        rows: list[tuple[str, Ints, Floats | float, Floats | float, Complexes | complex]] = [
            ("load", loads[takes], taken.real[takes], self._sizes[takes], effect[takes]),
            ("infeed", loads[~takes], -taken.real[~takes], self._sizes[~takes], -effect[~takes]),
            ("reactive-load", loads, taken.imag - slope * taken.real, self._sizes, 1j),
            ("stray-load", junctions, stray.real, self._usual_mva, 1),
            ("stray-reactive-load", junctions, stray.imag, self._usual_mva, 1j),
            ("infeed", fed, USUAL_OUTPUT * ratings, ratings, -1),
        ]
        drawn = [self._drawn(*row[:4], row[4] * per_mw) for row in rows]
        named = [f"power/bus/{bus}" for bus in self._coupled]
        zeros = np.zeros(len(named))
        return [
            *drawn,
            Drawn(Inputs("coupled", named, zeros, zeros + self._usual_mva), coupled, per_mw),
        ]

    def currents(self, model: PowerModel) -> list[Drawn]:
        """At a harmonic, in per unit. Any load or plant may be a source, and the supply too."""
        fed, ending = (
            self._nodes([*self._ratings_mw, *self._coupled]),
            f"@h{order_of(model.channels[0])}",
        )
        size = np.zeros(len(self._names))
        size[fed] = [*self._ratings_mw.values(), *[self._usual_mva] * len(self._coupled)]
        size[self._loads] += self._sizes
        size[self.holders] += self.capacity_mva
        size /= self.circuit.base_mva
        used, junctions, usual = np.flatnonzero(size), self._junctions, self._usual_mva
        junctions, usual = junctions[size[junctions] == 0], usual / self.circuit.base_mva
        return [
            self._drawn(kind, nodes, 0.0, sizes, effect, f"/i_{part}{ending}")
            for kind, nodes, sizes in (
                ("emission", used, size[used]),
                ("stray-emission", junctions, usual),
            )
            for part, effect in (("re", 1), ("im", 1j))
        ]

    def damping(self, model: PowerModel) -> list[tuple[Inputs, Ints]]:
        """A factor on each node's admittance to ground at a harmonic, and those nodes."""
        ending, found = f"@h{order_of(model.channels[0])}", []
        nodes = np.unique(sparse.coo_array((1, 1) if model.damping is None else model.damping).row)
        is_held = np.isin(nodes, hosts(self.circuit)[self.holders])
        for kind, chosen in ("load-damping", ~is_held), ("supply-damping", is_held):
            own = nodes[chosen].astype(np.intp)
            found.append((Inputs(kind, self.names(own, ending), *np.ones((2, len(own)))), own))
        return found

    def _nodes(self, buses: Collection[str] | Sequence[str]) -> Ints:
        return np.array([self.circuit.node_of[bus] for bus in buses], dtype=np.intp)

    def _drawn(
        self,
        kind: str,
        nodes: Ints,
        nominal: Floats | float,
        size: Floats | float,
        effect: Complexes | complex,
        ending: str = "",
    ) -> Drawn:
        ones = np.ones(len(nodes))
        return Drawn(
            Inputs(kind, self.names(nodes, ending), nominal * ones, size * ones), nodes, effect
        )
