"""Builds each network's tracker, tuned and trained on the history."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass, field, replace
from functools import cached_property, partial
from typing import Any

import numpy as np

from twin import cache, progress, streams
from twin.arrays import Floats
from twin.estimation.belief import triangularize
from twin.estimation.coupled import given_drivers
from twin.estimation.filters import EXTENDED
from twin.estimation.forecasters import Forecaster, Holt
from twin.estimation.load_forecaster import FEATURES, LoadFeatures, LoadForecaster
from twin.estimation.protocol import NetworkView, Setup
from twin.estimation.static import driver_size
from twin.estimation.tracker import Tracker
from twin.estimation.tuning import Given, Rehearsal, Search, Settings, badness, errors, rehearse
from twin.estimation.weights import Weighting

TUNING_STEPS = 576
LEARNING_STEPS = 4032
LEAST_STEPS = 50  # a shorter history is not used

CHOICES = {
    "noise": [2.0 ** (k / 2) for k in range(-16, 17)],
    "model_noise": [10.0**k for k in range(-7, -1)],
    "alpha": [0.3, 0.5, 0.7, 0.85, 1.0],
    "beta": [0.0, 0.02, 0.05, 0.1, 0.2, 0.4],
    "carry": [0.8, 0.9, 0.95, 0.98, 1.0],
}
UNTUNED = {"noise": 1.0, "model_noise": 1e-5, "alpha": 1.0, "beta": 0.05, "carry": 1.0}


@dataclass(frozen=True)
class Workshop:
    """For one network. What it works out is cached, and so shared between estimators."""

    setup: Setup
    name: str
    fixed: Settings = field(default_factory=dict)  # the user's settings, which are not tuned
    joint: bool = True

    @property
    def view(self) -> NetworkView:
        return self.setup.networks[self.name]

    @property
    def has_history(self) -> bool:
        return len(self.view.past_drivers) >= LEAST_STEPS

    def cached(
        self, kind: str, details: object, compute: Callable[[], Mapping[str, object]]
    ) -> cache.Arrays:
        code = cache.code_digest("estimation", "networks")
        return cache.cached(
            kind,
            cache.digest(self.setup.key, code, self.name, self.fixed, self.joint, details),
            compute,
        )

    def tracker(self, settings: Settings, forecaster: Forecaster | None = None) -> Tracker:
        return Tracker(
            self.view,
            EXTENDED,
            forecaster or Holt(settings["alpha"], settings["beta"]),
            np.where(
                self._own[:, None],
                settings["noise"] * self._usual_change,
                np.diag(self._coupling_error),
            ),
            0.0 if self.view.model.static else settings["model_noise"],
            carry=settings["carry"],
        )

    def tune(
        self,
        what: str,
        details: object,
        build: Callable[[Settings], Tracker],
        start: Settings,
        choices: Mapping[str, list[float]],
    ) -> Settings:
        start = start | self.fixed
        free = {name: values for name, values in choices.items() if name not in self.fixed}
        if not self.has_history or not len(self.view.measured) or not free:
            return start
        history = self.view.history.last(TUNING_STEPS)

        def score(settings: Settings) -> float:
            return badness(
                self.view, history, rehearse(build(settings), history, self._tuning_given)
            )

        found = self.cached(
            "settings",
            (what, details),
            lambda: Search(free, start).best(score, f"Tuning {what} ({self.name})"),
        )
        return {name: float(value) for name, value in found.items()}

    @cached_property
    def holt_settings(self) -> Settings:
        skipped = ("model_noise", "carry") if self.view.model.static else ()
        choices = {name: values for name, values in CHOICES.items() if name not in skipped}
        return self.tune("Holt's filter", None, self.tracker, UNTUNED, choices)

    def holt(self) -> Tracker:
        return self.tracker(self.holt_settings)

    def robust(self, tracker: Tracker, weighting: Weighting) -> Tracker:
        """The tracker with robust weights, which judge innovations as the history showed them."""
        if not self.has_history:
            return replace(tracker, weighting=weighting)
        rehearsal, history = self.rehearsal(TUNING_STEPS), self.view.history.last(TUNING_STEPS)
        shown = errors(self.view, history, rehearsal.predicted).var(axis=0)
        share = 2 * shown / np.maximum(rehearsal.spread, 1e-300)  # twice, as some hours are busier
        return replace(tracker, weighting=weighting, calibration=np.where(share < 0.5, share, 1.0))

    def rehearsal(self, steps: int) -> Rehearsal:
        """The tuned Holt filter's pass over the last steps of the history."""
        tracker, history = self.holt(), self.view.history.last(steps)
        given = self.given(steps)

        def compute() -> Mapping[str, object]:
            with progress.bar(
                f"Filtering the history ({self.name})", len(history.times_s)
            ) as report:
                return rehearse(tracker, history, given, report)._asdict()

        return Rehearsal(**self.cached("rehearsal", len(history.times_s), compute))

    def given(self, steps: int) -> Given:
        """The drivers that the other networks' filters predict, in the last steps of the history."""
        model, transfers = self.view.model, self.setup.transfers if self.joint else ()
        feeding = [
            t for t in transfers if self.has_history and given_drivers(model, [t], {t.source: 1.0})
        ]
        passes = {}
        for name in dict.fromkeys(transfer.source_network for transfer in feeding):
            times_s = self.setup.networks[name].history.times_s
            covering = np.count_nonzero(times_s >= self.view.history.last(steps).times_s[0])
            passes[name] = replace(self, name=name).rehearsal(max(covering, 1))
        rows = [
            self.setup.networks[t.source_network].model.channels.index(t.source) for t in feeding
        ]

        def at_time(time_s: float) -> dict[int, float]:
            known = {}
            for transfer, row in zip(feeding, rows, strict=True):
                times_s, value, predicted, _ = passes[transfer.source_network]
                at = max(int(times_s.searchsorted(time_s, "right")) - 1, 0)
                known[transfer.source] = (predicted if times_s[at] == time_s else value)[at, row]
            return given_drivers(model, feeding, known)

        return at_time

    def learned_loads(
        self, kind: str, layers: int, units: int, window: int, updates: int
    ) -> Tracker:
        """A tracker whose loads are forecast by an LSTM or an MLP."""
        from twin.estimation import neural  # importing torch takes seconds

        if not self._own.any():
            return self.holt()
        view, past = self.view, self.view.past_drivers
        mean = np.where(abs(past.mean(axis=0)) > 1e-9, past.mean(axis=0), 1.0)
        scaled = (past / mean)[:, self._own]
        metered = np.isin(view.driver_rows, view.measured)
        features = LoadFeatures(
            mean,
            max(scaled.std(), 0.01),
            max(np.diff(scaled, axis=0).std(), 1e-3),
            metered,
            self._own,
        )
        build: Callable[[], Any]
        if kind == "LSTM":
            build = partial(neural.Lstm, FEATURES, [units] * layers, 1)
        else:
            build = partial(neural.mlp, FEATURES * window, [units] * layers, 1)

        def train() -> cache.Arrays:
            lessons = view.history.last(LEARNING_STEPS)
            regular, rows = view.on_step(lessons), view.driver_rows
            estimates, loads = (
                self.rehearsal(LEARNING_STEPS).value[regular][:, rows],
                lessons.reference[regular][:, rows],
            )
            examples = features.examples(lessons.times_s[regular], estimates, loads, window)
            seed = streams.key(self.setup.seed, kind, self.name)
            return neural.train(
                build,
                *examples,
                updates=updates,
                seed=seed,
                description=f"Training the {kind} ({self.name})",
            )

        details = (kind, layers, units, window, updates)
        network = neural.loaded(build, self.cached("model", details, train))
        forecaster = LoadForecaster(features, partial(neural.run, network), window)
        tracker = partial(self.tracker, forecaster=forecaster)
        choices = {"noise": CHOICES["noise"]}
        return tracker(
            self.tune(f"the {kind}'s filter", details, tracker, self.holt_settings, choices)
        )

    @cached_property
    def _tuning_given(self) -> Given:
        return self.given(TUNING_STEPS)

    @cached_property
    def _own(self) -> np.ndarray:
        """The drivers that no coupling sets."""
        known = {transfer.source: 1.0 for transfer in self.setup.transfers if self.joint}
        given = given_drivers(self.view.model, self.setup.transfers, known)
        return ~np.isin(np.arange(len(self.view.model.drivers)), list(given))

    @cached_property
    def _usual_change(self) -> Floats:
        """A root of the covariance of the drivers' change over one step.

        Voltages get the papers' multiple of the identity. Loads keep their correlation: without it,
        a load that has no meter cannot follow the daily swing that the metered ones show.
        """
        model, size = self.view.model, driver_size(self.view.model)
        if not self.has_history:
            usual = (0.003 if model.static else 0.01) * size * np.sqrt(self.view.step_s / 300)
            return triangularize(
                usual[:, None] * (self._own[:, None] & (not model.static)), diagonal=usual
            )
        changes = np.diff(self.view.past_drivers, axis=0).T / np.sqrt(len(self.view.past_drivers))
        if model.static:
            return np.sqrt((changes**2).sum(axis=1).mean() + 1e-12) * np.eye(len(size))
        return triangularize(changes * self._own[:, None], diagonal=1e-5 * size)

    @cached_property
    def _coupling_error(self) -> Floats:
        error, history = 0.05 * driver_size(self.view.model), self.view.history.last(TUNING_STEPS)
        given = [self._tuning_given(time_s) for time_s in history.times_s]
        for number in given[-1] if given else ():
            truth = history.reference[:, self.view.driver_rows[number]]
            misses = [each[number] - true for each, true in zip(given, truth, strict=True) if each]
            error[number] = max(np.sqrt(np.mean(np.square(misses))), 1e-4 * error[number])
        return error
