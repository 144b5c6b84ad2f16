"""What the steady state settles: the regulators, and how well twin agrees with the file."""

from collections.abc import Mapping
from dataclasses import replace

import numpy as np
from scipy.cluster.hierarchy import DisjointSet

from twin.errors import InputError, RunError
from twin.networks.gas.control import nominal_solution, with_outlet_control
from twin.networks.gas.equations import Equations
from twin.networks.gas.network import MAX_RATIO, GasNetwork, Pipe
from twin.networks.gas.simulation import steady_state
from twin.readers.networks.plausible import Notes

SETTLED_BAR = 1e-6
MOST_ROUNDS = 30  # a regulator usually finds the pressure of a distant junction in five
AGREEMENT = 0.05  # of the largest pressure drop, beyond which a note says so
LEAST_DROP_BAR = 1e-4  # ten times pandapipes' tolerance


def with_regulators(
    network: GasNetwork, set_points: Mapping[str, tuple[str, float]], notes: Notes
) -> GasNetwork:
    """``set_points`` has, by link, the node that it controls and the pressure there.

    A station of twin holds its own outlet, and either lowers or raises the pressure. A regulator
    of pandapipes may hold any junction, and do both.
    """
    if not set_points:
        return network
    outlets = {name: bar for name, (_, bar) in set_points.items()}
    network, refused = with_outlet_control(network, outlets, False, MAX_RATIO)
    for name, reason in refused.items():
        raise InputError(
            f"{network.name}: press_control {name} cannot hold a pressure, as {reason}; take it "
            "out of service"
        )
    for _ in range(MOST_ROUNDS):
        bar, links, missed = nominal_solution(_with_usual(network))[0], [], []
        if not bar:
            return network  # the check of the whole network says what is wrong
        for link in network.links:
            if link.id in set_points and link.outlet_bar:
                node, wanted = set_points[link.id]
                if node not in bar:
                    missed.append(link.id)
                elif abs(wanted - bar[node]) > SETTLED_BAR and node != link.end:
                    missed.append(link.id)
                    link = replace(link, outlet_bar=bar[link.end] + wanted - bar[node])
                elif link.kind != "compressor" and wanted > bar[link.start]:
                    missed.append(link.id)
                if link.id in missed and (link.outlet_bar or 0.0) > bar[link.start]:
                    ratio = (link.outlet_bar or 0.0) / bar[link.start]
                    link = replace(
                        link, kind="compressor", ratio=ratio, most_ratio=max(MAX_RATIO, ratio)
                    )
            links.append(link)
        network = replace(network, links=tuple(links))
        if not missed:
            break
    else:
        raise InputError(
            f"{network.name}: press_control {missed[0]} cannot reach its pressure at junction "
            f"{set_points[missed[0]][0]}; let it control a junction that it feeds"
        )
    for link in (link for link in network.links if link.id in set_points):
        place, node = f"{network.name}: press_control {link.id}", set_points[link.id][0]
        if link.kind == "compressor":
            notes.add(f"{place} raises the pressure, and so is a compressor")
        if node != link.end:
            notes.add(
                f"{place} holds its own outlet at {link.outlet_bar:.6g} bar, which gives junction "
                f"{node} its pressure only at the nominal loads"
            )
    return network


def compare(network: GasNetwork, solved_bar: Mapping[str, float], notes: Notes) -> None:
    """Notes how far the steady state is from the results that the file came with."""
    if not solved_bar or not network.pipes:
        return
    equations = Equations(_with_usual(network), np.inf)
    try:
        state = steady_state(equations, network.load_kg_s)
    except RunError:
        return  # the check of the whole network says why
    miss = {name: abs(state[equations.node[name]] - bar) for name, bar in solved_bar.items()}
    worst = max(miss, key=miss.__getitem__)
    drop = max(_largest_drop(network, solved_bar), LEAST_DROP_BAR)
    size = f"{1e3 * miss[worst]:.3f} mbar, or {miss[worst] / drop:.1%} of the largest pressure drop"
    if miss[worst] <= AGREEMENT * drop:
        notes.add(f"{network.name}: the steady state is within {size}, of the file's results")
    else:
        notes.add(
            f"{network.name}: the steady state differs from the file's results by {size}, at node "
            f"{worst}; see the other notes, and check that it was solved after its last change"
        )


def _with_usual(network: GasNetwork) -> GasNetwork:
    return replace(network, usual_bar=nominal_solution(network)[0]) if network.is_real else network


def _largest_drop(network: GasNetwork, bar: Mapping[str, float]) -> float:
    """Within one pressure level, since what a station takes away says nothing of the pipes."""
    levels = DisjointSet(node.id for node in network.nodes)
    for each in network.connections:
        if isinstance(each, Pipe) or (each.open and each.ratio == 1 and not each.outlet_bar):
            levels.merge(each.start, each.end)
    found = ([bar[name] for name in level if name in bar] for level in levels.subsets())
    return max(max(each) - min(each) for each in found if each)
