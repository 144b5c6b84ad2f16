"""One estimator, as an agent that consumes samples and reports its tracking error."""

from twin.channels import Frame
from twin.errors import InputError, suggest
from twin.pipeline.estimator_runner import EstimatorRunner
from twin.pipeline.history import prepare
from twin.ports import with_polar

from .base import Adapter
from .values import Inputs, merged, received


class EstimatorSimulator(Adapter):
    model = "Estimator"
    held_inputs = ("reference",)
    event_inputs = ("samples",)
    held_outputs = ("estimate", "std", "tracking_error", "rmse", "findings")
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
        self.runner = EstimatorRunner(study, estimator, setup, has_truth=True)
        self.outputs = self.runner.publisher.latest | {"tracking_error": None, "rmse": {}}
        self.references: dict[int, Frame] = {}  # of the times whose estimate is not yet published
        distortion = self.runner.publisher.distortion
        channels = [name for view in setup.networks.values() for name in view.model.channels]
        self.writable = set(channels)
        self.readable = {*with_polar(channels), *(distortion.at(0).channels if distortion else ())}

    def advance(self, tick: int, inputs: Inputs) -> int:
        runner = self.runner
        for samples in received(inputs, "samples"):
            runner.receive(samples, tick)
        if runner.alive and runner.is_due(tick):
            self.references[tick] = merged(received(inputs, "reference"))
        due = tick - runner.wait
        if due in self.references and (log := runner.publish(due, self.references.pop(due))):
            self.outputs |= runner.publisher.latest
            self.outputs["log"] = log | {"warnings": [] if due else self.warnings}
            if runner.next_due(due) + runner.wait >= self.end:
                self.outputs["log"] |= runner.finish(tick) or {}
        if failure := runner.take_failure():
            log = self.outputs.get("log", {}) | failure
            self.outputs |= {"tracking_error": None, "rmse": {}, "log": log}
            self.references.clear()
        return min([runner.next_due(tick), *(due + runner.wait for due in self.references)])
