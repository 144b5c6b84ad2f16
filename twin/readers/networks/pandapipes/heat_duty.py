"""The nominal duty of pandapipes' consumers and sources, in the terms of twin's.

A consumer of twin has a demand and an outlet temperature, and a source has a share of the demand.
pandapipes may give flows instead. The steady state tells which are the same.
"""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from twin.arrays import Floats
from twin.errors import InputError, Problems
from twin.networks.gas.friction import LEAST_REYNOLDS, Friction, FrictionLaw
from twin.networks.heat.hydraulics import LEAST_RISE_K, Hydraulics
from twin.networks.heat.network import CP, HeatNetwork
from twin.networks.heat.upwind import Upwind
from twin.readers.networks.pandapipes.circuit import USERS, Crossing
from twin.readers.networks.pandapipes.tables import PUMPS, Row

ZERO_C = 273.15
SETTLED_K = 1e-6
MOST_ROUNDS = 500  # given flows take three, and given return temperatures some tens
LEAST_DROP_K = 1e-3  # keeps a consumer's flow finite while the water is still too cold for it
LEAST_SHARE = 1e-6  # of the slack, which at zero would be switched off
DRAIN_K = 283.15  # stands in for the outlet of water that does not return, and shows in no channel
SETTINGS = ("qext_w", "controlled_mdot_kg_per_s", "deltat_k", "treturn_k")


def consumer_settings(consumer: Crossing, pumped_kg_s: float | None) -> list[float]:
    """Two of ``SETTINGS``, and NaN for the others. ``pumped_kg_s`` is known for a lone consumer."""
    first = consumer.rows[0]
    if first.table == "sink":
        flow_kg_s = first.number("mdot_kg_per_s", 0.0) * first.number("scaling", 1.0)
        settings = [np.nan, flow_kg_s, np.nan, DRAIN_K]
    elif own := consumer.of("heat_consumer"):
        if len(consumer.rows) > 1:
            raise own[0].error("is in series with another consumer or controller; keep one")
        given = [name for name in SETTINGS if name in first.cells]
        if len(given) != 2 or given == ["deltat_k", "treturn_k"]:
            raise first.error(f"needs two of {', '.join(SETTINGS)}, and not the last two")
        settings = [first.number(name) if name in given else np.nan for name in SETTINGS]
    else:
        heat_w = sum(row.number("qext_w") for row in consumer.of(*USERS))
        flow = _controlled_kg_s(consumer)
        if flow is None and (flow := pumped_kg_s) is None:
            flow = _solved_kg_s(first, "mdot_from_kg_per_s")
        settings = [heat_w, flow, np.nan, np.nan]
    if settings[0] == 0 and settings[1] > 0:  # a bypass
        settings = [np.nan, settings[1], 0.0, np.nan]
    for name, value in zip(SETTINGS, settings, strict=True):
        if value < 0:
            raise first.error(
                f"{'its flow' if 'mdot' in name else name} is negative; a consumer takes from the "
                "supply side, and a source must be a circulation pump"
            )
    return settings


def source_settings(sources: Sequence[Crossing]) -> tuple[list[float], list[float], int]:
    """Each one's supply temperature in °C and flow, and which of them closes the balance."""
    supply_c, flows = [], []
    for source in sources:
        row = source.of(*PUMPS, "ext_grid")[0]
        if users := source.of(*USERS):
            raise users[0].error("is in series with a pump; let the pump's t_flow_k heat the water")
        supply_c.append(row.number("t_k" if row.table == "ext_grid" else "t_flow_k") - ZERO_C)
        flows.append(given_kg_s(source))
    slack = flows.index(None) if None in flows else int(np.argmax(np.array(flows)))
    flows[slack] = 0.0
    for number, source in enumerate(sources):
        if flows[number] is None:
            row = source.of(*PUMPS, "ext_grid")[0]
            column = "mdot_kg_per_s" if row.table == "ext_grid" else "mdot_from_kg_per_s"
            flows[number] = _solved_kg_s(row, column)
    return supply_c, [flow or 0.0 for flow in flows], slack


def given_kg_s(source: Crossing) -> float | None:
    if pumps := source.of("circ_pump_mass"):
        return abs(pumps[0].number("mdot_flow_kg_per_s"))
    return _controlled_kg_s(source)


def _controlled_kg_s(crossing: Crossing) -> float | None:
    controls = crossing.of("flow_control")
    return abs(controls[0].number("controlled_mdot_kg_per_s")) if controls else None


def _solved_kg_s(row: Row, column: str) -> float:
    if (flow := row.result(column)) is None:
        raise row.error(
            "its flow follows from pressures, which twin does not compute; run pipeflow before "
            "saving, or put a flow_control in series with it"
        )
    if row.table == "ext_grid" and flow > 0:
        raise row.error("takes water out of the supply side; replace it by a heat_consumer")
    row.file.notes.add(f"{row.place}: its nominal flow is that of the file's results", "solved")
    return abs(flow)


def at_nominal_duty(
    network: HeatNetwork,
    consumers: Sequence[Row],
    settings: Floats,
    source_kg_s: Floats,
    laws: Sequence[FrictionLaw],
) -> tuple[HeatNetwork, Floats]:
    """The network whose steady state meets the ``settings`` (4, consumers), and that state's
    temperatures (2, nodes)."""
    scheme = Upwind(network, np.ones(len(network.pipes), dtype=np.intp))
    nodes, is_meshed = len(network.nodes), len(network.pipes) >= len(network.nodes)
    now_c = np.full((2, scheme.volumes, 1), network.supply_c.max())
    friction, rough = Friction(laws), np.array([law.rough_factor for law in laws])
    slowest = LEAST_REYNOLDS / np.array([law.reynolds_per_kg_s for law in laws])
    relaxation, last = 1.0, np.zeros_like(now_c)
    for _ in range(MOST_ROUNDS):
        network = _with_duty(network, now_c[:, :nodes, 0], settings, source_kg_s)
        flows = Hydraulics(network).solve(now_c, network.load_mw[:, None], network.edges())
        change = scheme.step(now_c, flows, network.edges(), np.inf) - now_c
        if abs(change).max() < SETTLED_K:
            break
        if is_meshed:  # loops divide the flow by the file's friction, with its fittings
            flow = np.maximum(abs(flows.pipes[:, 0]), slowest)
            network = replace(network, friction=rough * friction.factors(flow)[0] / flow)
        overshot = np.vdot(change, last) < -0.5 * np.vdot(last, last)
        relaxation = relaxation / 2 if overshot else min(1.0, 1.1 * relaxation)
        now_c, last = now_c + relaxation * change, change
    else:
        raise InputError(f"{network.name}: no steady state was found; check the consumers' values")
    problems = Problems()
    inlet_c = now_c[0, network.load_nodes, 0]
    for row, mw, arriving, leaving in zip(
        consumers, network.load_mw * ~network.is_by_flow, inlet_c, network.outlet_c, strict=True
    ):
        if leaving <= 0 or (mw and leaving >= arriving):
            problems.add(
                f"{row.place}: its water would arrive at {arriving:.4g} °C and leave at "
                f"{leaving:.4g} °C; check its values and their units, which are W, kg/s and K"
            )
    problems.raise_any()
    return network, now_c[:, :nodes, 0]


def _with_duty(
    network: HeatNetwork, node_c: Floats, settings: Floats, source_kg_s: Floats
) -> HeatNetwork:
    """At these temperatures, its consumers and sources have the flows that the file asks for."""
    heat_w, flow, drop_k, return_k = settings
    inlet_c = node_c[0, network.load_nodes]
    drop_k = np.where(np.isnan(drop_k), heat_w / (CP * flow), drop_k)
    outlet_c = np.where(np.isnan(return_k), inlet_c - drop_k, return_k - ZERO_C)
    drop_k = np.maximum(inlet_c - outlet_c, LEAST_DROP_K)
    load_w = np.where(np.isnan(heat_w), CP * flow * drop_k, heat_w)
    rise_k = np.maximum(network.supply_c - node_c[1, network.source_nodes], LEAST_RISE_K)
    share = CP * source_kg_s * rise_k / load_w.sum()
    share[network.slack] = max(1 - share.sum(), LEAST_SHARE)
    return replace(network, load_mw=load_w / 1e6, outlet_c=outlet_c, share=share, drop_k=drop_k)
