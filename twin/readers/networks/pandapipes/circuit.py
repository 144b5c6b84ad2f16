"""A pandapipes heat network, parted into its supply side, its return side and what crosses over.

pandapipes has one graph. Without its pumps, consumers, heat exchangers and flow controllers, that
falls into the two sides, and into the short stretches between such elements in series.
"""

from collections import defaultdict
from typing import NamedTuple

from scipy.cluster.hierarchy import DisjointSet

from twin.errors import InputError, Problems
from twin.readers.networks.pandapipes.graph import Branch, joined, note_service
from twin.readers.networks.pandapipes.tables import PUMPS, PipesFile, Row

USERS = ("heat_consumer", "heat_exchanger")


class Crossing(NamedTuple):
    """Elements in series from one side to the other: a source or a consumer."""

    rows: list[Row]
    supply: Row  # the junction on that side
    back: Row | None  # and on the return side

    def of(self, *tables: str) -> list[Row]:
        return [row for row in self.rows if row.table in tables]


class Circuit(NamedTuple):
    junctions: list[Row]  # of the supply side
    supply: list[Branch]
    back: list[Branch]
    sources: list[Crossing]
    consumers: list[Crossing]


def circuit_of(file: PipesFile) -> Circuit:
    junctions, branches = joined(file, [*USERS, "flow_control", "press_control", "pump"])
    branches = [b for b in branches if b.row.table != "valve" or b.row.is_on("opened")]
    branches += [
        Branch(row, row.other("return_junction"), row.other("flow_junction"))
        for row in file.rows(*PUMPS)
    ]
    parts = _Parts(junctions, branches)
    feeds = _feeds(file, parts)
    supply = parts.of(feeds[0][1])
    for row, junction in feeds:
        if parts.of(junction) is not supply:
            raise row.error(
                f"does not feed the same supply pipes as {feeds[0][0].table} {feeds[0][0].index}; "
                "save each circuit in a file of its own"
            )
    crossings = [parts.followed(branch, at) for branch, at in parts.ends[supply]]
    consumers = [each for each in crossings if not each.of(*PUMPS)]
    back = _return_side(crossings, parts, supply)
    for row in file.rows("sink"):
        if parts.of(at := row.other("junction")) is supply and not file.rows(*PUMPS):
            consumers.append(Crossing([row], at, None))
        elif parts.of(at) in (supply, *back) or parts.ends[parts.of(at)]:
            raise row.error(
                "water may leave only the supply side, and only if an ext_grid feeds that; use a "
                "heat_consumer between supply and return"
            )
        else:
            file.notes.add(f"{row.place} is cut off from every source, and left out", "no supply")
    if not consumers:
        raise InputError(f"{file.name}: no source reaches a consumer; add a heat_consumer")
    sources = [each for each in crossings if each.of(*PUMPS)]
    sources = sources or [Crossing([row], junction, None) for row, junction in feeds]

    crossed = {row for each in crossings for row in each.rows}
    used = {parts.of(at) for row, *ends in branches if row in crossed for at in ends} | {supply}
    for row, *ends in parts.cuts:
        if row not in crossed and any(parts.of(at) in back for at in ends):
            raise row.error("does not lead from the supply side to the return side; remove it")
        if row not in crossed:
            file.notes.add(f"{row.place} is cut off from every source, and left out", "no supply")
    note_service(file, junctions, {at for at in junctions if parts.of(at) in used})
    for row, start, _ in parts.lines:
        if row.table == "pipe" and parts.of(start) in used - back - {supply}:
            file.notes.add(f"{row.place} lies within a consumer, and is left out", "within")
    return Circuit(
        [at for at in junctions if parts.of(at) is supply],
        [line for line in parts.lines if parts.of(line.start) is supply],
        [line for line in parts.lines if parts.of(line.start) in back],
        sources,
        consumers,
    )


class _Parts:
    """What pipes and open valves join. Each part goes by one of its junctions."""

    def __init__(self, junctions: list[Row], branches: list[Branch]) -> None:
        self.cuts = [branch for branch in branches if _crosses(branch.row)]
        self.lines = [branch for branch in branches if not _crosses(branch.row)]
        self._sets = DisjointSet(junctions)
        for line in self.lines:
            self._sets.merge(line.start, line.end)
        self._piped = {self.of(line.start) for line in self.lines if line.row.table == "pipe"}
        self.ends: dict[Row, list[tuple[Branch, Row]]] = defaultdict(list)
        for cut in self.cuts:
            for at in cut.start, cut.end:
                self.ends[self.of(at)].append((cut, at))
        self.fed: set[Row] = set()  # the parts with an ext_grid

    def of(self, junction: Row) -> Row:
        part: Row = self._sets[junction]
        return part

    def followed(self, branch: Branch, at: Row) -> Crossing:
        """From one end of an element, through it and through all that are in series with it."""
        rows, first = [], at
        while branch.row not in rows:
            rows.append(branch.row)
            at = branch.end if at is branch.start else branch.start
            if not self._is_between(part := self.of(at)):
                break
            branch, at = next((end for end in self.ends[part] if end[0] != branch), (branch, at))
        return Crossing(rows, first, at)

    def _is_between(self, part: Row) -> bool:
        has_pump = any(branch.row.table in PUMPS for branch, _ in self.ends[part])
        is_side = part in self._piped and (has_pump or part in self.fed)
        return len(self.ends[part]) == 2 and not is_side


def _crosses(row: Row) -> bool:
    is_fixed = row.table == "flow_control" and row.is_on("control_active")
    return is_fixed or row.table in (*USERS, *PUMPS)


def _feeds(file: PipesFile, parts: _Parts) -> list[tuple[Row, Row]]:
    """The elements that feed the supply side, each with its junction there."""
    grids = [(row, row.other("junction")) for row in file.rows("ext_grid")]
    parts.fed = {parts.of(junction) for _, junction in grids}
    pumps = [cut for cut in parts.cuts if cut.row.table in PUMPS]
    feeds = [(cut.row, parts.followed(cut, cut.start).back or cut.end) for cut in pumps]
    if not feeds and grids:  # an open circuit, whose water enters where the pressure is highest
        top = parts.of(max(grids, key=lambda grid: grid[0].number("p_bar", 0.0))[1])
        feeds = [(row, at) for row, at in grids if parts.of(at) is top and "t_k" in row.cells]
    if not feeds:
        raise InputError(f"{file.name}: nothing in service heats the water; add a circulation pump")
    for row, _ in (grid for grid in grids if grid not in feeds):
        file.notes.add(f"{row.place} is taken to hold only a pressure, and is not used", "grid")
    return feeds


def _return_side(crossings: list[Crossing], parts: _Parts, supply: Row) -> set[Row]:
    problems = Problems()
    pumped = {parts.of(each.back) for each in crossings if each.back and each.of(*PUMPS)}
    back = pumped or parts.fed - {supply}
    for rows, _, junction in crossings:
        if junction and parts.of(junction) is supply:
            raise rows[0].error(
                "pipes or open valves alone join its two ends, so their flow would follow from "
                "pressures; shut them, or put a flow_control or a heat_consumer between"
            )
        if junction and parts.of(junction) not in back:
            problems.add(
                f"{rows[-1].place}: leads to junction {junction.index}, from which no pipes lead "
                "back to a source; each consumer must lie between the supply and the return side"
            )
    problems.raise_any()
    return back
