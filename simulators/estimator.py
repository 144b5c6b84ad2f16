"""One estimator, as an agent that consumes samples and reports its tracking error."""

from collections import Counter
from typing import Any

import numpy as np

from twin.channels import Frame
from twin.clock import format_duration, next_multiple, seconds
from twin.errors import InputError, suggest
from twin.estimation.agent import Agent, Published
from twin.estimation.recipes import RECIPES
from twin.results.tracking import TrackingError, overall
from twin.scenario.history import prepare

from .base import Adapter, Inputs, merged, received


class EstimatorSimulator(Adapter):
    model = "Estimator"
    held_inputs = ("reference",)
    event_inputs = ("samples",)
    held_outputs = ("estimate", "std", "tracking_error", "rmse")
    event_outputs = ("log",)

    def prepare(self, estimator: str = "", **params: Any) -> None:
        study = self.study
        if estimator not in study.options:
            raise InputError(
                f'{self.sid}: "{estimator}" is not among the scenario\'s '
                f"estimators{suggest(estimator, study.options)}"
            )
        setup, self.warnings = prepare(study)
        self.name = estimator
        periods_s = {network: study.periods_s(network) for network in setup.networks}
        self.agent = Agent(
            RECIPES[estimator].build(setup, study.options[estimator]), setup, periods_s
        )
        self.channels = {network: view.model.channels for network, view in setup.networks.items()}
        self.errors = {
            network: TrackingError(channels) for network, channels in self.channels.items()
        }
        self.periods = {period for periods in self.agent.periods.values() for period in periods}
        self.outputs = {"estimate": {}, "std": {}, "tracking_error": None, "rmse": {}}
        self.events: Counter[str] = Counter()
        self.failed = False

    def advance(self, tick: int, inputs: Inputs) -> int | None:
        if self.failed:
            return next_multiple(tick, self.periods)
        for samples in received(inputs, "samples"):
            self.agent.receive(samples)
        if self.agent.due(tick):
            try:
                self._publish(
                    tick, self.agent.estimate(tick), merged(received(inputs, "reference"))
                )
            except Exception as error:  # one estimator's failure must not cost the others their run
                self.failed = True
                cause = f"at t = {format_duration(seconds(tick))}: {type(error).__name__}: {error}"
                self.outputs |= {
                    "tracking_error": None,
                    "rmse": {},
                    "log": {"estimator": self.name, "failed": cause},
                }
        return next_multiple(tick, self.periods)

    def _publish(self, tick: int, published: dict[str, Published], reference: Frame) -> None:
        """The reference is read here only, after the estimator has stepped."""
        blocks, value, std = [], dict(self.outputs["estimate"]), dict(self.outputs["std"])
        for network, (estimate, readings) in published.items():
            channels = self.channels[network]
            if not np.isfinite(estimate.value).all():
                raise FloatingPointError(f"its estimate of {network} is not finite")
            self.errors[network].update(estimate.value, reference)
            self.events.update(f"{network}: {event}" for event in estimate.events)
            block = {
                key: each.tolist() if isinstance(each, np.ndarray) else each
                for key, each in estimate._asdict().items()
            }
            blocks.append(
                block
                | {
                    "network": network,
                    "channel": channels,
                    "rows": readings.rows.tolist(),
                    "reading": readings.value.tolist(),
                }
            )
            value.update(zip(channels, block["value"], strict=True))
            std.update(zip(channels, block["std"] or (), strict=False))
        error = overall(list(self.errors.values()))
        rmse = {name: each for part in self.errors.values() for name, each in part.rmse.items()}
        self.outputs |= {"estimate": value, "std": std, "tracking_error": error, "rmse": rmse}
        self.outputs["log"] = {
            "estimator": self.name,
            "time": seconds(tick),
            "estimates": blocks,
            "tracking_error": error,
            "busy_s": self.agent.busy_s,
            "samples": dict(self.agent.counts),
            "events": dict(self.events),
            "warnings": self.warnings if tick == 0 else [],
        }
