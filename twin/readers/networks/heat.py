"""A heat network from a table of nodes and a table of pipes. docs/heat.md lists the columns."""

import difflib
from pathlib import Path

import numpy as np
from scipy.sparse import coo_array
from scipy.sparse.csgraph import connected_components

from twin.arrays import Bools, Floats, Ints
from twin.errors import Problems, suggest
from twin.networks.heat.network import (
    MW_PER_KG_S_K,
    STEEL_J_PER_M3_K,
    HeatNetwork,
    wall_capacity,
    water_density,
)
from twin.readers.networks import plausible
from twin.readers.networks.plausible import Notes, Range
from twin.readers.networks.table_pair import DETECTED, TableOptions, note_unread, read_tables
from twin.readers.tables.table import Table

KINDS = ("junction", "consumer", "source", "slack")
NODE_COLUMNS = ("id", "kind", "supply_c")
NODE_OPTIONS = ("heat_mw", "flow_kg_s", "cutoff_kg_s", "outlet_c", "x", "y")
PIPE_COLUMNS = ("id", "from", "to", "length_m", "diameter_mm")
PIPE_OPTIONS = ("roughness_mm", "loss_w_per_m_k", "wall_mm", "wall_j_per_m3_k", "ambient_c")
HOTTEST_C = plausible.SUPPLY.possible[1]


def usual_wall_mm(diameter_mm: Floats) -> Floats:
    """It follows the steel service pipes of EN 253 to about 0.5 mm."""
    return 2.4 + 0.01 * np.abs(diameter_mm)


def read_heat_network(
    nodes: Path,
    pipes: Path,
    ground_c: float = 10.0,
    options: TableOptions = DETECTED,
    notes: Notes | None = None,
    *,
    return_line: bool = True,
) -> HeatNetwork:
    """The network in two tables, or an InputError with everything that is wrong in them."""
    problems, notes = Problems(), notes or Notes()
    with problems.at():
        notes.check("the ground temperature", ground_c, plausible.GROUND)
    tables: list[Table] = []
    is_read = False
    with problems.at():
        tables = read_tables([(nodes, NODE_COLUMNS), (pipes, PIPE_COLUMNS)], options, notes)
        by_heat = "flow_kg_s" not in tables[0]
        tables[0].require(["heat_mw"] * by_heat + ["outlet_c"] * (by_heat or return_line))
        is_read = True
    for table in tables:
        if not len(table):
            problems.add(f"{table.path.name}: has no rows below its header")
    if not is_read or not all(map(len, tables)):
        problems.raise_any()
    node_table, pipe_table = (_Columns(table, problems, notes) for table in tables)

    node_ids = node_table.ids()
    kinds = np.array([kind.lower() or "junction" for kind in node_table.table.text("kind")], str)
    for row in np.flatnonzero(~np.isin(kinds, KINDS)):
        node_table.complain(row, "kind", f'"{kinds[row]}" is unknown{suggest(kinds[row], KINDS)}')
    consumers, sources = kinds == "consumer", np.isin(kinds, ("source", "slack"))
    slack = _slack(node_table, kinds)
    flow_kg_s = _flows(node_table, kinds)
    by_flow = consumers & np.isfinite(flow_kg_s)
    cutoff_kg_s = node_table.size("cutoff_kg_s", 0.0)
    too_high = (cutoff_kg_s > 0) & ~(by_flow & (cutoff_kg_s < flow_kg_s))
    node_table.refuse(too_high, "cutoff_kg_s", "needs a consumer's flow_kg_s that is larger")
    needs_outlet = consumers & (return_line | ~by_flow)
    supply_c, outlet_c = _temperatures(node_table, sources, consumers, needs_outlet, ground_c)
    drop_k = np.fmax.reduce(supply_c[sources], initial=-np.inf) - outlet_c
    carried_mw = flow_kg_s * MW_PER_KG_S_K * np.where(drop_k > 0, drop_k, np.nan)
    heat_mw = _heat(node_table, kinds, slack, by_flow, carried_mw)
    x, y = node_table.numbers("x"), node_table.numbers("y")

    pipe_ids = pipe_table.ids()
    pipe_table.refuse_misspelt(PIPE_OPTIONS)
    start, end = _ends(pipe_table, node_table, node_ids, slack)
    length_m = pipe_table.size("length_m")
    diameter_mm = pipe_table.size("diameter_mm")
    roughness_mm = pipe_table.size("roughness_mm", 0.1)
    loss_w_per_m_k = pipe_table.size("loss_w_per_m_k", 0.3)
    wall_mm = pipe_table.size("wall_mm", usual_wall_mm(diameter_mm))
    wall_j_per_m3_k = pipe_table.size("wall_j_per_m3_k", STEEL_J_PER_M3_K)
    ambient_c = pipe_table.numbers("ambient_c")
    too_thin = (diameter_mm >= 0) & (diameter_mm < 3)
    pipe_table.refuse(too_thin, "diameter_mm", "is under 3; give the bore in millimetres")
    too_rough = (diameter_mm >= 3) & (roughness_mm > diameter_mm / 4)
    pipe_table.refuse(too_rough, "roughness_mm", "is over a quarter of the bore; give millimetres")
    node_table.check("heat_mw", np.where((kinds == "slack") | by_flow, 0, heat_mw), plausible.HEAT)
    node_table.check("flow_kg_s", flow_kg_s, plausible.WATER_FLOW)
    pipe_table.check("ambient_c", ambient_c, plausible.AMBIENT, signed=True)
    pipe_table.check("length_m", length_m, plausible.HEAT_LENGTH)
    pipe_table.check("diameter_mm", diameter_mm, plausible.HEAT_BORE)
    pipe_table.check("roughness_mm", roughness_mm * ~too_rough, plausible.ROUGHNESS)
    pipe_table.check("loss_w_per_m_k", loss_w_per_m_k, plausible.HEAT_LOSS)
    pipe_table.check("wall_mm", wall_mm, plausible.WALL)
    pipe_table.check("wall_j_per_m3_k", wall_j_per_m3_k, plausible.WALL_CAPACITY)
    problems.raise_any()
    node_table.check("supply_c", np.where(sources, supply_c, 0), plausible.SUPPLY)
    node_table.check("outlet_c", np.where(consumers, outlet_c, 0), plausible.OUTLET)
    note_unread(node_table.table, (*NODE_COLUMNS, *NODE_OPTIONS), notes)
    note_unread(pipe_table.table, (*PIPE_COLUMNS, *PIPE_OPTIONS), notes)

    assert slack is not None
    share = heat_mw / heat_mw[consumers].sum()
    share[slack] = 0.0
    share[slack] = 1 - share[sources].sum()
    drawn = bool(np.isfinite(x + y).all())
    return HeatNetwork(
        name=Path(nodes).stem.removesuffix("-nodes").removesuffix("_nodes"),
        nodes=node_ids,
        pipes=pipe_ids,
        from_node=start,
        to_node=end,
        length_m=length_m,
        diameter_m=diameter_mm / 1e3,
        roughness_m=roughness_mm / 1e3,
        loss_w_per_m_k=loss_w_per_m_k,
        wall_j_per_m_k=wall_capacity(diameter_mm / 1e3, wall_mm / 1e3, wall_j_per_m3_k),
        loads=tuple(node_ids[row] for row in np.flatnonzero(consumers)),
        load_mw=heat_mw[consumers],
        outlet_c=outlet_c[consumers],
        sources=tuple(node_ids[row] for row in np.flatnonzero(sources)),
        supply_c=supply_c[sources],
        share=share[sources],
        slack=int(sources[:slack].sum()),
        ground_c=float(ground_c),
        density_kg_m3=water_density(float(supply_c[slack] + outlet_c[consumers].mean()) / 2),
        x=x if drawn else None,
        y=y if drawn else None,
        by_flow=tuple(node_ids[row] for row in np.flatnonzero(by_flow)),
        cutoff_kg_s=cutoff_kg_s[consumers] if cutoff_kg_s.any() else None,
        return_line=return_line,
        ambient_c=ambient_c,
    )


class _Columns:
    """A table whose faults are noted and passed over. An unusable number reads as NaN."""

    def __init__(self, table: Table, problems: Problems, notes: Notes) -> None:
        self.table, self.problems, self.notes = table, problems, notes

    def check(self, column: str, values: Floats, expected: Range, *, signed: bool = False) -> None:
        """Unless ``signed``, zero switches a thing off, and less is refused elsewhere."""
        checked = np.isfinite(values) if signed else values > 0
        for row in np.flatnonzero(checked) if column in self.table else ():
            with self.problems.at():
                self.notes.check(self.table.where(int(row), column), values[row], expected)

    def complain(self, row: int | np.integer, column: str | None, problem: str) -> None:
        self.problems.add(f"{self.table.where(int(row), column)}: {problem}")

    def complain_of_all(self, problem: str) -> None:
        self.problems.add(f"{self.table.path.name}: {problem}")

    def refuse(self, rows: Bools, column: str, problem: str) -> None:
        for row in np.flatnonzero(rows):
            shown = self.table.text(column)[row] if column in self.table else "the default"
            self.complain(row, column, f"{shown} {problem}")

    def refuse_misspelt(self, options: tuple[str, ...]) -> None:
        """Other columns are welcome, but one that is nearly an option would leave its default."""
        used = {self.table.name(name) for name in (*PIPE_COLUMNS, *options) if name in self.table}
        absent = [option for option in options if option not in self.table]
        for column in self.table.columns:
            near = difflib.get_close_matches(column.lower(), absent, n=1, cutoff=0.75)
            near += [option for option in absent if option.startswith(f"{column.lower()}_")]
            if near and column not in used:
                self.complain_of_all(f'column "{column}" is unknown; did you mean "{near[0]}"?')

    def ids(self) -> tuple[str, ...]:
        ids, seen = self.table.text("id"), set()
        for row, name in enumerate(ids):
            if not name:
                self.complain(row, "id", "is empty; give each row an id")
            elif "/" in name:
                self.complain(row, "id", f'"{name}" has a "/", which channel names use; rename it')
            elif name in seen:
                self.complain(row, "id", f'"{name}" is repeated; give each row its own id')
            seen.add(name)
        return tuple(ids)

    def numbers(self, column: str, needed: Bools | bool = False) -> Floats:
        values = None
        with self.problems.at():
            values = self.table.numbers(column, np.nan)
        if values is None:
            return np.full(len(self.table), np.nan)
        for row in np.flatnonzero(np.isnan(values) & needed):
            self.complain(row, column, "has no value; enter a number")
        self.refuse(np.isinf(values), column, "is not finite; enter a number")
        return np.where(np.isinf(values), np.nan, values)

    def size(self, column: str, default: Floats | float | None = None) -> Floats:
        values = self.numbers(column, needed=default is None)
        self.refuse(values < 0, column, "is negative; enter zero or more")
        return values if default is None else np.where(np.isnan(values), default, values)


def _slack(nodes: _Columns, kinds: np.ndarray) -> int | None:
    """The slack's row. A lone source needs no marking."""
    marked, others = np.flatnonzero(kinds == "slack"), np.flatnonzero(kinds == "source")
    for row in marked[1:]:
        nodes.complain(row, "kind", 'is a second slack; make it a "source"')
    if marked.size or others.size == 1:
        return int(np.r_[marked, others][0])
    if others.size:
        nodes.complain_of_all('no source closes the balance; give one of them the kind "slack"')
    else:
        nodes.complain_of_all('there is no source; give one node the kind "slack"')
    return None


def _flows(nodes: _Columns, kinds: np.ndarray) -> Floats:
    flow_kg_s = nodes.size("flow_kg_s", np.nan)
    unused = np.isin(kinds, ("junction", "source")) & (flow_kg_s > 0)
    nodes.refuse(unused, "flow_kg_s", 'is not at a consumer; empty it, or set the kind "consumer"')
    return flow_kg_s


def _heat(
    nodes: _Columns, kinds: np.ndarray, slack: int | None, by_flow: Bools, carried_mw: Floats
) -> Floats:
    consumers, fixed = kinds == "consumer", kinds == "source"
    if slack is not None:
        fixed[slack] = False
    heat_mw = nodes.numbers("heat_mw", needed=consumers & ~by_flow | fixed & (slack is not None))
    nodes.refuse(by_flow & np.isfinite(heat_mw), "heat_mw", "stands beside a flow_kg_s; keep one")
    nodes.refuse(heat_mw < 0, "heat_mw", "is negative; consumers and sources both count positive")
    unused = (kinds == "junction") & (heat_mw > 0)
    nodes.refuse(unused, "heat_mw", 'is at a junction; set the kind to "consumer" or "source"')
    heat_mw = np.where(by_flow, carried_mw, heat_mw)
    demand_mw, fixed_mw = heat_mw[consumers].sum(), heat_mw[fixed].sum()
    if not np.isin(kinds, KINDS).all():
        return heat_mw  # the totals mean nothing until every kind is known
    if demand_mw == 0:
        column = "flow_kg_s" if by_flow.any() else "heat_mw"
        nodes.complain_of_all(f'there is no demand; give a "consumer" a {column} above zero')
    elif fixed_mw >= demand_mw > 0:
        nodes.complain_of_all(
            f"sources other than the slack give {fixed_mw:g} MW, and the demand is "
            f"{demand_mw:g} MW; lower their heat_mw to leave the slack a share"
        )
    return heat_mw


def _temperatures(
    nodes: _Columns, sources: Bools, consumers: Bools, needs_outlet: Bools, ground_c: float
) -> tuple[Floats, Floats]:
    supply_c, outlet_c = nodes.numbers("supply_c", sources), nodes.numbers("outlet_c", needs_outlet)
    unsound = sources & ((supply_c <= ground_c) | (supply_c > HOTTEST_C))
    nodes.refuse(
        unsound, "supply_c", f"is not between the ground's {ground_c:g} and {HOTTEST_C:g} °C"
    )
    nodes.refuse(consumers & (outlet_c <= 0), "outlet_c", "would freeze; enter more than 0 °C")
    coolest_c = np.fmin.reduce(supply_c[sources & ~unsound], initial=np.inf)
    nodes.refuse(
        consumers & (outlet_c >= coolest_c),
        "outlet_c",
        f"is not below the supply temperature of {coolest_c:g} °C; lower it",
    )
    # No channel then depends on an outlet's temperature, which only gives a size to the drop.
    midway_c = (coolest_c + max(ground_c, 0.0)) / 2
    return supply_c, np.where(np.isnan(outlet_c) & ~needs_outlet, midway_c, outlet_c)


def _ends(
    pipes: _Columns, nodes: _Columns, node_ids: tuple[str, ...], slack: int | None
) -> tuple[Ints, Ints]:
    number = {node: row for row, node in enumerate(node_ids)}
    ends = np.full((2, len(pipes.table)), -1, dtype=np.intp)
    for side, column in enumerate(("from", "to")):
        for row, node in enumerate(pipes.table.text(column)):
            ends[side, row] = number.get(node, -1)
            if node not in number:
                problem = f'node "{node}" is not in {nodes.table.path.name}{suggest(node, number)}'
                pipes.complain(row, column, problem)
    start, end = ends
    pipes.refuse((start == end) & (start >= 0), "to", "is also the pipe's start; join two nodes")

    # A wrong id also cuts the network, and has been reported already.
    if slack is not None and (ends >= 0).all() and len(number.keys() - {""}) == len(node_ids):
        graph = coo_array((np.ones(len(start)), (start, end)), shape=(len(number),) * 2)
        _, part = connected_components(graph, directed=False)
        for apart in np.setdiff1d(part, part[slack]):
            rows = np.flatnonzero(part == apart)
            others = f" and {len(rows) - 1} more joined to it" if len(rows) > 1 else ""
            problem = f'no pipes lead from the slack to node "{node_ids[rows[0]]}"{others}'
            nodes.complain(rows[0], None, f"{problem}; add a pipe or remove the node")
    return start, end
