"""One scan's most probable point: Gauss-Newton steps, in turn with the choice of suspects."""

import copy
from contextlib import suppress
from functools import partial
from typing import NamedTuple

import numpy as np
from scipy import sparse

from twin.arrays import Floats
from twin.estimation.checks import chi_square_limit
from twin.estimation.fusion.belief import BIAS, JUMP, Belief, Suspects, Update
from twin.estimation.fusion.screening import Screen, threshold
from twin.estimation.fusion.selection import Explanation
from twin.estimation.fusion.system import NEWTON_STEPS, Moment, Point, System

MOST_ITERATIONS = 20
MOST_SEARCHES = 6  # for suspects, in one iteration
MOST_SUSPECTS = 250
# The largest change of a whitened residual from one iteration to the next, in σ: small enough to
# stop at, and so large that the slopes are taken anew.
CONVERGED, CURVED = 0.3, 5.0
BENT, MOST_BENDS = 200.0, 4  # the same by which the equations move a reading, and how often
LARGE = 500  # readings in a scan
CONVERGED_LARGE = 1.0  # as it is the largest change of so many
BALANCING = 2  # Newton steps, which bring a large fit back to its equations
PATIENCE = 4  # iterations, after which a large scan is searched even far from convergence
SHORT_STEP = 0.02  # of the unknowns' scale: its square no longer matters
FIRST_STEP = 1e-4  # the same at a start, whose wide priors let a longer one pass for converged
TRIALS = 2  # switches that are fitted in full, of each way to rank them
MOST_WEIGHED = 8  # switches that are ranked by their slopes
MOST_SOLVED = 50  # switches that are ranked by solving the network for each
ROUGH_STEPS = 4  # of Newton's method for each of those
MOST_SWITCHED = 3  # in one scan
GROSS = 1e4  # a χ²: a switch that does less is linear enough to be ranked by its slopes
LEAST_EFFECT = 0.3  # a switch acts far from linearly, but hardly by less than this of its slope


class Fit(NamedTuple):
    update: Update
    explanation: Explanation
    point: Point
    converged: bool
    restarted: bool = False

    @property
    def log_posterior(self) -> float:
        update = self.update
        return self.explanation.gain - (update.square + update.log_determinant) / 2


class Fitter:
    """The slopes by the constants are always those of the prediction, but for a first scan. Slopes
    at the estimate share its noise, which over many scans shrinks reactances by several σ."""

    def __init__(
        self, system: System, moment: Moment, screen: Screen, prior: Belief, mean: Floats
    ) -> None:
        self._system, self._moment, self._screen = system, moment, screen
        self._prior, self._mean, self._scan = prior, mean, screen.scan
        self.predicted = np.empty(0)  # the channels
        self.tried: list[Fit] = []
        is_constant = ~system.states.moves & (system.states.initial > 0)
        self._of_constants = sparse.diags_array(np.r_[np.zeros(len(system.scale)), is_constant])

    def surprise(self, fit: Fit) -> float:
        """By how much this scan lowers the log posterior, beyond what noise does on average."""
        explanation, before = fit.explanation, self._prior.suspects["active"]
        paid = explanation.prices.sum() - explanation.prices[: len(before)][before].sum()
        return float(paid + (fit.update.misfit(explanation.change) - len(self._scan.sensors)) / 2)

    def best(self, start: Point, alarming: float) -> Fit:
        """Switches are tried where they could beat the first fit. If the surprise is still
        ``alarming``, so is a new start, at which everything may have jumped."""
        best = self._fitted(self._prior, start, self._prior.suspects)
        if (unrest := self._unrest(best)).any():
            self._prior = self._prior.rescaled(0 * unrest, unrest)
            best = self._fitted(self._prior, start, self._prior.suspects)
        for _ in range(MOST_SWITCHED):
            likely, others = self._switchings(best)
            fits = [best, *self._trials(start, likely)]
            is_gross = not best.converged or (
                self.surprise(best) > alarming and _unexplained(best) > GROSS
            )
            if is_gross or max(fits, key=_rank) is not best:  # which may have rivals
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
                anew = self._fitted(widened, start, self._prior.suspects)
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

    def _fitted(self, prior: Belief, point: Point, suspects: Suspects) -> Fit:
        system, moment, scan = self._system, self._moment, self._scan
        suspects = self._screen.repriced(suspects)
        limit, update, last = chi_square_limit(max(len(scan.sensors), 1)), None, np.empty(0)
        rows, sigma = system.meters.rows[scan.sensors], np.sqrt(scan.variance)
        first, relinearised, is_large = None, 0, len(scan.sensors) > LARGE
        enough, reach = CONVERGED_LARGE if is_large else CONVERGED, np.inf
        drift = np.inf
        for number in range(MOST_ITERATIONS):
            if is_new := update is None:
                linear, residuals, channels = system.linearised(moment, point)
                first = linear.matrix if first is None else first
                if relinearised and moment.step_s < np.inf:
                    kept = (first - linear.matrix) @ self._of_constants
                    linear = linear._replace(matrix=linear.matrix + kept)
                update = prior.update(linear, scan, self._mean)
                if len(added := suspects[len(prior.suspects) :].copy()):
                    added["amplitude"] = 0.0
                    update.consider(added)
            else:
                residuals, channels = system.evaluate(moment, point)
            assert update
            errors = point.state[system.states.lasting]
            update.observe(
                point, residuals, system.meters.misfit(scan.sensors, scan.value, channels, errors)
            )
            if not len(self.predicted):
                self.predicted = channels + update.correction()
            last_drift = drift
            drift = np.inf if is_new else abs(update.residual - last).max(initial=0.0)
            # The residual is whitened by the prior, which may be far wider than the readings.
            bent = abs(update.correction()[rows] / sigma).max(initial=0.0) if not is_new else 0.0
            explanation, last = _explained(update, suspects), update.residual
            # While the slopes are far off, a crowd of suspects would stand in for their error.
            is_near = not is_large or drift < CURVED or number > PATIENCE
            if drift < enough or (is_near and update.misfit(explanation.change) > limit):
                explanation = self._searched(update, explanation)
            suspects, solution = explanation.suspects, update.solution(explanation.change)
            last_reach, reach = reach, system.reach(solution.unknowns - point.unknowns)
            if not np.isfinite(reach):
                raise np.linalg.LinAlgError("the fit has no finite solution")
            step, share = system.shortened(solution.unknowns - point.unknowns)
            point = Point(
                point.unknowns + step, point.state + share * (solution.state - point.state)
            )
            # A fit that still swings by about a σ at the end is better than any false switching.
            is_steady = drift < (enough if number < MOST_ITERATIONS - PATIENCE else CURVED)
            fit = Fit(update, explanation, point, bool(is_steady and reach < SHORT_STEP))
            # A large grid has stiff lines, whose currents a small error in the voltages spoils.
            if is_large and reach <= 1 and (reach > SHORT_STEP or bent > CURVED):
                met = system.solved(moment, point.state, point.unknowns, BALANCING)
                if system.reach(met.unknowns - point.unknowns) < reach:  # not so near collapse
                    point, fit = met, fit._replace(point=met)
            # Old slopes may also fail where no sensor looks, and the steps then stop shrinking.
            stalls = reach > min(max(last_reach / 2, SHORT_STEP), 1)
            stalls |= not is_new and drift > max(last_drift / 2, enough)
            if stalls or CURVED < drift < np.inf or (bent > BENT and relinearised < MOST_BENDS):
                update, relinearised = None, relinearised + 1
            elif fit.converged and (scan.number > self._screen.first or reach < FIRST_STEP):
                break
        return fit

    def _searched(self, update: Update, explanation: Explanation) -> Explanation:
        for _ in range(MOST_SEARCHES):
            room = max(MOST_SUSPECTS - len(explanation.suspects), 0)
            if not len(new := self._screen.shortlist(update, explanation)[:room]):
                break
            update.consider(new)
            explanation = _explained(update, np.concatenate([explanation.suspects, new]))
            if not explanation.suspects["active"][-len(new) :].any():
                break
        suspects, before = explanation.suspects, self._prior.suspects["active"]
        is_new = suspects["active"] & ~np.r_[before, np.zeros(len(suspects) - len(before), bool)]
        is_new |= (suspects["kind"] == BIAS) & (suspects["cost"] < threshold(self._screen.step_s))
        return explanation.reconsidered(
            suspects["start"][is_new].min(initial=self._scan.number + 1)
        )

    def _trials(self, start: Point, switchings: list[Suspects]) -> list[Fit]:
        fits = []
        for suspects in switchings:
            with suppress(np.linalg.LinAlgError):
                fits.append(self._fitted(self._prior, self._switched(start, suspects), suspects))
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
        promise = _weighed(update, both).promise()[-len(jumps) :]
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


def _weighed(update: Update, suspects: Suspects) -> Explanation:
    return Explanation(*update.regression(), update.suspects["amplitude"], suspects)


def _explained(update: Update, suspects: Suspects) -> Explanation:
    return _weighed(update, suspects).best()


def _unexplained(fit: Fit) -> float:
    """The scan's χ² without its new suspects."""
    return fit.update.misfit(fit.explanation.change * (fit.update.suspects["amplitude"] != 0))


def _rank(fit: Fit, cost: float = 0.0) -> tuple[bool, float]:
    return fit.converged, fit.log_posterior - cost
