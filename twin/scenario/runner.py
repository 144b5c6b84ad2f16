"""One run, from a checked study to its result files."""

from collections.abc import Callable
from dataclasses import asdict
from pathlib import Path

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
        _simulate(study, recording)
    except BaseException as error:
        recording.close(None, "interrupted" if isinstance(error, KeyboardInterrupt) else str(error))
        if isinstance(error, RunError):
            raise RunError(f"{error}\nWhat was recorded until then is in {folder}") from None
        raise
    recording.close(study.scenario.duration)
    return score(folder)


def _simulate(study: Study, recording: Recording) -> None:
    duration_s = study.scenario.duration
    reports: list[Callable[[float], None]] = []
    # These matrices are too small to gain from threads, and one thread keeps results repeatable.
    with threadpool_limits(1), new_world() as world:
        wire(world, study, recording, lambda time_s: reports[0](time_s))
        with progress.bar("Running", duration_s) as report:
            reports.append(report)
            world.run(ticks(duration_s), print_progress=False, shutdown=False)
