"""From a pandapower network to a Grid, by way of the matrices that ``runpp`` itself solves."""

import copy
import json
import warnings
from collections import Counter
from collections.abc import Iterator
from itertools import product
from typing import Any

import numpy as np
import pandas as pd
from scipy import sparse

from twin.errors import InputError, Problems
from twin.networks.power.grid import Grid, Units
from twin.networks.power.limits import check_buses

# Stored options that only steer pandapower's search, or that would hide its matrices from us.
SOLVER_OPTIONS = {"algorithm", "recycle", "only_v_results", "check_connectivity"}
TOLERANCES = (1e-9, 1e-6)  # rounding keeps a grid with tiny impedances from the first


def runpp(net: Any, init: str = "auto") -> None:
    import pandapower

    if init != "auto":  # pandapower refuses it beside a stored first guess
        options = net.user_pf_options.items()
        net["user_pf_options"] = {key: each for key, each in options if not key.startswith("init")}
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        pandapower.runpp(
            net,
            init=init,
            numba=False,
            lightsim2grid=False,
            tolerance_mva=net.get("tolerance", TOLERANCES[0]),
            max_iteration=30,
        )


def grid_from_pandapower(net: Any, name: str) -> Grid:
    from pandapower.pypower import idx_brch, idx_bus, idx_gen

    try:
        _check(net)
        net = _solved(net)
    except InputError as error:
        raise error.at(name) from None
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

    running = net.gen[~net.gen.slack & net.gen.in_service & net.gen.bus.isin(live)]
    by_bus = (running.p_mw * running.scaling / base).groupby(running.bus).sum()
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
            tuple(map(str, by_bus.index)),
            lookup[by_bus.index.to_numpy(int)].astype(np.intp),
            by_bus.to_numpy(complex),
        ),
        net=net,
    )


def _check(net: Any) -> None:
    """Faults that pandapower would report obscurely, or not at all."""
    for kind in "bus", "line", "trafo", "load", "gen", "ext_grid", "switch":
        if not isinstance(net.get(kind), pd.DataFrame):
            raise InputError(f"{kind} is not a table; save the network with pandapower.to_json")
    check_buses(pd.to_numeric(net.bus.index, errors="coerce").to_numpy(float))
    problems = Problems()
    for kind in "line", "trafo", "trafo3w", "impedance", "load", "sgen", "gen", "ext_grid", "shunt":
        table = net[kind]
        for column in table.filter(regex=r"^(from_|to_|[hml]v_)?bus$"):
            for index, bus in table[column][~table[column].isin(net.bus.index)].head().items():
                problems.add(f"{kind} {index}: its {column} {bus} is not in the bus table")
        for column in table.filter(regex=r"^(p_mw|q_mvar|vm_pu|length_km|[rx]_ohm_per_km)$"):
            for index in table.index[table[column].isna() & table.in_service][:5]:
                problems.add(f"{kind} {index}: {column} is empty; enter a number")
    options = net.get("user_pf_options") or {}
    if options.get("tdpf") or not options.get("ac", True):
        problems.add("user_pf_options: DC and temperature-dependent flows are not simulated")
    problems.raise_any()


def _solved(net: Any) -> Any:
    """A solved copy. A poor guess can end at a collapsed voltage, so a reader may name one."""
    from pandapower import LoadflowNotConverged

    options = net.get("user_pf_options") or {}
    guesses = dict.fromkeys([net.get("first_guess", "auto"), "auto", "flat"])
    for tolerance, init in product(TOLERANCES, guesses):
        trial = copy.deepcopy(net)
        trial["tolerance"] = tolerance
        trial["user_pf_options"] = {k: v for k, v in options.items() if k not in SOLVER_OPTIONS}
        try:
            runpp(trial, init)
            return trial
        except LoadflowNotConverged:
            continue
        except Exception as error:  # pandapower raises many kinds for a network it cannot solve
            if init == "auto" and not isinstance(error, FloatingPointError):
                raise InputError(f"pandapower finds no power flow for it: {error}") from error
    raise InputError(
        "pandapower's power flow does not converge at the nominal loads; lower them, check their "
        "units, or look for the cause with pandapower.diagnostic"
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
