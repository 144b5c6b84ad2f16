"""One run, from a checked study to its result files."""

import asyncio
from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor
from contextvars import copy_context
from dataclasses import asdict
from functools import partial
from pathlib import Path
from threading import Event

from threadpoolctl import threadpool_limits

from twin import cache, progress
from twin.clock import ticks
from twin.errors import RunError
from twin.results.recording import Recording
from twin.results.results import Results
from twin.results.scoring import score
from twin.results.store import claim_folder
from twin.scenario.study import Study
from twin.scenario.world import new_world, wire


def run_study(study: Study, out: Path | None, overwrite: bool = False) -> Results:
    folder = claim_folder(out, study.name, overwrite)
    description = {
        "name": study.name,
        "seed": study.scenario.seed,
        "scenario": study.resolved(),
        "inputs": {str(path): cache.file_digest(path) for path in study.files()},
        "notes": study.notes,
        "lag_s": study.lag_s,
        "networks": {name: site.drawing() for name, site in study.sites.items()},
        "couplings": [asdict(transfer) for transfer in study.transfers],
    }
    recording = Recording(
        folder, description, {name: study.periods_s(name) for name in study.sites}
    )
    try:
        _outside_any_loop(partial(_simulate, study, recording))
    except BaseException as error:
        recording.close(None, "interrupted" if isinstance(error, KeyboardInterrupt) else str(error))
        if isinstance(error, RunError):
            raise RunError(f"{error}\nWhat was recorded until then is in {folder}") from None
        raise
    recording.close(study.scenario.duration)
    return score(folder)


def _simulate(study: Study, recording: Recording, stop: Event) -> None:
    duration_s, reached_s = study.scenario.duration, -1.0
    bars: list[Callable[[float], None]] = []

    def report(time_s: float) -> None:
        if stop.is_set():
            raise RunError("interrupted")
        nonlocal reached_s
        reached_s = time_s
        bars[0](time_s)

    # These matrices are too small to gain from threads, and one thread keeps results repeatable.
    with threadpool_limits(1), new_world() as world:
        wire(world, study, recording, report)
        with progress.bar("Running", duration_s) as bar:
            bars.append(bar)
            world.run(ticks(duration_s), print_progress=False, shutdown=False)
        # mosaik swallows a Ctrl-C that falls into its own code.
        if reached_s + min(map(study.step_s, study.sites)) < duration_s - 1e-6:
            raise KeyboardInterrupt


def _outside_any_loop(work: Callable[[Event], None]) -> None:
    """mosaik runs an event loop, which a thread that has one already, as Jupyter's, cannot."""
    stop = Event()
    try:
        asyncio.get_running_loop()
    except RuntimeError:
        pass
    else:
        with ThreadPoolExecutor(1) as pool:
            try:
                return pool.submit(copy_context().run, work, stop).result()
            finally:
                stop.set()
    return work(stop)
