"""From a pandapower network to a Grid, by way of the matrices that ``runpp`` itself solves."""

import copy
import json
import warnings
from collections import Counter
from collections.abc import Iterator
from typing import Any

import numpy as np
from scipy import sparse

from twin.errors import InputError
from twin.networks.power.grid import Grid, Units


def runpp(net: Any, init: str = "auto") -> None:
    import pandapower

    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        pandapower.runpp(
            net, init=init, numba=False, lightsim2grid=False, tolerance_mva=1e-9, max_iteration=30
        )


def grid_from_pandapower(net: Any, name: str) -> Grid:
    from pandapower.pypower import idx_brch, idx_bus, idx_gen

    net = copy.deepcopy(net)
    try:
        runpp(net)
    except Exception as error:  # pandapower raises many kinds for a network it cannot solve
        raise InputError(f"{name}: pandapower finds no power flow for it: {error}") from error
    solved = net._ppc["internal"]
    if "V" not in solved:
        raise InputError(f"{name}: has no bus but the slack to solve for")
    bus, base, nodes = solved["bus"], float(solved["baseMVA"]), len(solved["V"])
    lookup = net._pd2ppc_lookups["bus"]
    live = net.bus.index[net.res_bus.vm_pu.reindex(net.bus.index).notna()]
    node_of = {str(index): int(lookup[index]) for index in live}

    def units(table: Any) -> Units:
        table = table[table.in_service & table.bus.isin(live)]
        power = (table.p_mw + 1j * table.get("q_mvar", 0.0)) * table.scaling / base
        node = lookup[table.bus.to_numpy(int)].astype(np.intp)
        return Units(tuple(map(str, table.index)), node, power.to_numpy(complex))

    held = net.gen[~net.gen.slack].groupby("bus").groups
    by_bus = {str(at): units(net.gen.loc[rows]) for at, rows in held.items()}
    by_bus = {at: group for at, group in by_bus.items() if group.ids}
    machines = solved["gen"].real
    generation = np.bincount(
        machines[:, idx_gen.GEN_BUS].astype(int), machines[:, idx_gen.PG] / base, nodes
    ).astype(float)
    generation[solved["ref"]] = 0.0
    ends = solved["branch"][:, [idx_brch.F_BUS, idx_brch.T_BUS]].real
    return Grid(
        name=name,
        base_mva=base,
        node_of=node_of,
        dead_buses=tuple(map(str, net.bus.index.difference(live))),
        end_of=_end_names(net, node_of, ends.T.ravel().astype(int).tolist()),
        end_node=ends.T.ravel().astype(np.intp),
        end_admittance=sparse.csr_array(sparse.vstack([solved["Yf"], solved["Yt"]])),
        shunt=(bus[:, idx_bus.GS] + 1j * bus[:, idx_bus.BS]) / base,
        slack=solved["ref"].astype(np.intp),
        regulated=solved["pv"].astype(np.intp),
        voltage=solved["V"].copy(),
        demand=(bus[:, idx_bus.PD] + 1j * bus[:, idx_bus.QD]) / base,
        by_current=bus[:, idx_bus.CID_P] + 1j * bus[:, idx_bus.CID_Q],
        by_impedance=bus[:, idx_bus.CZD_P] + 1j * bus[:, idx_bus.CZD_Q],
        generation=generation,
        loads=units(net.load),
        static_generators=units(net.sgen),
        generators=Units(
            tuple(by_bus),
            np.array([node_of[at] for at in by_bus], dtype=np.intp),
            np.array([group.power.sum() for group in by_bus.values()], dtype=complex),
        ),
        net=net,
    )


def _end_names(net: Any, node_of: dict[str, int], end_node: list[int]) -> dict[str, int]:
    in_service = net._ppc["internal"]["branch_is"]
    number = np.cumsum(in_service) - 1
    branches = len(end_node) // 2
    names: dict[str, int] = {}
    seen: Counter[frozenset[str]] = Counter()
    for row, first, second in _branch_buses(net):
        pair = frozenset((first, second))
        seen[pair] += 1
        suffix = f"_{seen[pair]}" if seen[pair] > 1 else ""  # parallel branches
        if not in_service[row]:
            continue
        for near, far, end in (first, second, number[row]), (second, first, number[row] + branches):
            if node_of.get(near) == end_node[end]:  # not so behind an open switch
                names[f"{near}-{far}{suffix}"] = int(end)
    return names


def _branch_buses(net: Any) -> Iterator[tuple[int, str, str]]:
    """Each branch's row in pandapower's branch matrix, and the ids at its two ends."""
    for kind, (start, _) in net._pd2ppc_lookups["branch"].items():
        table = net[kind]
        if kind in ("line", "impedance"):
            pairs = list(zip(table.from_bus, table.to_bus, strict=True))
        elif kind == "trafo":
            pairs = list(zip(table.hv_bus, table.lv_bus, strict=True))
        elif kind == "trafo3w":
            stars = [f"star{index}" for index in table.index]
            pairs = list(
                zip(
                    [*table.hv_bus, *stars, *stars],
                    [*stars, *table.mv_bus, *table.lv_bus],
                    strict=True,
                )
            )
        elif kind == "switch":
            table = table[net._impedance_bb_switches]
            pairs = list(zip(table.bus, table.element, strict=True))
        else:
            continue
        for offset, (first, second) in enumerate(pairs):
            yield start + offset, str(first), str(second)


def grid_drawing(grid: Grid) -> dict[str, Any]:
    nodes: dict[str, Any] = {}
    for bus in grid.node_of:
        try:
            x, y = map(float, json.loads(grid.net.bus.geo[int(bus)])["coordinates"][:2])
            nodes[bus] = (x, y) if np.isfinite(x + y) else None
        except (AttributeError, KeyError, TypeError, ValueError):
            nodes[bus] = None
    pairs = dict.fromkeys(tuple(sorted(end.partition("_")[0].split("-"))) for end in grid.end_of)
    nodes |= {star: None for pair in pairs for star in pair if star not in nodes}
    return {"nodes": nodes, "edges": [[*pair, "branch"] for pair in pairs]}
