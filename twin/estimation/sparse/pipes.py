"""The sparse filter of a gas or heat network: a square-root filter of reduced rank.

Its state is the model's, then the loads that no coupling sets, and then their trend. All that is
uncertain in the pipes comes from recent loads, so a root needs few more columns than loads.
"""

from collections.abc import Callable, Sequence

import numpy as np
from scipy import sparse

from twin.arrays import Floats, Ints
from twin.estimation.fusion.members import LEAST_STEPS, PipeMember, studied
from twin.estimation.fusion.process import USUAL_STEP_S
from twin.estimation.models.base import NetworkModel
from twin.estimation.protocol import NetworkView
from twin.estimation.sparse.factors import Factors, independent, loads_of, truncated
from twin.estimation.sparse.part import Part, Random, Sources, Track
from twin.estimation.sparse.update import MEMBERS, Guess, Linear, rms
from twin.networks.couplings import Transfer

SPARE_RANK = 100  # beyond the number of loads


class SolvedPipes:
    def __init__(self, model: NetworkModel, mean: Floats) -> None:
        self._model, self._state = model, mean[: len(model.scale)]
        self._every, self._rest = np.arange(len(model.channels)), len(mean) - len(model.scale)
        self.values = model.observe(self._state[:, None], self._every)[:, 0]

    def forward(self, changes: Floats, rows: Ints | None = None) -> Floats:
        rows = self._every if rows is None else rows
        return self._model.spread(self._state, rows, changes[: len(self._state)])

    def backward(self, weights: Floats, rows: Ints) -> Floats:
        by_state = self._model.jacobian(self._state, rows).T @ weights
        return np.vstack([by_state, np.zeros((self._rest, weights.shape[1]))])

    def inverse(
        self, rows: Ints, sigma: Floats, own: sparse.csr_array
    ) -> Callable[[Floats], Floats]:
        return np.asarray  # all of the covariance is in its root


class PipePart(Part):
    def __init__(
        self, name: str, view: NetworkView, transfers: Sequence[Transfer], past_sources: Sources
    ) -> None:
        self.member = member = PipeMember(name, view, transfers)
        self.view, self.feeds, self.structure = view, member.feeds, member.structure
        doubted = member.doubted_parameters() if len(view.past_drivers) >= LEAST_STEPS else None
        self.factors = doubted.mean if doubted else np.ones(member.parameters)
        member.learn_blur(self.factors)
        past = studied(
            view, self.structure, member.past_loads, self.factors, self.feeds, past_sources
        )
        self.loads, self.blur = (
            loads_of(self.structure, view.step_s, past, paired=False),
            member.blur,
        )
        self.states = states = len(view.model.scale)
        self.at_loads = slice(states, states + len(self.structure.size))
        self._causes: dict[int, sparse.csc_array] = {}

    def start(self, time_s: float, fed: Floats, random: Random, around: Track | None) -> Track:
        motion = self.loads.motion
        own, trend, total = self._shocks(self.loads.level, motion.trend_std, fed, random)
        own[:, 0] = motion.usual(time_s)
        total[:, 0] += own[:, 0]
        at = around.guess.mean[self.at_loads] + fed[:, 0] if around else total[:, 0].copy()
        state, slopes = self.member.model(time_s, self.factors).steady(at)
        spread = slopes @ total
        spread[:, 0] += state - slopes @ at
        return Track(time_s, self._guess(spread, own, trend, 1.0, random), self.fresh_vigilance())

    def predict(self, track: Track, time_s: float, fed: Floats, random: Random) -> Track:
        motion, guess, step_s = self.loads.motion, track.guess, time_s - track.time_s
        steps = step_s / motion.step_s
        old = np.column_stack([guess.mean, guess.errors, guess.shared])
        own, trend, total = self._shocks(
            self.noise(track.vigilance, steps),
            motion.trend_noise(steps),
            fed,
            random,
            guess.shared.shape[1],
        )
        before, known = old[self.at_loads].copy(), slice(old.shape[1])
        before[:, 0] -= motion.usual(track.time_s)
        before += motion.drift(before, old[-1], steps)
        before[:, 0] += motion.usual(time_s)
        before[:, 0] *= self.member.stepped(track.time_s, time_s)
        own[:, known] += before
        total[:, known] += before
        trend[known] += motion.trend_memory**steps * old[-1]
        model = self.member.model(time_s, self.factors)
        step = model.linearise(guess.mean[: self.states], total[:, 0], step_s)
        spread = step.by_drivers @ total
        spread[:, known] += step.by_state @ old[: self.states]
        spread[:, 0] = step.state
        guess = self._guess(spread, own, trend, step_s / USUAL_STEP_S, random)
        return track._replace(time_s=time_s, guess=guess)

    def solve(self, track: Track, mean: Floats, near: Linear | None = None) -> SolvedPipes:
        return SolvedPipes(self.view.models.at(track.time_s), mean)

    def causes(self, track: Track) -> sparse.csc_array:
        """A jump of all loads together, and of each one, with what it does within a step."""
        model = self.view.models.at(track.time_s)
        if id(model) not in self._causes:
            loads = np.column_stack([self.loads.motion.shape, self.structure.patterns])
            states = self.view.by_drivers(model, self.view.step_s) @ loads
            self._causes[id(model)] = sparse.csc_array(
                np.vstack([states, loads, np.zeros(loads.shape[1])])
            )
        return self._causes[id(model)]

    def _shocks(
        self, noise: Factors, trend_std: float, fed: Floats, random: Random, old_rank: int = 0
    ) -> tuple[Floats, Floats, Floats]:
        """What is new in the own loads, the trend and the whole loads. The columns are the mean,
        the members, the old root, and then those that the root gains."""
        fresh, coupled = noise.dense(), independent(rms(fed[:, 1:])).dense()
        first = 1 + MEMBERS + old_rank
        own = np.zeros((len(fed), first + fresh.shape[1] + coupled.shape[1] + 1))
        own[:, 1 : 1 + MEMBERS] = noise.draw(random, MEMBERS)
        own[:, first : first + fresh.shape[1]] = fresh
        trend, total = np.zeros(own.shape[1]), own.copy()
        trend[1 : 1 + MEMBERS], trend[-1] = trend_std * random.standard_normal(MEMBERS), trend_std
        total[:, : 1 + MEMBERS] += fed
        total[:, first + fresh.shape[1] : -1] = coupled
        return own, trend, total

    def _guess(
        self, spread: Floats, own: Floats, trend: Floats, steps: float, random: Random
    ) -> Guess:
        noise = self.member.noise[:, None] * np.sqrt(steps)
        spread[:, 1 : 1 + MEMBERS] += noise * random.standard_normal((self.states, MEMBERS))
        mean, errors, root = np.split(np.vstack([spread, own, trend]), [1, 1 + MEMBERS], axis=1)
        nothing = sparse.csr_array((len(mean), len(mean)))
        return Guess(mean[:, 0], errors, nothing, truncated(root, len(own) + SPARE_RANK))
