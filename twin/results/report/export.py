"""Tables as CSV for spreadsheets and as LaTeX for papers."""

import csv
import io
import re
from collections.abc import Collection, Mapping, Sequence
from pathlib import Path
from typing import Any, NamedTuple

from twin.results.scores.held_out import COLUMNS
from twin.results.scores.summary import figure, is_yardstick, score_rows

Cell = str | int | float | None

SCORES = {
    "RMSE": ("rmse",),
    "RMSE measured": ("measured", "rmse"),
    "RMSE unmeasured": ("unmeasured", "rmse"),
    "Filter coefficient": ("filter_coefficient",),
    "Total variance": ("total_variance",),
    "95% coverage": ("coverage",),
    "Prediction RMSE": ("prediction_rmse",),
    "Filling RMSE": ("filling_rmse",),
    "Innovation RMS": ("innovation_rms",),
    "Beyond 5σ": ("beyond_5_sigma",),
}
_LATEX = str.maketrans(
    {sign: "\\" + sign for sign in "&%$#_{}"}
    | {
        "\\": r"\textbackslash{}",
        "~": r"\textasciitilde{}",
        "^": r"\textasciicircum{}",
        "<": r"\textless{}",
        ">": r"\textgreater{}",
        "|": r"\textbar{}",
        "[": "{[}",  # at the start of a row, these two would be read as part of the line break
        "*": "{*}",
        "°": r"\textdegree{}",
        "×": r"$\times$",
        "−": "$-$",
        "\N{EN DASH}": "--",
        "σ": r"$\sigma$",
    }
)


class Figure(str):
    """A number that is already written out."""


class Table(NamedTuple):
    headings: Sequence[str]
    rows: Sequence[Sequence[Cell]]
    best: Collection[int] = ()  # rows to set in bold

    def trimmed(self) -> "Table":
        """Without the columns that hold nothing."""
        kept = [
            column
            for column in range(len(self.headings))
            if not self.rows or any(row[column] is not None for row in self.rows)
        ]
        rows = [[row[column] for column in kept] for row in self.rows]
        return Table([self.headings[column] for column in kept], rows, self.best)

    def is_text(self, column: int) -> bool:
        cells = (row[column] for row in self.rows)
        return any(isinstance(c, str) and not isinstance(c, Figure) for c in cells)

    def csv(self) -> str:
        """Every column, with numbers at full precision."""
        text = io.StringIO()
        rows = (self.headings, *self.rows)
        csv.writer(text).writerows([_inert(cell) for cell in row] for row in rows)
        return text.getvalue()

    def latex(self) -> str:
        """A ``tabular`` for the booktabs package."""
        table = self.trimmed()
        columns = "".join("l" if table.is_text(n) else "r" for n in range(len(table.headings)))
        lines = [
            r"% Needs \usepackage{booktabs}",
            rf"\begin{{tabular}}{{{columns}}}",
            r"\toprule",
            _latex_row(table.headings, bold=False),
            r"\midrule",
            *(_latex_row(row, bold=n in table.best) for n, row in enumerate(table.rows)),
            r"\bottomrule",
            r"\end{tabular}",
        ]
        return "\n".join(lines) + "\n"


def shown(cell: Cell) -> str:
    return str(cell) if isinstance(cell, str | int) else figure(cell)


def percent(share: float | None) -> Figure | None:
    return None if share is None else Figure(f"{share:.0%}")


def _inert(cell: Cell) -> Cell:
    """A spreadsheet runs a text that starts like a formula, unless an apostrophe comes first."""
    return f"'{cell}" if isinstance(cell, str) and re.match(r"[\t\r\n]|\s*[=+\-@]", cell) else cell


def _latex_row(row: Sequence[Cell], bold: bool) -> str:
    cells = [_latex_cell(cell) for cell in row]
    if bold:
        cells = [rf"{{\boldmath{c}}}" if c.startswith("$") else rf"\textbf{{{c}}}" for c in cells]
    return " & ".join(cells) + r" \\"


def _latex_cell(cell: Cell) -> str:
    if cell is None:
        return "--"
    if isinstance(cell, str):
        return " ".join(cell.split()).translate(_LATEX)
    digits, _, power = shown(cell).partition("e")
    return rf"${digits} \times 10^{{{int(power)}}}$" if power else f"${digits}$"


def score_table(metrics: Mapping[str, Any]) -> Table:
    rows = score_rows(metrics, "innovation_rms" if "recording" in metrics else None)
    cells: list[list[Cell]] = [
        [
            *(row.quantity, row.unit, row.estimator),
            *(_at(row.scores, keys) for keys in SCORES.values()),
            "yardstick" if is_yardstick(metrics, row.estimator) else None,
        ]
        for row in rows
    ]
    rivals = len({row.estimator for row in rows if not is_yardstick(metrics, row.estimator)}) > 1
    best = {number for number, row in enumerate(rows) if row.best and rivals}
    return Table(["Quantity", "Unit", "Estimator", *SCORES, "Role"], cells, best)


def _at(scores: Any, keys: Sequence[str]) -> Cell:
    for key in keys:
        scores = (scores or {}).get(key)
    return scores


def write_tables(folder: Path, metrics: Mapping[str, Any]) -> None:
    """Write ``scores.csv`` and ``scores.tex``, and ``held_out.csv`` if sensors were held out."""
    table = score_table(metrics)
    write_csv(folder / "scores.csv", table)
    (folder / "scores.tex").write_text(table.latex(), encoding="utf-8")
    if "held_out" in metrics:
        rows = [[row[key] for key in COLUMNS] for row in metrics["held_out"]["channels"]]
        write_csv(folder / "held_out.csv", Table(COLUMNS, rows))


def write_csv(path: Path, table: Table) -> None:
    # Without the byte order mark, Excel misreads the ° of °C.
    path.write_text(table.csv(), encoding="utf-8-sig", newline="")
