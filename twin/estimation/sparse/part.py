"""The sparse filter of one network, or of one harmonic order: what grids and pipes share."""

from abc import ABC, abstractmethod
from collections.abc import Iterator, Mapping, Sequence
from contextlib import contextmanager, suppress
from functools import partial
from typing import NamedTuple

import numpy as np
from scipy import sparse

from twin.arrays import Complexes, Floats
from twin.estimation.fusion.explain import PRICE
from twin.estimation.fusion.members import Feed
from twin.estimation.fusion.process import Structure
from twin.estimation.fusion.vigilance import Vigilance, paced, unsettled
from twin.estimation.protocol import NO_READINGS, Estimate, NetworkView, Readings
from twin.estimation.sparse.biases import Biases
from twin.estimation.sparse.factors import Factors, Loads, independent
from twin.estimation.sparse.update import MEMBERS, Evidence, Guess, Linear, Update, rms, update

Sources = Mapping[
    str, Floats
]  # each coupling's channel: its estimate, and then each member's error
Random = np.random.Generator


class Track(NamedTuple):
    """All that the filter remembers."""

    time_s: float
    guess: Guess
    vigilance: Vigilance
    biases: Biases = Biases()
    opened: frozenset[int] = frozenset()  # a grid's branches
    near: Complexes | None = None  # a grid's voltages, to start the next power flow from
    trend: Floats = np.zeros(MEMBERS)  # a grid's members' errors of the common demand's trend
    fed: Floats = np.zeros(1)  # a grid's loads from couplings, as ``Sources`` has them


class Outcome(NamedTuple):
    track: Track
    estimate: Estimate
    errors: Floats  # (channels, MEMBERS)


class Part(ABC):
    view: NetworkView
    feeds: Sequence[Feed]
    structure: Structure
    loads: Loads
    blur: Floats  # the model's own error in each channel
    at_loads: slice  # of the state

    @abstractmethod
    def start(self, time_s: float, fed: Floats, random: Random, around: Track | None) -> Track:
        """Before any reading. ``fed`` (loads, 1 + MEMBERS) is what the couplings put on it."""

    @abstractmethod
    def predict(self, track: Track, time_s: float, fed: Floats, random: Random) -> Track: ...

    @abstractmethod
    def solve(self, track: Track, mean: Floats, near: Linear | None = None) -> Linear: ...

    @abstractmethod
    def causes(self, track: Track) -> sparse.csc_array:
        """(states, any): the jumps that may happen."""

    def corrected(self, track: Track, result: Update, linear: Linear) -> Track:
        return track._replace(guess=result.posterior)

    def rivals(
        self, track: Track, result: Update, linear: Linear, evidence: Evidence
    ) -> Iterator[tuple[str, Track]]:
        """Other networks that might explain the readings better."""
        return iter(())

    def step(
        self, track: Track | None, time_s: float, readings: Readings, sources: Sources, seed: int
    ) -> Outcome:
        """The step, then a new start if that fails, and then one without these readings."""
        random, fed = np.random.default_rng(seed), np.zeros((len(self.structure.size), 1 + MEMBERS))
        for load, source, gain in self.feeds:
            fed[load] += gain * sources[source]
        events: tuple[str, ...] = ()
        if track:
            with _failing():
                steps = (time_s - track.time_s) / self.view.step_s
                prior = self.predict(track, time_s, fed, random)
                biases = track.biases.drifted(track.vigilance.sigma, steps, random)
                return self._outcome(prior._replace(biases=biases), readings, random, [], False)
            events = ("diverged and restarted",)
        prior = self.start(time_s, fed, random, None)
        with _failing():
            outcome = self._outcome(prior, readings, random, [*events], True)
            for _ in range(0 if self.view.model.static else 2):  # at rest under better loads
                nearer = self.start(time_s, fed, random, outcome.track)
                outcome = self._outcome(nearer, readings, random, [*events], True)
            return outcome
        unread = self._outcome(prior, NO_READINGS, random, [*events], True)
        flagged = np.ones(len(readings.rows), dtype=bool)
        return unread._replace(estimate=unread.estimate._replace(flagged=flagged))

    def fresh_vigilance(self) -> Vigilance:
        return Vigilance.fresh(len(self.view.model.channels), {"": len(self.structure.size)})

    def noise(self, vigilance: Vigilance, steps: float) -> Factors:
        """Of the loads, over some steps."""
        usual = self.loads.change.times(vigilance.pace[""])
        return usual.plus(independent(vigilance.restless[""])).times(np.sqrt(steps))

    def _outcome(
        self, track: Track, readings: Readings, random: Random, events: list[str], is_first: bool
    ) -> Outcome:
        linear = self.solve(track, track.guess.mean)
        estimate = Estimate(linear.values, predicted=None if is_first else linear.values)
        if len(rows := readings.rows):
            evidence = self._evidence(track, readings, random)
            track, result, linear = self._best(track, linear, evidence, random, events)
            track = self._learned(track, evidence, readings.sigma, result, random, events, is_first)
            track = self.corrected(track, result, linear)
            flagged, (biased, at) = result.explanation.dropped.copy(), track.biases.among(rows)
            flagged[biased] |= (abs(track.biases.mean) > 3 * rms(track.biases.errors))[at]
            estimate = estimate._replace(value=linear.values, flagged=flagged)
            if not is_first:
                estimate = estimate._replace(innovation_std=result.innovation_std, nis=result.nis)
        errors = linear.forward(track.guess.errors)
        std = np.hypot(rms(errors), self.blur)
        if not np.isfinite(estimate.value + std).all():
            raise FloatingPointError("the estimate is not finite")
        return Outcome(track, estimate._replace(std=std, events=tuple(events)), errors)

    def _evidence(self, track: Track, readings: Readings, random: Random) -> Evidence:
        rows, value, vigilance = readings.rows, readings.value.copy(), track.vigilance
        sigma = np.hypot(readings.sigma * vigilance.noise_factor(rows), self.blur[rows])
        noise: Floats = sigma[:, None] * random.standard_normal(
            (len(rows), MEMBERS), dtype=np.float32
        )
        biased, at = track.biases.among(rows)
        value[biased] -= track.biases.mean[at]
        noise[biased] += track.biases.errors[at]
        sigma[biased] = np.hypot(sigma[biased], rms(track.biases.errors[at]))
        return Evidence(rows, value, sigma, noise, self.view.angles[rows], vigilance.streak[rows])

    def _best(
        self, track: Track, linear: Linear, evidence: Evidence, random: Random, events: list[str]
    ) -> tuple[Track, Update, Linear]:
        """The update, or that of a rival if it explains much that is wrong with this network."""
        causes, seed, vigilance = self.causes(track), int(random.integers(2**63)), track.vigilance

        def updated(prior: Track, at_mean: Linear) -> tuple[Track, Update, Linear]:
            solve = partial(self.solve, prior)
            return prior, *update(solve, at_mean, prior.guess, evidence, causes, seed)

        best = updated(track, linear)
        if vigilance.idle or not vigilance.is_surprised(best[1].causes, bool(best[1].jumps.size)):
            return track._replace(vigilance=vigilance.without_search()), *best[1:]
        least, chosen = best[1].cost - 2 * PRICE, None
        for label, rival in self.rivals(track, best[1], linear, evidence):
            trial = updated(rival, self.solve(rival, rival.guess.mean, linear))
            if trial[1].cost < least:
                best, least, chosen = trial, trial[1].cost, label
        events += [chosen] if chosen else []
        return best[0]._replace(vigilance=vigilance.after_search(bool(chosen))), *best[1:]

    def _learned(
        self,
        track: Track,
        evidence: Evidence,
        stated: Floats,
        result: Update,
        random: Random,
        events: list[str],
        is_first: bool,
    ) -> Track:
        rows, found, at = evidence.rows, result.explanation, self.at_loads
        vigilance = track.vigilance.after(rows, stated, found)
        jumped = np.linalg.norm(result.jumps[at], axis=1) * self.structure.is_set
        restless, pace = unsettled(vigilance.restless[""], jumped), vigilance.pace[""]
        if found.jumps:
            events.append("jump accepted")
        elif not is_first:
            prior, posterior = result.prior, result.posterior
            pace = paced(
                pace,
                (posterior.mean - prior.mean)[at],
                rms((prior.errors - posterior.errors)[at]) ** 2,
                self.loads.change.std(),
                0.9 if self.loads.is_learned else 0.2,
            )
        shifted, leaning = list(found.biases), np.flatnonzero(vigilance.leaning())
        sizes = np.array(list(found.biases.values())) * evidence.sigma[shifted]
        biases = track.biases.corrected(rows, result.pulls)
        biases = biases.shifted(rows[shifted], sizes, result.innovation_std[shifted], random)
        biases = biases.shifted(
            leaning, np.zeros(len(leaning)), 2 * vigilance.sigma[leaning], random
        )
        events += ["sensor bias found"] * (len(biases.mean) - len(track.biases.mean))
        vigilance = vigilance.forgiven(leaning)._replace(pace={"": pace}, restless={"": restless})
        return track._replace(vigilance=vigilance, biases=biases)


@contextmanager
def _failing() -> Iterator[None]:
    """Readings beyond all reason end in an overflow or a singular matrix."""
    with (
        suppress(FloatingPointError, RuntimeError, np.linalg.LinAlgError),
        np.errstate(all="ignore"),
    ):
        yield
