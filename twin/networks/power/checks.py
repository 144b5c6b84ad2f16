"""What is impossible in a pandapower network's tables, and what is only unlikely."""

from collections.abc import Iterator
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from twin.errors import InputError, Problems
from twin.networks.power.limits import check_buses

ELEMENTS = (
    *("bus", "line", "trafo", "trafo3w", "impedance", "switch", "tcsc", "dcline", "ext_grid"),
    *("gen", "sgen", "asymmetric_sgen", "load", "asymmetric_load", "motor", "storage", "shunt"),
    *("ward", "xward", "svc", "ssc", "vsc", "vsc_stacked", "vsc_bipolar"),
    *("bus_dc", "line_dc", "load_dc", "source_dc"),
)
NEEDED = (  # the columns without which a running element has no power flow
    r"^([pq][sz]?(_[abc])?_m(w|var)|vm_(from_|to_)?pu|va_degree|scaling|length_km|parallel"
    r"|[rx]_ohm(_per_km)?|c_nf_per_km|vkr?(_[hml]v)?_percent|vn_[hml]v_kv|[rx](ft|tf)_pu"
    r"|pn_mech_mw|cos_phi|efficiency_percent|loading_percent)$"
)
SHOWN = 5  # rows, for each kind of problem


class Range(NamedTuple):
    kinds: str
    columns: str  # a pattern
    low: float
    high: float
    unit: str


TINY = 1e-12  # as the low end of a range that excludes zero
SETPOINTS = ("ext_grid gen xward dcline svc ssc", r"(set_)?vm_(from_|to_)?pu")
PER_UNIT = "per unit of the bus's rated voltage"
POSSIBLE = (
    Range("bus trafo trafo3w", r"vn_([hml]v_)?kv", TINY, np.inf, "kV, above 0"),
    Range(*SETPOINTS, TINY, 2.0, PER_UNIT),
    Range("line", "length_km", TINY, np.inf, "km, above 0"),
    Range("line trafo", "parallel", TINY, np.inf, "whole circuits"),
    Range("trafo trafo3w impedance", r"sn_([hml]v_)?mva", TINY, np.inf, "MVA, above 0"),
    Range("motor", "cos_phi", TINY, 1.0, "a fraction of 1"),
    Range("motor", "efficiency_percent", TINY, 100.0, "percent"),
)
# Wide enough for any real equipment, yet a factor of 100 or 1000 most often leaves them.
PLAUSIBLE = (
    Range("bus", "vn_kv", 0.1, 1200.0, "kV"),
    Range(*SETPOINTS, 0.8, 1.2, PER_UNIT),
    Range("line", "r_ohm_per_km", 1e-3, 50.0, "Ω/km"),
    Range("line", "x_ohm_per_km", 1e-2, 5.0, "Ω/km"),
    Range("line", "c_nf_per_km", 1.0, 5000.0, "nF/km"),
    Range("trafo trafo3w", r"vk(_[hml]v)?_percent", 0.25, np.inf, "percent"),
    Range("trafo trafo3w", r"sn_([hml]v_)?mva", 1e-3, 1e4, "MVA"),
    Range("motor", "efficiency_percent", 10.0, 100.0, "percent"),
    Range("load sgen gen motor storage asymmetric_load", "scaling", 0.0, 20.0, "a fraction of 1"),
)
KM_PER_KV = 10.0  # lines are rarely longer than 1 km for each kV
LONGEST_KM = 2000.0
MOST_KA = 20.0  # of one load or static generator; the largest switchgear carries less
UNRATED_MVA = 9900.0  # what converted cases give a branch without a rating
RATIO_SLIP = 1.3  # between a winding's rated voltage and its bus's


def check_tables(net: Any) -> None:
    """Faults that pandapower would report obscurely, or not at all."""
    for kind in ELEMENTS:
        if not isinstance(net.get(kind), pd.DataFrame):
            raise InputError(f"{kind} is not a table; save the network with pandapower.to_json")
    check_buses(pd.to_numeric(net.bus.index, errors="coerce").to_numpy(float))
    problems = Problems()
    for key in "sn_mva", "f_hz":
        if not isinstance(net[key], int | float | np.number) or not 0 < net[key] < np.inf:
            problems.add(f"{key} is {str(net[key])[:40]}; enter a positive number")
    for kind in (kind for kind in ELEMENTS if len(net[kind])):
        table, running = net[kind], _running(net, kind)
        mend = "enter a number"
        if kind == "bus" and "cim_topnode" in table and table.cim_topnode.notna().any():
            mend += ", or convert the CGMES model with its boundary set, which has base voltages"
        for index in table.index[table.index.duplicated()][:SHOWN]:
            problems.add(f"{kind} {index} is listed more than once; give each its own index")
        for column in table.filter(regex=r"^(from_|to_|[hml]v_)?bus$"):
            for index, bus in table[column][~table[column].isin(net.bus.index)][:SHOWN].items():
                problems.add(f"{kind} {index}: its {column} {bus} is not in the bus table")
        for column in running.filter(regex="^vn_kv$" if kind == "bus" else NEEDED):
            if _is_needed(kind, column):
                for index in running.index[~np.isfinite(_numbers(running, column))][:SHOWN]:
                    problems.add(f"{kind} {index}: {column} is empty or no number; {mend}")
    for place, value, unit in _outside(net, POSSIBLE):
        problems.add(f"{place} cannot be {value:g}; give it in {unit}")
    options = net.get("user_pf_options") or {}
    if not isinstance(options, dict):
        problems.add("user_pf_options is no list of options; set them with set_user_pf_options")
    elif options.get("tdpf") or not options.get("ac", True):
        problems.add("user_pf_options: DC and temperature-dependent flows are not simulated")
    problems.raise_any()


def doubts(net: Any) -> list[str]:
    """Values that look like a slip of the unit. A reader that made the tables has its own."""
    if "doubts" in net:
        return list(net["doubts"])
    found = [
        f"{place} is {value:g}, which is implausible; is it in {unit}?"
        for place, value, unit in (*_outside(net, PLAUSIBLE), *_beyond_their_voltage(net))
        if value
    ]
    if not 15 <= net.f_hz <= 400:  # from railways to aircraft
        found.append(f"f_hz is {net.f_hz:g}, which is implausible; is it in Hz?")
    return found + list(_mismatched_voltages(net))


def _is_needed(kind: str, column: str) -> bool:
    """A generator's cos φ is for short circuits, and a shunt may have a table of steps."""
    return kind != "shunt" and (kind == "motor" or column not in ("cos_phi", "loading_percent"))


def _outside(net: Any, ranges: tuple[Range, ...]) -> Iterator[tuple[str, float, str]]:
    for kinds, columns, low, high, unit in ranges:
        for kind in (kind for kind in kinds.split() if len(net[kind])):
            table = _running(net, kind)
            for column in table.filter(regex=f"^{columns}$"):
                values = _numbers(table, column)
                if ranges is PLAUSIBLE:
                    values = values[values != 0].abs()
                    if column.endswith("per_km"):  # converters put a whole line into 1 km
                        values = values[_numbers(table, "length_km") != 1]
                for index, value in values[(values < low) | (values > high)][:SHOWN].items():
                    yield f"{kind} {index}: {column}", value, unit


def _beyond_their_voltage(net: Any) -> Iterator[tuple[str, float, str]]:
    for kind, bus, column, most_per_kv, most, unit in (
        ("line", "from_bus", "length_km", KM_PER_KV, LONGEST_KM, "km"),
        ("load", "bus", "p_mw", 3**0.5 * MOST_KA, np.inf, "MW"),
        ("load", "bus", "q_mvar", 3**0.5 * MOST_KA, np.inf, "Mvar"),
        ("sgen", "bus", "p_mw", 3**0.5 * MOST_KA, np.inf, "MW"),
        ("storage", "bus", "p_mw", 3**0.5 * MOST_KA, np.inf, "MW"),
        ("motor", "bus", "pn_mech_mw", 3**0.5 * MOST_KA, np.inf, "MW"),
        ("shunt", "bus", "q_mvar", 3**0.5 * MOST_KA, np.inf, "Mvar"),
        ("trafo", "hv_bus", "sn_mva", 3**0.5 * MOST_KA / 4, np.inf, "MVA"),
    ):
        table = _running(net, kind)
        values, kv = _numbers(table, column), _rated_kv(net, table, bus)
        beyond = values.abs() > np.minimum(most_per_kv * kv, most)
        if kind == "trafo":
            beyond &= values < UNRATED_MVA
        for index, value in values[beyond][:SHOWN].items():
            yield f"{kind} {index} at {kv[index]:g} kV: {column}", value, unit


def _mismatched_voltages(net: Any) -> Iterator[str]:
    lines = _running(net, "line")
    start, end = (_rated_kv(net, lines, column) for column in ("from_bus", "to_bus"))
    for index in lines.index[abs(start / end - 1) > 0.01][:SHOWN]:
        yield f"line {index} joins {start[index]:g} kV to {end[index]:g} kV; check its buses"
    for kind, sides in ("trafo", ("hv", "lv")), ("trafo3w", ("hv", "mv", "lv")):
        table = _running(net, kind)
        for side in sides:
            own, kv = _numbers(table, f"vn_{side}_kv"), _rated_kv(net, table, f"{side}_bus")
            for index in table.index[np.maximum(own / kv, kv / own) > RATIO_SLIP][:SHOWN]:
                yield (
                    f"{kind} {index}: vn_{side}_kv is {own[index]:g}, but its bus has "
                    f"{kv[index]:g} kV; check its sides and the unit"
                )


def _running(net: Any, kind: str) -> Any:
    table = net[kind]
    return table[table.in_service.fillna(True).astype(bool)] if "in_service" in table else table


def _numbers(table: Any, column: str) -> Any:
    values = table[column] if column in table else pd.Series(np.nan, table.index)
    return pd.to_numeric(values, errors="coerce").astype(float)


def _rated_kv(net: Any, table: Any, column: str) -> Any:
    return _numbers(table, column).map(_numbers(net.bus, "vn_kv")).astype(float)
