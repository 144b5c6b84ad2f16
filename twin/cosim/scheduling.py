"""When a simulator steps and what it gets, where mosaik 3.6 needs help.

The world counts ticks, so that every simulator can have a time unit of its own. It runs
without mosaik's cache, which keeps every output for as long as any one simulator is idle.
"""

from collections.abc import Callable, Collection
from typing import Any

from mosaik.simmanager import SimRunner, TimedInputBuffer
from mosaik.tiered_time import TieredTime

from twin.clock import format_duration, seconds

Inlet = tuple[str, str, str]  # the sender's full id, the receiving entity, and its attribute


class Inbox(TimedInputBuffer):
    """Hands on each event once. ``events`` are the inlets at which none may be skipped."""

    def __init__(self, events: Collection[Inlet], failure: Callable[[str], Exception]) -> None:
        super().__init__()
        self._events, self._failure = events, failure

    def get_input(self, input_dict: Any, step: int) -> Any:
        if self._events:
            self._check_apart(step)
        # mosaik passes its own memory of the persistent inputs. An event that was written there
        # would come again at every step.
        held = {
            eid: {attr: dict(senders) for attr, senders in attrs.items()}
            for eid, attrs in input_dict.items()
        }
        return super().get_input(held, step)

    def _check_apart(self, step: int) -> None:
        first: dict[Inlet, int] = {}
        for tick, _, sender, eid, attr, _ in sorted(e for e in self.input_queue if e[0] <= step):
            inlet = (sender, eid, attr)
            if inlet in self._events and first.setdefault(inlet, tick) != tick:
                before, after = (format_duration(seconds(each)) for each in (first[inlet], tick))
                raise self._failure(
                    f'the events from {sender} to "{attr}" at {before} and {after} fall into one '
                    "of its time units, so it would miss the first; give it a finer time_resolution"
                )


def keep_to_unit(runner: SimRunner, unit: int, end: int) -> None:
    """An event between two of a simulator's own times makes it step at the later one."""
    schedule = runner.schedule_step

    def schedule_on_unit(tiered_time: TieredTime) -> None:
        tick = -(-tiered_time.time // unit) * unit
        # mosaik can wait for ever for a step that lies beyond the end.
        if tick < end + unit:
            schedule(TieredTime(min(tick, end)))
        # It also keeps a cancelled wait for each event, which would slow a run with the square of
        # its length.
        waits = runner.progress._futures
        waits[:] = [each for each in waits if not each[1].cancelled()]

    runner.schedule_step = schedule_on_unit  # type: ignore[method-assign]


def give_initial_once(runner: SimRunner, events: Collection[Inlet]) -> None:
    """mosaik takes any connection with initial data for a persistent one."""
    for sender, eid, attr in events:
        held = runner.persistent_inputs.get(eid, {})
        if sender in held.get(attr, {}):
            first = runner.inputs_from_set_data.setdefault(eid, {}).setdefault(attr, {})
            first[sender] = held[attr].pop(sender)
            if not held[attr]:
                del held[attr]
            if not held:
                del runner.persistent_inputs[eid]
