"""The tables of a pandapipes file, under the column names of its newest version."""

import json
import math
import warnings
from collections import Counter
from collections.abc import Collection, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import pandas as pd

from twin.errors import InputError
from twin.readers.files import read_text
from twin.readers.networks.pandapipes.fluid import Fluid
from twin.readers.networks.plausible import Notes, Range
from twin.readers.networks.tagged_json import decoded, inside, kind_of

PUMPS = ("circ_pump_pressure", "circ_pump_mass")
COMPONENTS = (
    *("junction", "pipe", "valve", "ext_grid", "sink", "source", "mass_storage", "compressor"),
    *("pump", "press_control", "flow_control", "heat_consumer", "heat_exchanger", *PUMPS),
)
_RESULTS = ("junction", "pipe", "heat_exchanger", "circ_pump_pressure", "ext_grid")
_OLD_PUMP_COLUMNS = {
    "from_junction": "flow_junction",
    "to_junction": "return_junction",
    "t_k": "t_flow_k",
    "mdot_kg_per_s": "mdot_flow_kg_per_s",
}
_OLD_COLUMNS = {
    "pipe": {"alpha_w_per_m2k": "u_w_per_m2k"},
    "valve": {"from_junction": "junction", "to_junction": "element"},
    **dict.fromkeys(PUMPS, _OLD_PUMP_COLUMNS),
}
_MEND = "save it again with pandapipes.to_json"


@dataclass(eq=False)
class Row:
    """One element. Its ``cells`` leave out the empty ones."""

    file: "PipesFile"
    table: str
    index: Any
    cells: dict[str, Any]
    id: str = ""

    @property
    def place(self) -> str:
        name = f' ("{self.name[:60]}")' if self.name else ""
        return f"{self.file.name}: {self.table} {self.index}{name}"

    @property
    def name(self) -> str:
        name = self.cells.get("name", "")
        whole = isinstance(name, float) and name.is_integer()
        return " ".join(str(int(name) if whole else name).split())

    def error(self, problem: str) -> InputError:
        return InputError(f"{self.place}: {problem}")

    def number(self, column: str, default: float | None = None) -> float:
        value = self.cells.get(column, default)
        if value is None:
            raise self.error(f"{column} is missing; enter a number")
        if isinstance(value, bool) or not isinstance(value, int | float) or abs(value) > 1e300:
            raise self.error(f'{column} is "{str(value)[:40]}"; enter a finite number')
        return float(value)

    def size(self, column: str, expected: Range, unit: float = 1.0, default: Any = None) -> float:
        """Times ``unit``, which gives the range's unit. Zero switches a thing off, if it can be."""
        value = self.number(column, default) * unit
        if value or expected.possible[0] > 0:
            self.file.notes.check(f"{self.place}: {column}", value, expected)
        return value

    def is_on(self, column: str = "in_service") -> bool:
        value = self.cells.get(column, True)
        if value not in (True, False):
            raise self.error(f'{column} is "{str(value)[:40]}"; enter true or false')
        return bool(value)

    def other(self, column: str, table: str = "junction") -> "Row":
        """The element that a cell points to."""
        self.number(column)
        if (found := self.file.tables[table].get(self.cells[column])) is None:
            raise self.error(f"{column} is {self.cells[column]}, but there is no such {table}")
        return found

    def result(self, column: str) -> float | None:
        """What pandapipes found when the network was last solved."""
        row = self.file.tables.get(f"res_{self.table}", {}).get(self.index)
        value = row.cells.get(column) if row else None
        return float(value) if isinstance(value, int | float) and abs(value) < 1e300 else None


class PipesFile:
    def __init__(self, path: Path, notes: Notes) -> None:
        self.name, self.notes = path.name, notes
        entries = _entries(path)
        self.fluid = Fluid(self.name, entries.get("fluid"))
        options = entries.get("user_pf_options")
        self.options: dict[str, Any] = options if isinstance(options, dict) else {}
        wanted = (*COMPONENTS, "junction_geodata", *(f"res_{name}" for name in _RESULTS))
        self.tables = {name: self._rows(name, entries.get(name)) for name in wanted}
        self._check_others(entries)
        self._name(list(self.tables["junction"].values()))
        self._name([row for name in COMPONENTS[1:] for row in self.tables[name].values()])

    def rows(self, *tables: str) -> list[Row]:
        """Those in service."""
        return [row for name in tables for row in self.tables[name].values() if row.is_on()]

    def refuse(self, tables: Collection[str], why: str) -> None:
        if rows := self.rows(*tables):
            raise InputError(*(f"{row.place}: {why}" for row in rows))

    def position(self, junction: Row) -> tuple[float, float] | None:
        places = self.tables["junction_geodata"]
        try:
            if places:
                x, y = (places[junction.index].cells[axis] for axis in "xy")
            else:
                point = junction.cells["geo"]
                x, y = (json.loads(point) if isinstance(point, str) else point)["coordinates"][:2]
            return (float(x), float(y)) if math.isfinite(float(x) + float(y)) else None
        except (ValueError, TypeError, LookupError, OverflowError):
            return None

    def _rows(self, table: str, tagged: Any) -> dict[Any, Row]:
        if tagged is None:
            return {}
        try:
            with warnings.catch_warnings():
                warnings.simplefilter("ignore")
                frame = decoded(tagged, set())
            if not isinstance(frame, pd.DataFrame):
                raise TypeError("it is not a table")
            if not frame.index.is_unique:
                raise ValueError("two rows have the same index")
            old = _OLD_COLUMNS.get(table, {})
            frame = frame.rename(columns={a: b for a, b in old.items() if b not in frame})
            if "inner_diameter_mm" not in frame and "diameter_m" in frame:
                frame["inner_diameter_mm"] = 1e3 * pd.to_numeric(frame["diameter_m"])
            rows = frame.astype(object).where(frame.notna(), None).to_dict("index")
        except Exception as error:  # a value of any type can stand anywhere
            cause = str(error)[:200]
            raise InputError(f"{self.name}: {table}: cannot read it ({cause}); {_MEND}") from None
        return {
            index: Row(self, table, index, {k: v for k, v in cells.items() if v is not None})
            for index, cells in rows.items()
        }

    def _check_others(self, entries: dict[str, Any]) -> None:
        """A table that points to junctions is a component, and would change the flows."""
        for name, tagged in entries.items():
            is_table = isinstance(tagged, dict) and tagged.get("_class") == "DataFrame"
            if not is_table or name in self.tables or name.startswith(("res_", "_")):
                continue
            rows = [] if name.endswith("_geodata") else self._rows(name, tagged).values()
            if not (active := [row for row in rows if row.is_on()]):
                continue
            if name == "controller":
                self.notes.add(f"{self.name}: controllers are not run, as in a plain pipeflow")
            elif any(str(column).endswith("junction") for column in active[0].cells):
                raise active[0].error(
                    "is a component that twin does not know; remove or replace it"
                )
            else:
                self.notes.add(f"{self.name}: the table {name[:60]} is not used")

    def _name(self, rows: Sequence[Row]) -> None:
        """An id is the element's name, with its index where the name alone would not tell."""

        def shared(row: Row) -> tuple[str, bool]:  # sinks and the like do not name channels
            return row.id, "junction" in row.cells and row.table != "valve"

        for row in rows:
            kind = "" if row.table in ("junction", "pipe") else f"{row.table}-"
            row.id = row.name.replace("/", "_") or f"{kind}{row.index}"
            if "/" in row.name:
                self.notes.add(f'{row.place} is called {row.id}, as channels use the "/"', "/")
        for suffix in ("{0.index}", "{0.table}", "{0.table}-{0.index}"):
            count = Counter(map(shared, rows))
            for row in [row for row in rows if count[shared(row)] > 1]:
                row.id += "-" + suffix.format(row)
                if row.table in ("junction", "pipe", "valve"):
                    note = f"{row.place} shares its name, and is called {row.id}"
                    self.notes.add(note, ("shared name", row.table))


def _entries(path: Path) -> dict[str, Any]:
    try:
        document = json.loads(read_text(path))
        kind = kind_of(document).rpartition(":")[2] if isinstance(document, dict) else ""
        entries = inside(document) if kind == "pandapipesNet" else None
    except (ValueError, LookupError, RecursionError) as error:
        raise InputError(f"{path.name}: is not valid JSON: {error}; {_MEND}") from None
    if not isinstance(entries, dict):
        problem = {
            "pandapowerNet": "is a grid of pandapower; name it under [power]",
            "MultiNet": "holds several networks; save each of its nets with pandapipes.to_json",
        }.get(kind, "is JSON, but not a network of pandapipes; save it with pandapipes.to_json")
        raise InputError(f"{path.name}: {problem}")
    return entries
