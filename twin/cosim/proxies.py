"""Stands between mosaik and each simulator, so that whatever goes wrong has a name."""

import asyncio
import heapq
import time
from collections.abc import Awaitable, Callable, Iterator
from contextlib import contextmanager
from numbers import Integral
from typing import Any, NoReturn

from mosaik.proxies import BaseProxy, LocalProxy, RemoteProxy
from mosaik.simmanager import MosaikRemote, SimRunner
from mosaik.starters import Starter
from mosaik_api_v3.connection import RemoteException

from twin.clock import TICKS_PER_S, format_duration, seconds
from twin.cosim.pacing import NAP_S, Pacer
from twin.cosim.remote import Remote
from twin.cosim.scheduling import Inbox, Inlet, give_initial_once, keep_to_unit
from twin.errors import InputError, RunError


class Proxy(Starter, BaseProxy):
    """One of our simulators. ``source`` makes it in this process, or is the line to another."""

    api_version = None
    timeout_s = float("inf")  # ours may train for as long as they need

    def __init__(
        self,
        name: str,
        source: Callable[[], Any] | Remote,
        watch: Callable[[], None],
        pacer: Pacer | None,
    ) -> None:
        self.name, self.source, self.watch, self.pacer = name, source, watch, pacer
        self.remote = source if isinstance(source, Remote) else None
        self.tick: int | None = None
        self.events: set[Inlet] = set()  # the connections that bring it events to step for
        self._inner: BaseProxy | None = None

    @classmethod
    def from_starter_config(cls, starter_config: Any) -> None:
        return None

    async def start(self, sim_id: str, mosaik_remote: Any, mosaik_config: Any) -> BaseProxy:
        self.sid, self._mosaik = sim_id, mosaik_remote
        with self._blamed():
            if isinstance(self.source, Remote):
                channel = await self._in_time(self.source.open(self.name))
                self._inner = RemoteProxy(channel, mosaik_remote)
            else:
                self._inner = LocalProxy(self.source(), mosaik_remote)
        return self

    async def init(self, sid: str, **params: Any) -> list[int]:
        assert self._inner
        with self._blamed():
            return list(await self._in_time(self._inner.init(sid, **params)))

    @property
    def meta(self) -> Any:
        assert self._inner
        return self._inner.meta

    async def send(self, request: Any) -> Any:
        assert self._inner
        if request[0] == "step":
            self.tick = request[1][0]
        if not self.remote and not self.pacer:  # the usual case, in which all below would only cost
            try:
                return await self._inner.send(self._asked(request))
            except BaseException:
                with self._blamed():
                    raise
        with self._step_kept_open():
            if self.pacer and request[0] == "step":
                await self.pacer.wait(seconds(request[1][0]), self.watch)
            with self._blamed():
                return await self._in_time(self._inner.send(self._asked(request)))

    def adopt(self, runner: SimRunner) -> None:
        """Called with mosaik's side of this simulator, once all connections are made."""
        runner.timed_input_buffer = Inbox(self.events, self.failure)

    async def stop(self) -> None:
        """Left to ``finish``, which also reaches a simulator whose start has failed."""

    def finish(self) -> None:
        if isinstance(self._inner, LocalProxy):
            with self._blamed():
                self._inner.sim.finalize()

    def failure(self, what: str) -> RunError:
        when = "the start" if self.tick is None else f"t = {format_duration(seconds(self.tick))}"
        return _Named(f'simulator "{self.name}" at {when}: {what}')

    def _asked(self, request: Any) -> Any:
        return request

    async def _in_time(self, work: Awaitable[Any]) -> Any:
        if not self.remote:
            return await work
        task, deadline = asyncio.ensure_future(work), time.monotonic() + self.timeout_s
        try:
            while not (await asyncio.wait([task], timeout=NAP_S))[0]:
                self.watch()
                # Another simulator may have held up this process, so look once more.
                if (
                    time.monotonic() > deadline
                    and not (await asyncio.wait([task], timeout=NAP_S))[0]
                ):
                    raise self.failure(
                        f"gave no answer in {format_duration(self.timeout_s)}; raise its timeout "
                        "if it is only slow"
                    )
            return task.result()
        finally:
            task.cancel()

    @contextmanager
    def _step_kept_open(self) -> Iterator[None]:
        """mosaik 3.6 looks only at a simulator's future steps to see how far those that it triggers
        may go. While it waits for this one, they would run past the step in hand."""
        runner = self._mosaik.sim if self.tick is not None and (self.remote or self.pacer) else None
        if runner is None or (step := runner.current_step) is None:
            yield
            return
        heapq.heappush(runner.next_steps, step)
        try:
            yield
        finally:
            runner.next_steps.remove(step)
            heapq.heapify(runner.next_steps)

    @contextmanager
    def _blamed(self) -> Iterator[None]:
        try:
            yield
        except _Named:
            raise
        except (Exception, SystemExit) as error:
            if (named := self._explained(error)) is error:
                raise
            raise named from error

    def _explained(self, error: BaseException) -> BaseException:
        if not self.remote:
            return error
        if isinstance(error, RemoteException) and error.remote_type == "RunError":
            return RunError(error.remote_msg)
        if isinstance(error, RemoteException) and error.remote_type == "InputError":
            return InputError(*error.remote_msg.splitlines())
        return self._described(error)

    def _described(self, error: BaseException) -> RunError:
        if isinstance(error, RemoteException):
            return self.failure(f"{error.remote_type}: {error.remote_msg}")
        if self.remote and self.remote.is_gone():
            return self.failure(self.remote.fate())
        return self.failure(f"{type(error).__name__}: {error}")


class AttachedProxy(Proxy):
    """A simulator that is not ours. It counts time in its own unit, since many take a step for a
    second whatever the world's resolution."""

    unit, end = TICKS_PER_S, 0  # in ticks
    _refused: RunError | None = None

    async def start(self, sim_id: str, mosaik_remote: Any, mosaik_config: Any) -> BaseProxy:
        return await super().start(sim_id, _Requests(mosaik_remote, self._refuse), mosaik_config)

    def adopt(self, runner: SimRunner) -> None:
        super().adopt(runner)
        keep_to_unit(runner, self.unit, self.end)
        give_initial_once(runner, self.events)

    def raise_refusal(self) -> None:
        """The simulator was told too, but may carry on without what it asked for."""
        if self._refused:
            raise self._refused

    async def init(self, sid: str, **params: Any) -> list[int]:
        return await super().init(sid, **params | {"time_resolution": seconds(self.unit)})

    async def send(self, request: Any) -> Any:
        answer = await super().send(request)
        if self.tick is None:
            return answer
        if request[0] == "step" and (answer is not None or self.meta["type"] == "time-based"):
            if not isinstance(answer, int) or answer <= self.tick // self.unit:
                raise self.failure(
                    f"step returned {answer!r:.60}; it must return a later time, as an int"
                )
            return answer * self.unit
        if request[0] == "get_data":
            now = self.tick // self.unit
            stamp = answer.pop("time", now) if isinstance(answer, dict) else None
            if stamp is None or not all(isinstance(each, dict) for each in answer.values()):
                raise self.failure(
                    f"get_data returned {answer!r:.60}; it must return a dict for each entity"
                )
            if not isinstance(stamp, Integral) or int(stamp) < now:
                raise self.failure(
                    f"get_data gave the output time {stamp!r:.60}; it must be an int, and not "
                    f"before the step's time, {now}"
                )
            return answer | {"time": int(stamp) * self.unit}
        return answer

    def _asked(self, request: Any) -> Any:
        method, args, kwargs = request
        if method != "step":
            return request
        tick, inputs, *limits = args  # older simulators get no max_advance
        return method, (tick // self.unit, inputs, *map(self._max_advance, limits)), kwargs

    def _max_advance(self, tick: int) -> int:
        """In its own unit. What happens between its last time and the end cannot reach it."""
        until, trigger = -(-self.end // self.unit), tick + 1
        if trigger <= (until - 1) * self.unit:
            return tick // self.unit
        pending = [trigger, *(step.time for step in self._mosaik.sim.next_steps)]
        return until - 1 if self.end in pending else until

    def _explained(self, error: BaseException) -> BaseException:
        return self._refused or self._described(error)

    def _refuse(self, request: str, instead: str) -> NoReturn:
        self._refused = self._refused or self.failure(
            f"called mosaik's {request}, which a scenario file does not offer; {instead}, or "
            "couple it in a mosaik script of your own"
        )
        raise self._refused


class _Requests(MosaikRemote):
    """What an attached simulator may ask of mosaik. mosaik has deprecated ``get_data`` and
    ``set_data``, and ``set_event`` needs its own real-time mode, which a run does not use."""

    def __init__(self, remote: MosaikRemote, refuse: Callable[[str, str], NoReturn]) -> None:
        super().__init__(remote.world, remote.sid)
        self._refuse = refuse

    async def get_data(self, attrs: Any) -> NoReturn:
        self._refuse("get_data", "connect those outputs to its inputs")

    async def set_data(self, data: Any) -> NoReturn:
        self._refuse("set_data", "send the values over a connection with time_shifted = true")

    async def set_event(self, event_time: int) -> NoReturn:
        self._refuse("set_event", "return the time of its next step from step")


class _Named(RunError):
    """It says already which simulator it is about, which may not be the one that noticed."""
