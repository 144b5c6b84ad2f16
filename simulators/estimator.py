"""One estimator, as an agent that consumes samples and reports its tracking error."""

from typing import Any

from twin.channels import Frame
from twin.clock import format_duration, next_multiple, seconds, ticks
from twin.errors import InputError, suggest
from twin.estimation.agent import Agent
from twin.results.publisher import Publisher
from twin.scenario.history import prepare
from twin.scenario.ports import with_polar

from .base import Adapter
from .values import Inputs, merged, received


class EstimatorSimulator(Adapter):
    model = "Estimator"
    held_inputs = ("reference",)
    event_inputs = ("samples",)
    held_outputs = ("estimate", "std", "tracking_error", "rmse")
    event_outputs = ("log",)
    element_input, element_output = "reference", "estimate"

    def prepare(self, estimator: str = "") -> None:
        study = self.study
        if estimator not in study.estimators:
            raise InputError(
                f'{self.sid}: "{estimator}" is not among the scenario\'s '
                f"estimators{suggest(estimator, study.estimators)}"
            )
        if study.estimators[estimator].smooths:
            raise InputError(
                f"estimator.{estimator}.smooth: a smoother reads ahead, so use it with twin replay"
            )
        setup, self.warnings = prepare(study)
        self.name, self.wait = estimator, ticks(study.scenario.estimation.wait)
        periods_s = {network: study.periods_s(network) for network in study.sites}
        self.periods = {ticks(period) for periods in periods_s.values() for period in periods}
        self.outputs = {"estimate": {}, "std": {}, "tracking_error": None, "rmse": {}}
        self.references: dict[int, Frame] = {}  # of the times whose estimate is not yet published
        self.failure: str | None = None
        self.agent: Agent | None = None
        try:
            built = study.estimators[estimator].build(setup)
            self.agent = Agent(built, setup, periods_s, seconds(self.wait), study.lag_s)
        except Exception as error:  # one estimator's failure must not cost the others their run
            self.failure = f"while being built: {type(error).__name__}: {error}"
        power: Any = study.sites.get("power")
        distortion = power and power.distortion()
        self.publisher = Publisher(setup, distortion)
        channels = [name for view in setup.networks.values() for name in view.model.channels]
        self.writable = set(channels)
        self.readable = {*with_polar(channels), *(distortion.at(0).channels if distortion else ())}

    def advance(self, tick: int, inputs: Inputs) -> int:
        if self.agent:
            try:
                self._feed(self.agent, tick, inputs)
            except Exception as error:
                self.failure = (
                    f"at t = {format_duration(seconds(tick))}: {type(error).__name__}: {error}"
                )
        if self.failure:
            self.outputs |= {
                "tracking_error": None,
                "rmse": {},
                "log": {"estimator": self.name, "failed": self.failure},
            }
            self.agent = self.failure = None
        return min(
            [
                next_multiple(tick, self.periods),
                *(due + self.wait for due in self.references if self.agent),
            ]
        )

    def _feed(self, agent: Agent, tick: int, inputs: Inputs) -> None:
        for samples in received(inputs, "samples"):
            agent.receive(samples, seconds(tick))
        if agent.due(tick):
            self.references[tick] = merged(received(inputs, "reference"))
        if (due := tick - self.wait) in self.references:
            published = agent.estimate(due)
            # The reference is read here only, after the estimator has stepped.
            blocks = self.publisher.publish(seconds(due), published, self.references.pop(due))
            self.outputs |= self.publisher.latest
            self.outputs["log"] = {
                "estimator": self.name,
                "time": seconds(due),
                "estimates": blocks,
                "tracking_error": self.outputs["tracking_error"],
                "busy_s": agent.busy_s,
                "samples": dict(agent.counts),
                "events": dict(self.publisher.events),
                "warnings": [] if due else self.warnings,
            }
