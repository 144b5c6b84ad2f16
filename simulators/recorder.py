"""Writes every simulator's log into a results folder, as the run goes."""

from collections.abc import Callable
from typing import Any

from twin.clock import next_multiple, seconds, ticks
from twin.results.recording import Recording

from .base import Adapter, Inputs


class RecorderSimulator(Adapter):
    model = "Recorder"
    event_inputs = ("log",)

    def prepare(
        self,
        recording: Recording | None = None,
        report: Callable[[float], None] | None = None,
        **params: Any,
    ) -> None:
        assert recording is not None
        self.recording, self.report = recording, report
        self.period = min(ticks(self.study.step_s(network)) for network in self.study.sites)

    def advance(self, tick: int, inputs: Inputs) -> int:
        for _, log in sorted(inputs.get("log", {}).items()):  # whichever finished first
            self.recording.add(seconds(tick), log)
        if self.report:
            self.report(seconds(tick))
        return next_multiple(tick, [self.period])
