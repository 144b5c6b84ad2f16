"""A co-simulation testbed for state estimation in integrated energy systems.

The names here and in ``twin.simulators`` are the whole public interface. Every other module is
internal, and may change in any release.
"""

from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import TYPE_CHECKING, Any

from twin.errors import InputError, RunError

if TYPE_CHECKING:
    from twin.results.results import Results

__all__ = ["InputError", "RunError", "load", "run"]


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
    from twin.progress import shown
    from twin.scenario.runner import run_study
    from twin.scenario.study import Study, with_choices

    study = Study(scenario, with_choices(set, seed, estimators))
    with shown(progress):
        return run_study(study, None if out is None else Path(out).expanduser(), overwrite)


def load(folder: str | Path) -> "Results":
    """Open the results of an earlier run."""
    from twin.results.results import Results

    return Results(folder)
