"""What a gas network must satisfy to have a solution at all."""

from collections import Counter
from dataclasses import replace

from scipy.cluster.hierarchy import DisjointSet

from twin.errors import InputError, Problems
from twin.networks.gas.network import GasNetwork

MAX_ELEMENTS = 200_000  # nodes and connections together; GasLib's largest network has under 10,000
MAX_CELLS = 1_000_000


def check_count(file: str, elements: int) -> None:
    if elements > MAX_ELEMENTS:
        raise InputError(
            f"{file}: has {elements:,} nodes and connections, beyond the limit of "
            f"{MAX_ELEMENTS:,}; reduce the network"
        )


def check_cells(network: GasNetwork, cell_km: float) -> None:
    total_km = sum(pipe.length_m for pipe in network.pipes) / 1e3
    if total_km / cell_km > MAX_CELLS:
        raise InputError(
            f"{network.name}: {total_km:.6g} km of pipe make more than the limit of {MAX_CELLS:,} "
            "cells; raise gas.cell_km, or check the lengths' unit"
        )


def check_tables(network: GasNetwork) -> None:
    problems = Problems()
    ids = {
        "node": [node.id for node in network.nodes],
        "connection": [each.id for each in network.connections],
    }
    for kind, names in ids.items():
        for name, count in Counter(names).items():
            if count > 1:
                problems.add(f'{network.name}: {count} {kind}s have the id "{name}"')
            if "/" in name:
                problems.add(
                    f'{network.name}: the id "{name}" has a "/", which separates the parts of a '
                    "channel"
                )
    for each in network.connections:
        if each.start == each.end:
            problems.add(
                f'{network.name}: connection "{each.id}" starts and ends at node {each.start}'
            )
    if not network.pipes:
        problems.add(f"{network.name}: has no pipe")
    problems.raise_any()


def with_held_pressures(network: GasNetwork) -> tuple[GasNetwork, list[str]]:
    """Every connected part needs a pressure. Where none is set, its largest source holds its own
    upper limit. Gives the network, and a note for each such choice."""
    parts = DisjointSet(node.id for node in network.nodes)
    for each in network.connections:
        if getattr(each, "open", True):
            parts.merge(each.start, each.end)
    nodes, problems, notes = {node.id: node for node in network.nodes}, Problems(), []
    for part in parts.subsets():
        members = [node for node in network.nodes if node.id in part]
        if any(node.pressure_bar for node in members):
            continue
        sources = [node for node in members if node.kind == "source"]
        # Weighed by pressure, as one that feeds a compressor would have its swings multiplied.
        largest = min(sources, key=lambda n: n.load_kg_s * (n.max_bar or 1), default=None)
        if largest is None:
            names = ", ".join(node.id for node in members[:8]) + (
                ", ..." if len(members) > 8 else ""
            )
            problems.add(f"{network.name}: no source is connected to the nodes {names}")
        elif largest.max_bar is None:
            problems.add(
                f"{network.name}: no source holds a pressure; set gas.pressure = "
                f"{{ {largest.id} = ... }}"
            )
        else:
            nodes[largest.id] = replace(largest, pressure_bar=largest.max_bar)
            notes.append(
                f"gas: no pressure is set, so source {largest.id} holds its upper limit, "
                f"{largest.max_bar:.5g} bar"
            )
    problems.raise_any()
    return replace(network, nodes=tuple(nodes.values())), notes
