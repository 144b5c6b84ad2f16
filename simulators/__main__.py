"""Runs one adapter in a process of its own, over mosaik's socket protocol."""

import argparse
import asyncio
import sys

from mosaik_api_v3 import run_simulator
from mosaik_api_v3.connection import Channel, EndOfRequests, Request
from threadpoolctl import threadpool_limits

from twin.errors import InputError, RunError

from . import (
    EstimatorSimulator,
    GasSimulator,
    HeatSimulator,
    LinkSimulator,
    PowerSimulator,
    SensorSimulator,
)
from .base import Adapter

KINDS: dict[str, type[Adapter]] = {
    "power": PowerSimulator,
    "gas": GasSimulator,
    "heat": HeatSimulator,
    "sensors": SensorSimulator,
    "links": LinkSimulator,
    "estimator": EstimatorSimulator,
}
Streams = tuple[asyncio.StreamReader, asyncio.StreamWriter]


class _Line(Channel):
    """Keeps the open request, since mosaik's own loop does not answer an ``init`` that fails."""

    request: Request

    async def next_request(self) -> Request:
        self.request = await super().next_request()
        return self.request


async def _accept(host: str, port: int) -> Streams:
    callers: asyncio.Queue[Streams] = asyncio.Queue()
    server = await asyncio.start_server(lambda *streams: callers.put_nowait(streams), host, port)
    print(f"listening on {host}:{server.sockets[0].getsockname()[1]}", flush=True)
    try:
        return await callers.get()
    finally:
        server.close()


async def _serve(simulator: Adapter, host: str, port: int, listen: bool) -> int:
    reader, writer = await (_accept if listen else asyncio.open_connection)(host, port)
    line = _Line(reader, writer)
    work = asyncio.create_task(run_simulator(line, simulator, api_compliant=True))
    try:
        # mosaik's loop waits for ever on a connection that was reset instead of closed.
        while not (await asyncio.wait([work], timeout=1))[0]:
            if reader.exception():
                return 1
        await work
    except (InputError, RunError) as error:
        await line.request.set_exception(error)
        return 2 if isinstance(error, InputError) else 1
    except (EndOfRequests, ConnectionError):
        return 1
    finally:
        writer.close()
    return 0


def main() -> int:
    parser = argparse.ArgumentParser(prog="python -m twin.simulators", description=__doc__)
    parser.add_argument("kind", choices=KINDS)
    parser.add_argument("address", help="[HOST:]PORT of mosaik; the host defaults to 127.0.0.1")
    parser.add_argument("--listen", action="store_true", help="wait there for mosaik to connect")
    options = parser.parse_args()
    host, _, port = options.address.rpartition(":")
    if not port.isdecimal() or int(port) > 65535:
        parser.error(f'"{options.address}" is not an address like 5555 or 127.0.0.1:5555')
    simulator = KINDS[options.kind]()
    try:
        with threadpool_limits(1):  # as in a run in one process, or the last digits would differ
            return asyncio.run(_serve(simulator, host or "127.0.0.1", int(port), options.listen))
    except OSError as error:
        print(f"{options.address}: {error.strerror or error}", file=sys.stderr)
        return 1
    except KeyboardInterrupt:
        return 130


if __name__ == "__main__":
    sys.exit(main())
