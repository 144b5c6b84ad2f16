"""The ``twin`` command. Heavy imports wait inside the commands that need them."""

import re
import shlex
import sys
from collections.abc import Iterable
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any

import typer
from rich import box
from rich.console import Console, RenderableType
from rich.table import Table

import twin
from twin.errors import InputError, Problems, RunError

if TYPE_CHECKING:
    from twin.results.results import Results
    from twin.sweeps.results import Sweep

app = typer.Typer(
    help="Test state estimators on co-simulated power, gas and heat networks.",
    no_args_is_help=True,
    add_completion=False,
    pretty_exceptions_enable=False,
)
# Users' text is never read as markup.
out = Console(markup=False, highlight=False, emoji=False)
err = Console(markup=False, highlight=False, emoji=False, stderr=True, soft_wrap=True)

Scenario = Annotated[str, typer.Argument(help="A built-in name or a TOML file.")]
Out = Annotated[
    Path | None, typer.Option("--out", help="The results folder. By default, a new one in runs/.")
]
Seed = Annotated[int | None, typer.Option(help="Override the scenario's seed.")]
Estimators = Annotated[
    list[str] | None, typer.Option("--estimator", help="Run only this one. Repeatable.")
]
Settings = Annotated[
    list[str] | None,
    typer.Option("--set", metavar="KEY=VALUE", help="Override a dotted key. Repeatable."),
]
Overwrite = Annotated[bool, typer.Option("--overwrite", help="Replace earlier results in --out.")]


def _form(text: str) -> Any:
    return typer.Option(help=text, rich_help_panel="Where the file can be read in two ways")


@app.command()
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
        set=_overrides(setting),
        overwrite=overwrite,
        progress=True,
    )
    _finish(results)


@app.command()
def replay(
    scenario: Scenario,
    measurements: Annotated[Path, typer.Argument(help="A CSV, Excel or Parquet file.")],
    out: Out = None,
    seed: Seed = None,
    estimator: Estimators = None,
    setting: Settings = None,
    overwrite: Overwrite = False,
    time: Annotated[list[str] | None, _form("The column of times. Repeat for date, time.")] = None,
    timezone: Annotated[str | None, _form("Such as Europe/Berlin or UTC+10.")] = None,
    date_order: Annotated[str | None, _form("dmy, mdy or ymd.")] = None,
    decimal: Annotated[str | None, _form("The decimal mark.")] = None,
    encoding: Annotated[str | None, _form("Such as cp1251.")] = None,
    sheet: Annotated[str | None, _form("The sheet of a workbook.")] = None,
    missing: Annotated[list[str] | None, _form("A mark for no value. Repeatable.")] = None,
) -> None:
    """Run a scenario's estimators on recorded measurements, and rank them by innovations."""
    try:
        results = twin.replay(
            scenario,
            measurements,
            out=out,
            seed=seed,
            estimators=estimator,
            set=_overrides(setting),
            overwrite=overwrite,
            progress=True,
            time=time,
            timezone=timezone,
            date_order=date_order,
            decimal=decimal,
            encoding=encoding,
            sheet=sheet,
            missing=missing or (),
        )
    except InputError as error:
        raise InputError(*map(_as_options, error.problems)) from None
    _finish(results)


@app.command()
def sweep(
    scenario: Scenario,
    seeds: Annotated[int, typer.Option(help="How many, counting up from the scenario's seed.")],
    vary: Annotated[
        list[str] | None,
        typer.Option(metavar="KEY=A,B,C", help="Run with each of these values. Repeatable."),
    ] = None,
    scheduler: Annotated[
        str | None, typer.Option(metavar="ADDRESS", help="Run on this Dask cluster.")
    ] = None,
    jobs: Annotated[
        int | None, typer.Option(help="Runs at a time. By default, one for each core or worker.")
    ] = None,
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
    try:
        results = twin.sweep(
            scenario,
            seeds=seeds,
            vary=varied,
            out=out,
            estimators=estimator,
            set=_overrides(setting),
            scheduler=scheduler,
            jobs=jobs,
            overwrite=overwrite,
            progress=True,
        )
    except KeyboardInterrupt:
        err.print("Interrupted. The same command, without --overwrite, keeps the finished runs.")
        raise
    _show_sweep(results)
    if not results.complete:
        raise typer.Exit(1)


@app.command()
def init(name: Annotated[str, typer.Argument(help="Such as study, for study.toml.")]) -> None:
    """Write a short scenario to start from."""
    from twin.scenario.starter import write_starter

    path = write_starter(name)
    out.print(f"Wrote {path}. Run it with: twin run {shlex.quote(str(path))}", soft_wrap=True)


@app.command()
def schema() -> None:
    """Print the JSON Schema of scenario files, for editors."""
    from twin.scenario.starter import schema_text

    sys.stdout.write(schema_text())


@app.command()
def check(scenario: Scenario, setting: Settings = None) -> None:
    """Check a scenario and its files without running it."""
    from twin.estimation.observability import describe
    from twin.scenario.own import folders_of, looking_in
    from twin.scenario.study import Study

    with looking_in(folders_of(scenario)):
        study = Study(scenario, _overrides(setting))
    out.print(f"{study.name} is sound.")
    for name, site in study.sites.items():
        out.print(f"{name}: {site.title}, {len(study.wiring(name).measured)} channels measured")
    for line in describe(study):
        out.print(line, soft_wrap=True)
    for note in study.notes:
        out.print(f"note: {note}", soft_wrap=True)


@app.command()
def report(folder: Annotated[Path, typer.Argument(help="A results folder.")]) -> None:
    """Score a results folder again and rewrite its report, also after an unfinished run."""
    if (folder / "sweep.json").is_file():
        from twin.sweeps.scoring import summarise

        _show_sweep(summarise(folder))
    else:
        from twin.results.scoring import score

        _show(score(folder))


@app.command("list")
def list_() -> None:
    """List the built-in scenarios, networks, estimators, sensors and faults."""
    from twin.scenario.catalogue import catalogue

    for heading, entries in catalogue().items():
        table = Table(heading, "", box=box.SIMPLE_HEAD, pad_edge=False, show_edge=False)
        table.columns[0].no_wrap = True
        for name, summary in entries.items():
            table.add_row(name, summary)
        out.print(table, "")


def _overrides(settings: list[str] | None) -> dict[str, Any]:
    from twin.scenario.layers import parse_setting

    problems, pairs = Problems(), []
    for setting in settings or ():
        with problems.at():
            pairs.append(parse_setting(setting))
    problems.raise_any()
    return dict(pairs)


def _as_options(problem: str) -> str:
    """The readers name a scenario's keys in their mends, and a replay has options for them."""
    keys = "time|timezone|date_order|decimal|encoding|sheet|missing"
    return re.sub(
        rf"\b(set|or|change|remove) ({keys})\b(?: = \[?([^\s\]]+)\]?)?(?! of day| and)",
        lambda found: f"{found[1]} --{found[2].replace('_', '-')} {found[3] or ''}".rstrip(),
        problem,
    )


def _finish(results: "Results") -> None:
    _show(results)
    if any(record["failed"] for record in results.run["estimators"].values()):
        raise typer.Exit(1)


def _show(results: "Results") -> None:
    from twin.results.summary import remarks
    from twin.results.terminal import run_tables

    both = (results.run, results.metrics)
    _print(run_tables(*both), remarks(*both), results.folder)


def _show_sweep(results: "Sweep") -> None:
    from twin.sweeps.terminal import sweep_tables

    _print(sweep_tables(results), results.remarks(), results.folder)


def _print(
    tables: Iterable[RenderableType], remarks: Iterable[tuple[str, str]], folder: Path
) -> None:
    for table in tables:
        out.print(table)
    for level, text in remarks:
        (out if level == "note" else err).print(f"{level}: {text}", soft_wrap=True)
    out.print(f"Results and report.html are in {folder}", soft_wrap=True)


def main() -> None:
    try:
        app()
    except KeyboardInterrupt:  # Typer catches those that fall inside a command
        sys.exit(130)
    except InputError as error:
        err.print(str(error))
        sys.exit(2)
    except (RunError, OSError) as error:
        err.print(str(error))
        sys.exit(1)
