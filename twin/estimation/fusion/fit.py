"""One scan's best fit: as predicted, with switches moved, or from a new start."""

import copy
from contextlib import suppress
from functools import partial

import numpy as np

from twin.arrays import Floats
from twin.estimation.fusion.belief import JUMP, Belief, Suspects
from twin.estimation.fusion.iteration import Fit, GaussNewton, weighed
from twin.estimation.fusion.screening import Screen, threshold
from twin.estimation.fusion.system import NEWTON_STEPS, Moment, Point, System

TRIALS = 2  # switches that are fitted in full, of each way to rank them
MOST_WEIGHED = 8  # switches that are ranked by their slopes
MOST_SOLVED = 50  # switches that are ranked by solving the network for each
ROUGH_STEPS = 4  # of Newton's method for each of those
MOST_WORK = 100_000  # in one scan; where most readings are wrong, trials would take minutes
MOST_SWITCHED = 3  # in one scan
GROSS = 1e4  # a χ²: a switch that does less is linear enough to be ranked by its slopes
LEAST_EFFECT = 0.3  # a switch acts far from linearly, but hardly by less than this of its slope


class Fitter:
    """Fits a scan, and then again under each departure that is far from linear."""

    def __init__(
        self, system: System, moment: Moment, screen: Screen, prior: Belief, mean: Floats
    ) -> None:
        self._system, self._moment, self._screen = system, moment, screen
        self._prior, self._mean, self._scan = prior, mean, screen.scan
        self.tried: list[Fit] = []
        self._iteration = GaussNewton(system, moment, screen, mean)

    @property
    def predicted(self) -> Floats:
        return self._iteration.predicted

    def surprise(self, fit: Fit) -> float:
        """By how much this scan lowers the log posterior, beyond what noise does on average."""
        explanation, before = fit.explanation, self._prior.suspects["active"]
        paid = explanation.prices.sum() - explanation.prices[: len(before)][before].sum()
        return float(paid + (fit.update.misfit(explanation.change) - len(self._scan.sensors)) / 2)

    def best(self, start: Point, alarming: float) -> Fit:
        """Switches are tried where they could beat the first fit. If the surprise is still
        ``alarming``, so is a new start, at which everything may have jumped."""
        best = self._iteration.fitted(self._prior, start, self._prior.suspects)
        if (unrest := self._unrest(best)).any():
            self._prior = self._prior.rescaled(0 * unrest, unrest)
            best = self._iteration.fitted(self._prior, start, self._prior.suspects)
        for _ in range(MOST_SWITCHED):
            likely, others = self._switchings(best)
            fits = [best, *self._trials(start, likely)]
            is_gross = not best.converged or (
                self.surprise(best) > alarming and _unexplained(best) > GROSS
            )
            has_switched = max(fits, key=_rank) is not best  # which may have rivals
            if (is_gross or has_switched) and self._iteration.work <= MOST_WORK:
                others.sort(key=partial(self._distance, best, start))
                fits += self._trials(start, others[:TRIALS])
            self.tried += [fit for fit in fits if fit.converged]
            if (found := max(fits, key=_rank)) is best:
                break
            best = found
        if not best.converged or self.surprise(best) > alarming:
            states = self._system.states
            widened = self._prior.rescaled(
                0 * states.initial, states.jump_size**2 * (states.initial > 0)
            )
            with suppress(np.linalg.LinAlgError):
                anew = self._iteration.fitted(widened, start, self._prior.suspects)
                if _rank(anew, 2 * threshold(self._screen.step_s)) > _rank(best):
                    best = anew._replace(restarted=True)
        return best

    def _unrest(self, fit: Fit) -> Floats:
        """A variance for the pipes' memory. A jump may have come at any time since the last scan,
        so the pipes may be anywhere between not having felt it and having felt it for long."""
        system, suspects = self._system, fit.explanation.suspects
        variance, is_now = np.zeros(len(self._mean)), suspects["start"] == self._scan.number
        if (
            len(system.memory)
            and self._moment.step_s < np.inf
            and (is_now & suspects["active"]).any()
        ):
            is_fault = is_now & (suspects["kind"] != JUMP)
            jumped = fit.update.solution(fit.explanation.without(is_fault).best(is_fault).change)
            memory = system.states.memory
            variance[memory] = (jumped.unknowns[system.memory] - self._mean[memory]) ** 2
        return variance

    def _trials(self, start: Point, switchings: list[Suspects]) -> list[Fit]:
        fits = []
        for suspects in switchings:
            if self._iteration.work > MOST_WORK:
                break
            with suppress(np.linalg.LinAlgError):
                fits.append(
                    self._iteration.fitted(self._prior, self._switched(start, suspects), suspects)
                )
        return fits

    def _switchings(self, fit: Fit) -> tuple[list[Suspects], list[Suspects]]:
        """The suspects for each trial: one more switch has moved, or an earlier one has not.

        The first list is what the slopes speak for, and the second has others of this scan.
        """
        listed, cost = fit.explanation.suspects, threshold(self._screen.step_s)
        surprise = self.surprise(fit) if fit.converged else np.inf
        if max(surprise, fit.explanation.prices.sum()) < cost:
            return [], []
        is_switch, before = listed["usual"] == 0, self._prior.suspects
        kept = np.concatenate([before, listed[len(before) :][is_switch[len(before) :]]])
        kept[kept["usual"] == 0] = listed[is_switch]
        every, effect = self._screen.switches(fit.update, fit.explanation)
        likely = self._promising(fit, every[effect > LEAST_EFFECT][:MOST_WEIGHED])[:TRIALS]
        trials = [np.append(kept, each) for each in likely]
        now = every[(every["start"] == self._scan.number) & ~np.isin(every["at"], likely["at"])]
        is_earlier = (kept["usual"] == 0) & kept["active"] & (kept["start"] < self._scan.number)
        for number in np.flatnonzero(is_earlier & (surprise > cost)):
            trials.append(kept.copy())
            trials[-1]["active"][number], trials[-1]["amplitude"][number] = False, 0.0
        return trials, [np.append(kept, each) for each in now[:MOST_SOLVED]]

    def _promising(self, fit: Fit, switches: Suspects) -> Suspects:
        """Those whose slopes would better the explanation, the best first. Slopes understate what
        a switch explains, so in its own scan it need only take some part."""
        if not len(switches):
            return switches
        jumps, update = switches.copy(), copy.copy(fit.update)
        jumps["active"], jumps["amplitude"], jumps["usual"] = False, 0.0, 1.0
        jumps["cost"] *= jumps["start"] < self._scan.number
        update.consider(jumps)
        both = np.concatenate([fit.explanation.suspects, jumps])
        promise = weighed(update, both).promise()[-len(jumps) :]
        return switches[np.argsort(-promise)[: np.count_nonzero(promise > 0)]]

    def _switched(self, start: Point, suspects: Suspects, steps: int = NEWTON_STEPS) -> Point:
        """The prediction, with the switches as these suspects have them."""
        state = start.state.copy()
        for each, sign in (suspects, 1), (self._prior.suspects, -1):
            switches = each[each["usual"] == 0]
            np.add.at(state, switches["at"], sign * switches["amplitude"])
        return self._system.solved(self._moment, state, start.unknowns, steps)

    def _distance(self, fit: Fit, start: Point, suspects: Suspects) -> float:
        """Of the readings from that prediction, by a measure that forgives a few of them."""
        system, scan = self._system, self._scan
        try:
            channels = system.evaluate(self._moment, self._switched(start, suspects, ROUGH_STEPS))[
                1
            ]
        except np.linalg.LinAlgError:
            return np.inf
        misfit = system.meters.misfit(
            scan.sensors, scan.value, channels, start.state[system.states.lasting]
        )
        return float(np.log1p(misfit**2 / fit.update.innovation_variance()).sum())


def _unexplained(fit: Fit) -> float:
    """The scan's χ² without its new suspects."""
    return fit.update.misfit(fit.explanation.change * (fit.update.suspects["amplitude"] != 0))


def _rank(fit: Fit, cost: float = 0.0) -> tuple[bool, float]:
    return fit.converged, fit.log_posterior - cost
