"""The states: the motions of every input, and the instruments' lasting errors."""

from collections.abc import Iterable, Sequence
from math import inf, pi, sqrt
from typing import NamedTuple

import numpy as np
from scipy import sparse

from twin.arrays import Floats, Ints, assembled
from twin.channels import network_of
from twin.clock import DAY_S
from twin.estimation.fusion.priors import DAILY, FREQUENCY, HOUR_S, PRIORS, WIDEST_RAD, Jump, Motion
from twin.estimation.physics.base import Inputs

RESTART_SHARE = 0.25  # of a level's first variance, which is new at a new start
NO_JUMP = Jump("", 0.0, 0.0)


class State(NamedTuple):
    kind: str
    element: str
    group: str  # states that learn their sizes from each other
    motion: Motion
    jump: Jump = NO_JUMP
    size: float = 1.0  # of a unit of the state, in its input's unit


class Transition(NamedTuple):
    """u' = F u + w. F is diagonal, but that the frequency moves the common angle."""

    decay: Floats
    variance: Floats  # of w
    angle: Ints  # empty, or the angle's state; the frequency's is the next
    turn: float

    def forward(self, vectors: Floats) -> Floats:
        moved = (self.decay * vectors.T).T
        moved[self.angle] += self.turn * vectors[self.angle + 1]
        return moved

    def backward(self, vectors: Floats) -> Floats:
        moved = (self.decay * vectors.T).T
        moved[self.angle + 1] += self.turn * vectors[self.angle]
        return moved


class States:
    """input = nominal · its network's demand, if it follows that, + size · its own states.

    As a product, the demand and the own states could drift apart without any reading showing it.

    Inputs of one kind and element are one thing, as a line's reactance is at every harmonic. The
    last states are the pipes' ``memory``, which no noise drives.
    """

    def __init__(
        self,
        inputs: Iterable[tuple[str, Inputs]],
        lasting: Sequence[State],
        memory: int,
        step_s: float,
    ) -> None:
        """``inputs`` come with the name of their part."""
        self._numbers: dict[tuple[str, str, int], int] = {}
        self.table: list[State] = []
        entries, networks, first = [], list[str](), 0
        for part, (kind, elements, _, sizes) in inputs:
            network = network_of(part)
            follows = kind in PRIORS and PRIORS[kind].follows_demand
            networks += [network * follows] * len(sizes)
            for row, (element, size) in enumerate(
                zip(elements, sizes.tolist(), strict=True), first
            ):
                entries += [(size, row, at) for at in self._of(part, kind, element, size, step_s)]
            first += len(sizes)
        self._demands = [name for name in dict.fromkeys(networks) if name]
        self._demand_of = np.array([[*self._demands, ""].index(name) for name in networks])
        self._factors = np.array([self._demand(name) for name in self._demands], dtype=np.intp)
        self.lasting = slice(len(self.table), len(self.table) + len(lasting))
        self.table += lasting
        self.memory = slice(len(self.table), len(self.table) + memory)
        self.table += [State("memory", "", "memory", Motion(0.0))] * memory
        self.count = len(self.table)
        size, *places = np.reshape(entries, (-1, 3)).T
        self._own = sparse.coo_array((size, np.array(places, np.intp)), (first, self.count))
        self._own_rows = self._own.tocsr()

        std, self._memory_s, walk = np.array([each.motion for each in self.table]).T
        self.initial, self._walk = std**2, walk**2 / HOUR_S
        self.fades, self.kinds = self._memory_s < inf, np.array([each.kind for each in self.table])
        # A level stays within its first spread, or one that no sensor sees would grow boundless.
        is_level = (walk > 0) & (std > 3 * walk) & (self.kinds != "common-angle")
        self._memory_s[is_level] = 2 * self.initial[is_level] / self._walk[is_level]
        self.groups = np.unique([each.group for each in self.table], return_inverse=True)[1]
        self.jump_size, self.per_day = np.array([each.jump[1:] for each in self.table]).T
        self.is_switch = (self.per_day > 0) & (self.jump_size == 0)
        self.findings = {each.jump.finding for each in self.table}
        self.input_of = np.full(self.count, -1)  # one that each state is part of, if any
        self.input_of[self._own.col] = self._own.row
        self.moves = self.fades | (walk > 0) | (self.per_day > 0)
        self.angle = np.flatnonzero(self.kinds == "common-angle")[:1]

    def _of(self, part: str, kind: str, element: str, size: float, step_s: float) -> list[int]:
        if kind == "common-angle":
            return [self._state(state, n) for n, state in enumerate(_common_angle(step_s))][:1]
        prior, network, found = PRIORS[kind], network_of(part), list[int]()
        for name, motions, group in (element, prior.own, part), (network, prior.shared, "shared"):
            for number, motion in enumerate(motions if size else ()):
                jump = prior.jump if prior.jump and not number else NO_JUMP
                state = State(kind, name, f"{group}/{kind}/{number}", motion, jump, size)
                found.append(self._state(state, number))
        return found

    def _demand(self, network: str) -> list[int]:
        found = self._of(network, "demand", network, 1.0, 0.0)
        for number, std in enumerate(np.repeat(DAILY, 2)):
            found.append(
                self._state(State("daily", network, f"{network}/daily", Motion(std)), number)
            )
        return found

    def _state(self, state: State, number: int) -> int:
        if (key := (state.kind, state.element, number)) not in self._numbers:
            self._numbers[key] = len(self.table)
            self.table.append(state)
        return self._numbers[key]

    def transition(self, step_s: float, scale: Floats) -> Transition:
        """``scale`` is the learnt factor on each state's noise."""
        decay = np.exp(-step_s / self._memory_s)
        variance = scale * np.where(
            self._memory_s < inf, self.initial * (1 - decay**2), self._walk * step_s
        )
        variance[self.angle] = variance[self.angle].clip(max=WIDEST_RAD**2)
        return Transition(decay, variance, self.angle, 2 * pi * min(step_s, FREQUENCY.memory_s))

    def restart(self, scale: Floats) -> Transition:
        """Over a gap of unknown length: levels loosen, constants stay, and all else is lost."""
        is_lost, loosened = self.fades | (self.initial == 0), RESTART_SHARE * self.moves
        variance = np.where(is_lost, scale, loosened) * self.initial
        variance[self.angle] = self.initial[self.angle]
        return Transition(np.sqrt(1 - loosened) * ~is_lost, variance, self.angle, 0.0)

    def inputs(self, time_s: float, nominal: Floats, state: Floats) -> Floats:
        readout = _demand_readout(time_s)
        factors = 1 + state[self._factors].reshape(-1, len(readout)) @ readout
        return nominal * np.append(factors, 1.0)[self._demand_of] + self._own_rows @ state

    def slopes(self, time_s: float, nominal: Floats) -> sparse.coo_array:
        """Of ``inputs``, by the state."""
        own, readout = self._own, _demand_readout(time_s)
        rows = np.flatnonzero(self._demand_of < len(self._demands))
        columns = self._factors[self._demand_of[rows]].ravel()
        by_demand = np.outer(nominal[rows], readout).ravel(), rows.repeat(len(readout)), columns
        return assembled([(own.data, own.row, own.col), by_demand], own.shape)


def _demand_readout(time_s: float) -> Floats:
    """The slope of a network's factor by its motions and its daily harmonics."""
    phases = np.exp(2j * pi * time_s / DAY_S * np.arange(1, len(DAILY) + 1))
    return np.concatenate([np.ones(len(PRIORS["demand"].own)), phases.view(float)])


def _common_angle(step_s: float) -> list[State]:
    """The angle and the frequency. Samples that are far apart show only the frequency's alias."""
    std_hz = min(FREQUENCY.std, WIDEST_RAD / (2 * pi * min(step_s, FREQUENCY.memory_s)))
    # What the frequency's change within one step adds to the angle.
    step_rad = 2 * pi * FREQUENCY.std * sqrt(2 * step_s**3 / (3 * FREQUENCY.memory_s))
    angle = Motion(WIDEST_RAD, walk=min(step_rad, WIDEST_RAD) * sqrt(HOUR_S / step_s))
    return [
        State("common-angle", "power", "angle", angle, Jump("", WIDEST_RAD, 0.01)),
        State(
            "frequency",
            "power",
            "frequency",
            FREQUENCY._replace(std=std_hz),
            Jump("", std_hz, 0.01),
        ),
    ]
