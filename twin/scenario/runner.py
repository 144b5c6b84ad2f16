"""One run, from a checked study to its result files."""

import asyncio
from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor
from contextvars import copy_context
from dataclasses import asdict
from functools import partial
from pathlib import Path
from threading import Event
from typing import Any

from threadpoolctl import threadpool_limits

from twin import cache, progress
from twin.clock import ticks
from twin.errors import RunError
from twin.results.recording import Recording
from twin.results.results import Results
from twin.results.scoring import score
from twin.results.store import claim_folder
from twin.scenario.attach import start_outside
from twin.scenario.outside import named_files
from twin.scenario.stage import new_stage
from twin.scenario.study import Study
from twin.scenario.world import wire


def run_study(study: Study, out: Path | None, overwrite: bool = False) -> Results:
    opened: list[Recording] = []

    def record() -> Recording:
        """Not before the last check, so that bad input leaves the folder as it was."""
        if not opened:
            periods_s = {name: study.periods_s(name) for name in study.sites}
            folder = claim_folder(out, study.name, overwrite)
            opened.append(Recording(folder, description(study), periods_s))
        return opened[0]

    try:
        _outside_any_loop(partial(_simulate, study, record))
    except BaseException as error:
        if opened or isinstance(error, RunError):
            cause = "interrupted" if isinstance(error, KeyboardInterrupt) else str(error)
            record().close(None, cause)
        if isinstance(error, RunError):
            # The cause is kept for whoever debugs a simulator of their own.
            raise RunError(
                f"{error}\nWhat was recorded until then is in {record().folder}"
            ) from error.__cause__
        raise
    record().close(study.scenario.duration)
    return score(record().folder)


def description(study: Study) -> dict[str, Any]:
    scenario = study.resolved()
    files = [*study.files(), *named_files(scenario["simulator"])]
    return {
        "name": study.name,
        "seed": study.scenario.seed,
        "scenario": scenario,
        "inputs": {str(path): cache.file_digest(path) for path in files},
        "notes": list(study.notes),
        "lag_s": study.lag_s,
        "networks": {name: site.drawing() for name, site in study.sites.items()},
        "couplings": [asdict(transfer) for transfer in study.transfers],
    }


def _simulate(study: Study, record: Callable[[], Recording], stop: Event) -> None:
    duration_s, reached_s = study.scenario.duration, -1.0
    step_s = min(map(study.step_s, study.sites))
    bars: list[Callable[[float], None]] = []

    def report(time_s: float) -> None:
        stage.watch()
        nonlocal reached_s
        reached_s = time_s
        bars[0](time_s)
        if stage.pacer:
            record().run["real_time"] = stage.pacer.done(time_s)

    # These matrices are too small to gain from threads, and one thread keeps results repeatable.
    with threadpool_limits(1), new_stage(study.scenario, stop) as stage:
        outside = start_outside(stage, study)
        wire(stage, study, outside, record(), report)
        with progress.bar("Running", duration_s) as bar:
            bars.append(bar)
            stage.world.run(ticks(duration_s), print_progress=False, shutdown=False)
        # mosaik swallows a Ctrl-C that falls into its own code.
        if reached_s + step_s < duration_s - 1e-6:
            raise KeyboardInterrupt
        if stage.pacer:
            level, text = stage.pacer.remark(step_s)
            record().run[level].append(text)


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
