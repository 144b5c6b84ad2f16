"""The commands that make or read results."""

from collections.abc import Callable
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any

import typer

import twin
from twin.commands.options import (
    DateOrder,
    Decimal,
    Encoding,
    Estimators,
    Missing,
    Out,
    Overwrite,
    Scenario,
    Seed,
    Settings,
    Sheet,
    Time,
    Timezone,
    mends_as_options,
    overrides,
)
from twin.commands.printing import err, finish, show, show_sweep

if TYPE_CHECKING:
    from twin.sweeps.results import Sweep

Scheduler = Annotated[str | None, typer.Option(metavar="ADDRESS", help="Run on this Dask cluster.")]
Jobs = Annotated[
    int | None, typer.Option(help="Runs at a time. By default, one for each core or worker.")
]
HoldOut = Annotated[
    list[str] | None,
    typer.Option(
        metavar="PATTERN",
        help="Hide these channels or tags from the estimators, and score the estimates of them. "
        "Repeatable.",
    ),
]
HoldOutEach = Annotated[
    str | None,
    typer.Option(
        metavar="channel|device|pattern",
        help="Hold out each in turn, and rank by that. --hold-out narrows the choice.",
    ),
]


def run(
    scenario: Scenario,
    out: Out = None,
    seed: Seed = None,
    estimator: Estimators = None,
    setting: Settings = None,
    overwrite: Overwrite = False,
) -> None:
    """Run a scenario, print its scores and write the result files."""
    results = twin.run(
        scenario,
        out=out,
        seed=seed,
        estimators=estimator,
        set=overrides(setting),
        overwrite=overwrite,
        progress=True,
    )
    finish(results)


def replay(
    scenario: Scenario,
    measurements: Annotated[list[Path], typer.Argument(help="CSV, Excel or Parquet files.")],
    out: Out = None,
    seed: Seed = None,
    estimator: Estimators = None,
    setting: Settings = None,
    overwrite: Overwrite = False,
    hold_out: HoldOut = None,
    hold_out_each: HoldOutEach = None,
    time: Time = None,
    timezone: Timezone = None,
    date_order: DateOrder = None,
    decimal: Decimal = None,
    encoding: Encoding = None,
    sheet: Sheet = None,
    missing: Missing = None,
) -> None:
    """Run a scenario's estimators on recorded measurements, and rank them by innovations."""
    with mends_as_options():
        results = twin.replay(
            scenario,
            measurements,
            out=out,
            seed=seed,
            estimators=estimator,
            set=overrides(setting),
            overwrite=overwrite,
            progress=True,
            hold_out=hold_out,
            hold_out_each=hold_out_each,
            time=time,
            timezone=timezone,
            date_order=date_order,
            decimal=decimal,
            encoding=encoding,
            sheet=sheet,
            missing=missing or (),
        )
    finish(results)


def sweep(
    scenario: Scenario,
    seeds: Annotated[int, typer.Option(help="How many, counting up from the scenario's seed.")],
    vary: Annotated[
        list[str] | None,
        typer.Option(metavar="KEY=A,B,C", help="Run with each of these values. Repeatable."),
    ] = None,
    scheduler: Scheduler = None,
    jobs: Jobs = None,
    out: Out = None,
    estimator: Estimators = None,
    setting: Settings = None,
    overwrite: Overwrite = False,
) -> None:
    """Rank estimators over many seeds and varied keys. The same command resumes a killed sweep."""
    from twin.sweeps.plan import parse_vary

    varied: dict[str, list[Any]] = {}
    for key, values in map(parse_vary, vary or ()):
        varied.setdefault(key, []).extend(values)
    _finish_sweep(
        lambda: twin.sweep(
            scenario,
            seeds=seeds,
            vary=varied,
            out=out,
            estimators=estimator,
            set=overrides(setting),
            scheduler=scheduler,
            jobs=jobs,
            overwrite=overwrite,
            progress=True,
        )
    )


def suite(
    estimator: Annotated[
        list[str] | None,
        typer.Option(
            metavar="NAME",
            help="A built-in name or module:Class, to run beside the fair rivals. Repeatable. "
            "By default, each case runs its own list.",
        ),
    ] = None,
    case: Annotated[
        list[str] | None, typer.Option(metavar="NAME", help="Run only this case. Repeatable.")
    ] = None,
    seeds: Annotated[int, typer.Option(metavar="N", help="How many seeds.")] = 1,
    seed: Annotated[
        int,
        typer.Option(
            metavar="FIRST", help="The first seed: 1 to 100 to develop, 1001 on to publish."
        ),
    ] = 1,
    scheduler: Scheduler = None,
    jobs: Jobs = None,
    out: Out = None,
    overwrite: Overwrite = False,
) -> None:
    """Put estimators on the standard suite's leaderboard. The same command resumes it."""
    from twin.progress import shown
    from twin.sweeps.capacity import Capacity
    from twin.sweeps.driver import run_sweep
    from twin.sweeps.suite import suite_plan

    folder = out and out.expanduser()
    capacity = Capacity(folder) if scheduler is None else None
    plan = suite_plan(estimator or (), case or (), seeds, seed, capacity)

    def swept() -> "Sweep":
        with shown(True):
            return run_sweep(plan, folder, scheduler, jobs, overwrite, capacity)

    _finish_sweep(swept)


def _finish_sweep(swept: Callable[[], "Sweep"]) -> None:
    try:
        results = swept()
    except KeyboardInterrupt:
        err.print("Interrupted. The same command, without --overwrite, keeps the finished runs.")
        raise
    show_sweep(results)
    if not results.complete:
        raise typer.Exit(1)


def report(folder: Annotated[Path, typer.Argument(help="A results folder.")]) -> None:
    """Score a results folder again and rewrite its report, also after an unfinished run."""
    if (folder / "sweep.json").is_file():
        from twin.sweeps.scoring import summarise

        show_sweep(summarise(folder))
    else:
        from twin.results.scoring import score

        show(score(folder))
