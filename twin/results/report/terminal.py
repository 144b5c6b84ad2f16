"""Results as the terminal shows them. Every table fits into 80 columns."""

import textwrap
from collections.abc import Collection, Iterable, Iterator, Mapping, Sequence
from typing import Any

from rich import box, table
from rich.console import RenderableType
from rich.text import Text

from twin.results.report.export import Cell, Table, percent, shown
from twin.results.report.findings import summary_table
from twin.results.report.recording import Recording
from twin.results.report.wording import chance, sentence, when
from twin.results.scores.ranking import overall, to_lowest
from twin.results.scores.summary import YARDSTICK, is_yardstick, ranked_by, score_rows, step_ms

MOST_SOURCES, MOST_SUSPECTS = 3, 5
HELD_OUT = {
    "Typical RMSE": "Typical\nRMSE",
    "RMSE": "RMSE",
    "Bias": "Bias",
    "95% coverage": "95%\ncover",
    "Intervals": "Intervals",
}
FINDINGS = {
    "Estimator": "Findings of",
    "Found": "Found",
    "Right place": "Right\nplace",
    "Among named": "Among\nnamed",
    "Mean delay": "Mean\ndelay",
    "Size error": "Size\nerror",
    "False alarms": "False\nalarms",
    "Per 1000 sensor-days": "Accused\n/1000 d",
}
WIDTH, LEAST_LABEL = 80, 10
YARDSTICK_NOTE = f"* A yardstick: {YARDSTICK}."


def drawn(content: Table, grouped: bool = False) -> table.Table:
    """With ``grouped``, the first column names each run of rows once."""
    content = content.trimmed()
    grid = table.Table(box=box.SIMPLE_HEAD, pad_edge=False, show_edge=False, collapse_padding=True)
    for number, heading in enumerate(content.headings):
        # Only names may be folded to fit. A figure that is cut would be misread.
        if content.is_text(number):
            grid.add_column(Text(heading), overflow="fold")
        else:
            grid.add_column(Text(heading), justify="right", no_wrap=True)
    widths = [
        max(len(line) for cell in column for line in shown(cell).split("\n")) + 2
        for column in zip(content.headings, *content.rows, strict=True)
    ]
    label_width, label = max(WIDTH - sum(widths[1:]), LEAST_LABEL), list[str]()
    for number, row in enumerate(content.rows):
        texts = [shown(cell) for cell in row]
        if grouped:
            if not number or row[0] != content.rows[number - 1][0]:
                grid.add_section()
                label = textwrap.wrap(texts[0], label_width)
            # A long label runs down beside its group's rows, which keeps them together.
            last = number + 1 == len(content.rows) or row[0] != content.rows[number + 1][0]
            lines = len(label) if last else 1
            texts[0], label = "\n".join(label[:lines]), label[lines:]
        style = "bold" if number in content.best else ""
        first = Text(texts[0], "" if grouped else style)
        grid.add_row(first, *(Text(text, style) for text in texts[1:]))
    return grid


def run_tables(run: Mapping[str, Any], metrics: Mapping[str, Any]) -> Iterator[RenderableType]:
    if "recording" in metrics:
        yield from _lead(run, metrics)
    full, metrics = metrics, _relabelled(metrics)
    finished = {name: own for name, own in metrics["estimators"].items() if not own["failed"]}
    harmonics = {name: own["harmonics"] for name, own in finished.items() if own["harmonics"]}
    for content, grouped in (
        (_scores(metrics), True),
        (_orders(harmonics), True),
        (_sources(harmonics), False),
        (_consistency(finished), True),
        (_findings({"estimators": finished}), False),
        (_ranking(run, full), False),
    ):
        if content.rows:
            yield drawn(content, grouped)
            yield ""
    if metrics["yardsticks"]:
        yield YARDSTICK_NOTE
    if any(metrics["delivery"].values()):
        yield "Samples: " + ", ".join(f"{n:,} {fate}" for fate, n in metrics["delivery"].items())


def _lead(run: Mapping[str, Any], metrics: Mapping[str, Any]) -> Iterator[RenderableType]:
    """What the user of a recording asks first. The estimators' scores follow it."""
    recording, short = Recording(run, metrics), shortened(metrics["estimators"])
    state, suspects = recording.state, recording.suspects.sensors
    if (ranges := state.ranges()).rows:
        title = f"State at {state.when(state.time_s)}, by {state.estimator}, with 95% intervals"
        yield Text(title, "bold")
        yield from (drawn(ranges), "")
    none = [Text("What happened", "bold"), Text(recording.no_findings), Text()]
    yield from [*_latest_findings(run, metrics)] or none
    yield from (Text("Suspect sensors", "bold"), recording.about_suspects())
    for each in suspects[:MOST_SUSPECTS]:
        yield f"- {recording.named(each.channel)}: {recording.evidence(each)}"
    if len(suspects) > MOST_SUSPECTS:
        yield f"The report has {len(suspects) - MOST_SUSPECTS:,} more."
    yield Text("\nHow far to trust it", "bold")
    yield from (*recording.about_trust(), "")
    if (scores := recording.held_out_table()).rows:
        columns = [scores.headings.index(heading) for heading in HELD_OUT]
        rows = [[row[0], short[str(row[1])], *(row[n] for n in columns)] for row in scores.rows]
        content = Table(["Held out", "Estimator", *HELD_OUT.values()], rows, scores.best)
        yield from (recording.about_held_out(), drawn(content, grouped=True), "")


def _latest_findings(run: Mapping[str, Any], metrics: Mapping[str, Any]) -> Iterator[Text]:
    """Where there is no truth to score them by."""
    for name, own in metrics["estimators"].items():
        if latest := (own.get("findings") or {}).get("latest"):
            count = own["findings"]["alarms"]
            cut = f", the last {len(latest)} of {count:,}" * (count > len(latest))
            yield Text(f"What {name} found{cut}", "bold")
            for each in latest:
                said = sentence(each["kind"], each["element"], each["size"])
                yield Text(f"- {when(run, each['start'])}: {said} ({chance(each['probability'])})")
            yield Text()


def _findings(metrics: Mapping[str, Any]) -> Table:
    full = summary_table(metrics)
    columns = [full.headings.index(heading) for heading in FINDINGS]
    return Table(list(FINDINGS.values()), [[row[n] for n in columns] for row in full.rows])


def starred(name: str, yardstick: bool) -> str:
    return f"{name}*" if yardstick else name


def shortened(names: Collection[str]) -> dict[str, str]:
    """Only a ranking has room for "module:Class". Elsewhere a unique class name will do."""
    short = {name: name.rpartition(":")[2] for name in names}
    return short if len(set(short.values())) == len(short) else {name: name for name in names}


def _relabelled(metrics: Mapping[str, Any]) -> Mapping[str, Any]:
    short = shortened(metrics["estimators"])
    labels = {name: starred(each, is_yardstick(metrics, name)) for name, each in short.items()}
    return {
        **metrics,
        "estimators": {labels[name]: own for name, own in metrics["estimators"].items()},
        "yardsticks": [labels[name] for name in metrics.get("yardsticks", ())],
    }


def _scores(metrics: Mapping[str, Any]) -> Table:
    blind = ranked_by(metrics) != "rmse"
    rows = score_rows(metrics, "innovation_rms" if blind else "rmse")
    headings = ["RMSE", "RMSE\nmeasured", "RMSE\nunmeas.", "Filter\ncoeff.", "Total\nvariance"]
    cells = [
        [f"{quantity} ({unit})", name]
        + (
            [own["innovation_rms"]]
            if blind
            else [
                *(part["rmse"] for part in (own, own["measured"], own["unmeasured"])),
                *(own["filter_coefficient"], own["total_variance"], percent(own["coverage"])),
            ]
        )
        for quantity, unit, name, _, own in rows
    ]
    return Table(
        [
            "Quantity",
            "Estimator",
            *(["Innovation RMS"] if blind else [*headings, "95%\ncover"]),
        ],
        cells,
        {number for number, row in enumerate(rows) if row.best},
    )


def _consistency(finished: Mapping[str, Any]) -> Table:
    parts = dict.fromkeys(
        part for own in finished.values() for part in (*own["nis"], *own["error_ratio"])
    )
    rows = [
        [part, name, own["nis"].get(part), own["error_ratio"].get(part)]
        for part in parts
        for name, own in finished.items()
    ]
    return Table(["Network", "Estimator", "NIS", "S_H/S_M"], _with_figures(rows))


def _ranking(run: Mapping[str, Any], metrics: Mapping[str, Any]) -> Table:
    finished = {name: own for name, own in metrics["estimators"].items() if not own["failed"]}
    ratios = overall(to_lowest(metrics))
    rows: list[list[Cell]] = [
        [
            rank if name in ratios else None,
            starred(name, is_yardstick(metrics, name)),
            ratios.get(name),
            step_ms(run, name),
            (finished[name]["bad_data"] or {}).get("flagged"),
            *(percent((finished[name]["bad_data"] or {}).get(k)) for k in ("precision", "recall")),
        ]
        for rank, name in enumerate(dict.fromkeys([*ratios, *finished]), 1)
    ]
    score = {"rmse": "RMSE", "held_out_rmse": "Held-out RMSE"}.get(
        ranked_by(metrics), "Innovations"
    )
    headings = ["Rank", "Estimator", f"{score} over\nthe lowest", "Step\n(ms)"]
    return Table([*headings, "Samples\nflagged", "Bad data\nprecision", "Bad data\nrecall"], rows)


def _orders(harmonics: Mapping[str, Any]) -> Table:
    subsets = ("sources", "monitored", "unmonitored")
    rows: list[list[Any]] = [
        [int(order), name, own["mape"], *(own[s]["mape"] for s in subsets), own["angle_error"]]
        for name, each in harmonics.items()
        for order, own in each["orders"].items()
    ]
    headings = ["Order", "Estimator", "MAPE\n(%)", *(f"MAPE\n{each}" for each in subsets)]
    return Table([*headings, "Angle\nerror (°)"], _with_figures(sorted(rows, key=lambda r: r[0])))


def _sources(harmonics: Mapping[str, Any]) -> Table:
    rows = [
        [
            name,
            each["thd_error"],
            ", ".join(
                f"{source['bus']} ({shown(source['current'])})"
                for source in each["ranking"][:MOST_SOURCES]
            )
            or "none stands out",
        ]
        for name, each in harmonics.items()
    ]
    return Table(["Estimator", "THD error\n(points)", "Likeliest sources: bus (pu)"], rows)


def _with_figures(rows: Iterable[Sequence[Cell]]) -> list[Sequence[Cell]]:
    """The rows that have more than their two labels."""
    return [row for row in rows if any(cell is not None for cell in row[2:])]
