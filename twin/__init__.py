"""A co-simulation testbed for state estimation in integrated energy systems.

The names here and in ``twin.simulators`` are the whole public interface. Every other module is
internal, and may change in any release.
"""

from collections.abc import Iterable, Mapping, Sequence
from pathlib import Path
from typing import TYPE_CHECKING, Any

from twin.errors import InputError, RunError
from twin.errors import memory_explained as _memory_explained

if TYPE_CHECKING:
    from twin.estimation.findings import Calibration, Finding
    from twin.estimation.protocol import Estimate, Readings, Setup
    from twin.results.results import Results
    from twin.sweeps.results import Sweep

__all__ = [
    "Calibration",
    "Estimate",
    "Finding",
    "InputError",
    "Readings",
    "RunError",
    "Setup",
    "load",
    "replay",
    "run",
    "sweep",
]


def __getattr__(name: str) -> Any:
    """The types of the estimator protocol, which bring NumPy and SciPy with them."""
    if name in ("Calibration", "Finding"):
        from twin.estimation import findings

        return getattr(findings, name)
    if name not in ("Estimate", "Readings", "Setup"):
        raise AttributeError(f"module 'twin' has no attribute {name!r}")
    from twin.estimation import protocol

    return getattr(protocol, name)


@_memory_explained()
def run(
    scenario: str | Path | Mapping[str, Any],
    *,
    out: str | Path | None = None,
    seed: int | None = None,
    estimators: Sequence[str] | None = None,
    set: Mapping[str, Any] | None = None,
    overwrite: bool = False,
    progress: bool = False,
) -> "Results":
    """Run a scenario: a built-in name, a TOML file, or the same keys as a dict.

    ``set`` overrides dotted keys, as in ``{"gas.step": "30s"}``. The result files go to ``out``,
    or else to a new folder under ``runs/``.
    """
    from twin.cosim.run import run_study
    from twin.progress import shown
    from twin.scenario.cost import cost_of
    from twin.scenario.room import check_room
    from twin.scenario.study import Study, with_choices
    from twin.scenario.user_estimators import folders_of, looking_in

    with looking_in(folders_of(scenario)):
        study = Study(scenario, with_choices(set, seed, estimators))
        check_room(study, cost_of(study), _folder(out))
        with shown(progress):
            return run_study(study, _folder(out), overwrite)


@_memory_explained()
def replay(
    scenario: str | Path | Mapping[str, Any],
    measurements: str | Path | Sequence[str | Path],
    *,
    out: str | Path | None = None,
    seed: int | None = None,
    estimators: Sequence[str] | None = None,
    set: Mapping[str, Any] | None = None,
    overwrite: bool = False,
    progress: bool = False,
    hold_out: str | Sequence[str] | None = None,
    hold_out_each: str | None = None,
    **form: Any,
) -> "Results":
    """Run a scenario's estimators on recorded measurements, and score them by their innovations.

    ``measurements`` is a file, a pattern such as ``"scada_*.csv"``, a folder, or a list of those.

    Channels that match a pattern in ``hold_out`` never reach an estimator, and score its estimates
    instead. ``hold_out_each`` holds out each "channel", "device" or "pattern" in turn.

    ``form`` settles what the file leaves open: ``time``, ``timezone``, ``date_order``,
    ``decimal``, ``encoding``, ``sheet`` and ``missing``.
    """
    from twin.progress import shown
    from twin.recordings.hold_out import patterns_of
    from twin.recordings.reader import Form, files_of
    from twin.recordings.replay import replay_study
    from twin.recordings.turns import replay_holding_out
    from twin.scenario.study import Study, with_choices
    from twin.scenario.user_estimators import folders_of, looking_in

    with looking_in(folders_of(scenario)):
        study = Study(scenario, with_choices(set, seed, estimators), replayed=True)
    with shown(progress):
        paths = files_of(measurements, study.files())
        return replay_holding_out(
            lambda study, folder: replay_study(study, paths, Form(**form), folder, overwrite),
            study,
            _folder(out),
            patterns_of(hold_out),
            hold_out_each,
        )


@_memory_explained()
def sweep(
    scenario: str | Path | Mapping[str, Any],
    *,
    seeds: int,
    vary: Mapping[str, Iterable[Any]] | None = None,
    out: str | Path | None = None,
    estimators: Sequence[str] | None = None,
    set: Mapping[str, Any] | None = None,
    scheduler: str | None = None,
    jobs: int | None = None,
    overwrite: bool = False,
    progress: bool = False,
) -> "Sweep":
    """Run a scenario with ``seeds`` seeds, for every combination of the values in ``vary``.

    The runs are made in ``jobs`` local processes, by default one for each core, or on the Dask
    cluster at ``scheduler``. Those that ``out`` already holds are not made again.
    """
    from twin.progress import shown
    from twin.scenario.study import with_choices
    from twin.sweeps.capacity import Capacity
    from twin.sweeps.driver import run_sweep
    from twin.sweeps.plan import make_plan

    # What a cluster's workers can hold is not known here.
    capacity = Capacity(_folder(out)) if scheduler is None else None
    plan = make_plan(scenario, seeds, vary or {}, with_choices(set, None, estimators), capacity)
    with shown(progress):
        return run_sweep(plan, _folder(out), scheduler, jobs, overwrite, capacity)


def load(folder: str | Path) -> "Results | Sweep":
    """Open the results of an earlier run, replay or sweep."""
    if (path := Path(folder).expanduser()).joinpath("sweep.json").is_file():
        from twin.sweeps.results import Sweep

        return Sweep(path)
    from twin.results.results import Results

    return Results(path)


def _folder(out: str | Path | None) -> Path | None:
    return None if out is None else Path(out).expanduser()
