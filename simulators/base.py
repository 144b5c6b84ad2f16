"""What our mosaik adapters share."""

from collections.abc import Iterable, Iterator
from typing import Any, ClassVar

import mosaik_api_v3

from twin.channels import Frame
from twin.clock import TICK_S, format_duration, seconds, ticks
from twin.errors import InputError, RunError
from twin.scenario.study import as_study

Inputs = dict[str, dict[str, Any]]  # by attribute, then by sender


class Adapter(mosaik_api_v3.Simulator):
    """A hybrid simulator with one entity, built from a scenario.

    Subclasses count time in milliseconds. The world may count in any whole number of those.
    """

    model: ClassVar[str]
    held_inputs: ClassVar[tuple[str, ...]] = ()  # read when the simulator steps by itself
    event_inputs: ClassVar[tuple[str, ...]] = ()  # make it step
    held_outputs: ClassVar[tuple[str, ...]] = ()  # valid until the next step
    event_outputs: ClassVar[tuple[str, ...]] = ()

    def __init__(self) -> None:
        attrs = self.held_inputs + self.event_inputs + self.held_outputs + self.event_outputs
        description = {
            "public": True,
            "params": [],
            "attrs": list(attrs),
            "trigger": list(self.event_inputs),
            "non-persistent": list(self.event_outputs),
        }
        super().__init__({"type": "hybrid", "models": {self.model: description}})
        self.outputs: dict[str, Any] = {}
        self._created = False

    def init(self, sid: str, time_resolution: float = 1.0, **params: Any) -> Any:
        if "scenario" not in params:
            raise InputError(f'{sid}: start it with scenario="a built-in name or a file"')
        self.sid, self.study = sid, as_study(params.pop("scenario"))
        self.end = ticks(self.study.scenario.duration)
        self.unit = ticks(time_resolution)
        if not self.unit or abs(self.unit * TICK_S - time_resolution) > 1e-12:
            raise InputError(
                f"{sid}: the world's time_resolution must be a whole number of milliseconds"
            )
        self.prepare(**params)
        return self.meta

    def prepare(self, **params: Any) -> None:
        raise NotImplementedError

    def advance(self, tick: int, inputs: Inputs) -> int | None:
        """Set the outputs for this time, and give the time of the next step.

        Give one even if only events matter. mosaik keeps a waiting task for each step of a
        simulator that has none, and the run then slows down with the square of its length.
        """
        raise NotImplementedError

    def create(self, num: int, model: str, **model_params: Any) -> Any:
        if num != 1 or self._created:
            raise InputError(f"{self.sid}: has only one {model}; start another simulator for more")
        self._created = True
        return [{"eid": model, "type": model}]

    def step(self, time: int, inputs: Any, max_advance: int) -> int | None:
        tick = time * self.unit
        if tick >= self.end:
            raise RunError(
                f"{self.sid}: the world runs past the scenario's duration, "
                f"{format_duration(seconds(self.end))}"
            )
        for attr in self.event_outputs:
            self.outputs.pop(attr, None)
        following = self.advance(tick, inputs.get(self.model, {}))
        if following is None:
            return None
        if following % self.unit and following < self.end:
            raise RunError(
                f"{self.sid}: cannot step at {format_duration(seconds(following))}; give the world "
                "a finer time_resolution, such as 0.001"
            )
        return -(-following // self.unit)

    def get_data(self, outputs: Any) -> Any:
        return {
            eid: {attr: self.outputs[attr] for attr in attrs if attr in self.outputs}
            for eid, attrs in outputs.items()
        }


def received(inputs: Inputs, attr: str) -> Iterator[Any]:
    return (value for value in inputs.get(attr, {}).values() if value is not None)


def merged(frames: Iterable[Frame]) -> Frame:
    whole: Frame = {}
    for frame in frames:
        whole.update(frame)
    return whole
