"""Which junctions the elements of a pandapipes file join, and which of them a source reaches."""

from collections import defaultdict
from collections.abc import Iterable, Sequence
from typing import NamedTuple

from twin.errors import Problems
from twin.readers.networks.pandapipes.tables import PipesFile, Row


class Branch(NamedTuple):
    row: Row
    start: Row
    end: Row


def joined(file: PipesFile, tables: Sequence[str]) -> tuple[list[Row], list[Branch]]:
    """The junctions, and the pipes, valves and elements of ``tables`` that are in service.

    A valve at the end of a pipe gets a junction of its own, between the two.
    """
    problems, branches = Problems(), []
    behind: dict[tuple[Row, Row], Row] = {}  # by pipe and junction
    for valve in file.tables["valve"].values():  # only "opened" counts, as in pandapipes
        with problems.at():
            start, kind = valve.other("junction"), valve.cells.get("et", "ju")
            if kind == "ju":
                branches.append(Branch(valve, start, valve.other("element")))
            elif kind != "pi":
                raise valve.error(f'et is "{str(kind)[:40]}"; enter "ju" or "pi"')
            elif (pipe := valve.other("element", "pipe")).is_on():
                if start not in (pipe.other("from_junction"), pipe.other("to_junction")):
                    raise valve.error(f"pipe {pipe.index} does not end at junction {start.index}")
                end = Row(file, "pipe end", start.index, start.cells, f"{start.id}-{pipe.id}")
                branches.append(Branch(valve, start, behind.setdefault((pipe, start), end)))
    for row in file.rows("pipe", *tables):
        with problems.at():
            ends = (row.other("from_junction"), row.other("to_junction"))
            branches.append(Branch(row, *(behind.get((row, end), end) for end in ends)))
    problems.raise_any()
    for branch in branches:
        if branch.start is branch.end:
            file.notes.add(f"{branch.row.place} ends where it starts, and is left out", "ring")
    junctions = [*file.tables["junction"].values(), *behind.values()]
    return junctions, [branch for branch in branches if branch.start is not branch.end]


def reached(starts: Iterable[Row], branches: Iterable[Branch]) -> set[Row]:
    """The junctions to which these branches lead. A pressure regulator leads only forwards."""
    onward = defaultdict(list)
    for row, start, end in branches:
        onward[start].append(end)
        if row.table != "press_control":
            onward[end].append(start)
    found = set(starts)
    front = list(found)
    while front:
        new = set(onward[front.pop()]) - found
        found |= new
        front += new
    return found


def note_service(file: PipesFile, junctions: Iterable[Row], supplied: set[Row]) -> None:
    for row in (row for row in junctions if row.table == "junction"):
        if row in supplied and not row.is_on():
            note = f"{row.place} is out of service, but is kept, as elements in service lead to it"
            file.notes.add(note, "back in service")
        elif row not in supplied and row.is_on():
            file.notes.add(f"{row.place} is cut off from every source, and left out", "cut off")
