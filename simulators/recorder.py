"""Writes every simulator's log into a results folder, as the run goes."""

from collections.abc import Callable
from typing import Any

from twin.clock import seconds
from twin.results.recording import Recording

from .base import Adapter, Inputs, received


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

    def advance(self, tick: int, inputs: Inputs) -> None:
        for log in received(inputs, "log"):
            self.recording.add(seconds(tick), log)
        if self.report:
            self.report(seconds(tick))
