"""What our mosaik adapters share."""

import inspect
import warnings
from collections.abc import Collection, Mapping
from pathlib import Path
from typing import Any, ClassVar

import mosaik_api_v3

from twin.clock import MILLISECOND, TICK_S, TICKS_PER_S, format_duration, seconds, ticks
from twin.errors import InputError, RunError, suggest
from twin.ports import value_of
from twin.scenario.study import Study, as_study

from .values import Inputs, check_table, snapshot, strict

SETTINGS = ("load", "period")  # inputs that, unlike a frame, can have no gaps


class Adapter(mosaik_api_v3.Simulator):
    """A hybrid simulator with one main entity, built from a scenario.

    Subclasses count time in ticks. The world may count in any whole number of those.
    """

    model: ClassVar[str]
    held_inputs: ClassVar[tuple[str, ...]] = ()  # read when the simulator steps by itself
    event_inputs: ClassVar[tuple[str, ...]] = ()  # make it step
    held_outputs: ClassVar[tuple[str, ...]] = ()  # valid until the next step
    event_outputs: ClassVar[tuple[str, ...]] = ()
    # An Element's attribute is one channel of these two attributes of the main entity.
    element_input: ClassVar[str] = ""
    element_output: ClassVar[str] = ""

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
        self.readable: Collection[str] = ()  # the elements' channels
        self.writable: Collection[str] = ()
        self._held: Inputs = {}
        self._last_events: dict[tuple[str, str], Any] = {}  # by attribute and sender
        self._created: set[str] = set()

    def init(self, sid: str, time_resolution: float = 1.0, **params: Any) -> Any:
        known = ["scenario", *inspect.signature(self.prepare).parameters]
        if unknown := [name for name in params if name not in known]:
            raise InputError(
                *(f'{sid}: unknown parameter "{name}"{suggest(name, known)}' for name in unknown)
            )
        if not isinstance(params.get("scenario"), str | Path | Mapping | Study):
            raise InputError(f'{sid}: start it with scenario="a built-in name or a file"')
        # Only our own world, in this process, can hand over a Study. Its logs need not be JSON.
        self._in_our_world = isinstance(params["scenario"], Study)
        self._unchecked = {"log"} if self._in_our_world else set()
        self.sid, self.study = sid, as_study(params.pop("scenario"))
        self.end = ticks(self.study.scenario.duration)
        self.unit = ticks(time_resolution)
        if not self.unit or abs(self.unit * TICK_S - time_resolution) > 1e-12:
            raise InputError(
                f"{sid}: the world's time_resolution must be a whole number of milliseconds, or "
                f"a fraction like 1/60 whose denominator divides {TICKS_PER_S:,}"
            )
        self.prepare(**params)
        if self.element_output:
            quantities = {name.rpartition("/")[2] for name in (*self.readable, *self.writable)}
            self.meta["models"]["Element"] = {
                "public": True,
                "params": ["name"],
                "attrs": sorted(quantities),
            }
        return self.meta

    def prepare(self) -> None:
        """Takes the simulator's own parameters, each with a default."""
        raise NotImplementedError

    def advance(self, tick: int, inputs: Inputs) -> int | None:
        """Set the outputs for this time, and give the time of the next step.

        Give one even if only events matter. mosaik keeps a waiting task for each step of a
        simulator that has none, and the run then slows down with the square of its length.
        """
        raise NotImplementedError

    def create(self, num: int, model: str, **model_params: Any) -> Any:
        eid = model
        if model == "Element":
            eid = str(model_params.get("name", ""))
            known = {name.rpartition("/")[0] for name in (*self.readable, *self.writable)}
            if eid not in known:
                raise InputError(
                    f'{self.sid}: no element has the name "{eid}"{suggest(eid, known)}'
                )
        if num != 1 or eid in self._created:
            raise InputError(f"{self.sid}: has only one {eid}; create it once, and use it again")
        self._created.add(eid)
        return [{"eid": eid, "type": model}]

    def step(self, time: int, inputs: Any, max_advance: int) -> int | None:
        tick = time * self.unit
        if tick >= self.end:
            raise RunError(
                f"{self.sid}: the world runs past the scenario's duration, "
                f"{format_duration(seconds(self.end))}"
            )
        for attr in self.event_outputs:
            self.outputs.pop(attr, None)
        following = self.advance(tick, self._gather(inputs))
        if following is None:
            return None
        if following % self.unit and following < self.end:
            finer = f"1/{TICKS_PER_S}" if following % MILLISECOND else "0.001"
            raise RunError(
                f"{self.sid}: cannot step at {format_duration(seconds(following))}; give the world "
                f"a finer time_resolution, such as {finer}"
            )
        return -(-following // self.unit)

    def get_data(self, outputs: Any) -> Any:
        if "log" not in outputs.get(self.model, ()):
            self._raise_or_warn(self.outputs.get("log", {}))
        return {
            eid: {
                attr: self._output(attr) if eid == self.model else strict(self._read(eid, attr))
                for attr in dict.fromkeys(attrs)  # mosaik asks once for each connection
                if eid != self.model or attr in self.outputs
            }
            for eid, attrs in outputs.items()
        }

    def _output(self, attr: str) -> Any:
        return self.outputs[attr] if attr in self._unchecked else strict(self.outputs[attr])

    def _gather(self, inputs: Mapping[str, Inputs]) -> Inputs:
        """The main entity's inputs, with those of the elements among them.

        Held inputs keep each sender's last value, as mosaik hands an event on only once.
        """
        for eid, attrs in inputs.items():
            for attr, senders in attrs.items():
                if eid != self.model:
                    channel = self._channel(f"{eid}/{attr}", self.writable, "set")
                    for sender, value in senders.items():
                        table = None if value is None else {channel: value}
                        self._hold(self.element_input, sender, table, channel)
                elif attr in self.held_inputs:
                    for sender, value in senders.items():
                        self._hold(attr, sender, value)
                elif attr not in self.event_inputs:
                    raise RunError(f"{self.sid}: {attr} is an output; connect from it, not to it")
        events = {attr: inputs.get(self.model, {}).get(attr, {}) for attr in self.event_inputs}
        return (events if self._in_our_world else self._new(events)) | self._held

    def _new(self, events: Inputs) -> Inputs:
        """A world without mosaik's cache repeats the last event at every step, and any world
        repeats a persistent output. Samples carry their times, so an equal batch is the same."""
        new: Inputs = {}
        for attr, senders in events.items():
            for sender, batch in senders.items():
                if (seen := snapshot(batch)) != self._last_events.get((attr, sender)):
                    self._last_events[attr, sender] = seen
                    new.setdefault(attr, {})[sender] = batch
        return new

    def _hold(self, attr: str, sender: str, table: Any, channel: str = "") -> None:
        if table is not None:
            check_table(table, f"{self.sid}: {attr}: {sender}", gaps=attr not in SETTINGS)
        self._held.setdefault(attr, {})[f"{sender} {channel}".strip()] = table

    def _read(self, element: str, quantity: str) -> float | None:
        channel = self._channel(f"{element}/{quantity}", self.readable, "read")
        return value_of(channel, self.outputs[self.element_output])

    def _channel(self, channel: str, known: Collection[str], verb: str) -> str:
        if channel not in known:
            raise RunError(f'{self.sid}: "{channel}" cannot be {verb}{suggest(channel, known)}')
        return channel

    def _raise_or_warn(self, log: Mapping[str, Any]) -> None:
        """Without a recorder, nobody else would tell the user."""
        for warning in log.get("warnings", ()):
            warnings.warn(f"{self.sid}: {warning}", stacklevel=1)
        if "failed" in log:
            raise RunError(f"{self.sid}: {log['estimator']} failed {log['failed']}")
