"""The replay of an estimator that reads ahead."""

from collections.abc import Iterable, Iterator, Mapping

from twin.clock import seconds
from twin.estimation.agent import Agent, Samples
from twin.estimation.fusion.estimator import Fusion
from twin.estimation.fusion.smoother import Listener, Smoother
from twin.estimation.protocol import Readings, Setup
from twin.pipeline.estimator_runner import EstimatorRunner
from twin.scenario.study import Study


def smoothing_runner(
    study: Study, setup: Setup, name: str, ahead: Iterable[tuple[int, Samples]]
) -> EstimatorRunner:
    """A smoother works offline, so no sample is late.

    ``ahead`` has each tick at which an estimate is due, with the samples stamped since the one
    before. The runner is then given the same, and ``ahead`` is read only as far as it needs.
    """

    def steps() -> Iterator[tuple[float, Mapping[str, Readings]]]:
        listening = Agent(heard := Listener(), setup, study.estimated_every_s)
        for due, samples in ahead:
            if samples:
                listening.receive(samples, seconds(due))
            listening.estimate(due)
            yield from heard
            heard.clear()

    def build(setup: Setup) -> Smoother:
        filtering = study.estimators[name].build
        forward = filtering and filtering(setup)
        assert isinstance(forward, Fusion)
        return Smoother(forward, steps())

    return EstimatorRunner(study, name, setup, has_truth=False, build=build, lag_s=0.0)
