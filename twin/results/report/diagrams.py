"""Where each network's nodes, channels and couplings are drawn."""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np

from twin.arrays import Floats
from twin.results.report.packing import listed
from twin.results.report.survey import Survey

AT_NODES = ("bus", "node", "generator")
MOST_FOR_STRESS = 200  # nodes; Kamada and Kawai's layout takes too long beyond


def diagrams(run: Mapping[str, Any], survey: Survey) -> list[dict[str, Any]]:
    return [
        _diagram(name, drawing, run.get("couplings") or (), survey)
        for name, drawing in run.get("networks", {}).items()
        if drawing["nodes"]
    ]


def _diagram(
    name: str, drawing: Mapping[str, Any], couplings: Sequence[Any], survey: Survey
) -> dict[str, Any]:
    nodes = drawing["nodes"]
    edges = [edge for edge in drawing["edges"] if edge[0] in nodes and edge[1] in nodes]
    at = spread_out(positions(nodes, edges))
    ends = {f"{a}-{b}": (a, b) for edge in edges for a, b in (edge[:2], edge[1::-1])}
    ends |= {edge[3]: (edge[0], edge[1]) for edge in edges if len(edge) > 3}

    def place(label: str, point: Floats, node: bool) -> dict[str, Any]:
        return {"name": label, "at": listed(point), "node": node, "channels": [], "couplings": []}

    places = {(True, node): place(node, at[node], True) for node in nodes}

    def place_of(channel: str) -> dict[str, Any] | None:
        _, element, rest = channel.split("/", 2)
        full = rest.rpartition("/")[0]
        for label in full, full.rpartition(".")[0]:  # the second is without a phase
            if element in AT_NODES and label in nodes:
                return places[True, label]
            if element not in AT_NODES and label in ends:
                start, end = ends[label]  # a branch is measured at the end it names first
                point = at[start] + (0.35 if element == "branch" else 0.5) * (at[end] - at[start])
                return places.setdefault((False, label), place(f"{element} {label}", point, False))
        return None

    network = survey.networks.index(name)
    for number in np.flatnonzero(survey.network == network).tolist():
        if found := place_of(survey.channels[number]):
            found["channels"].append(number)
    for coupling in couplings:
        source_network, _, rest = coupling["source"].split("/", 2)
        if source_network == name and (found := place_of(coupling["source"])):
            found["couplings"].append(f"{coupling['network']} {coupling['at']}")
        if coupling["network"] == name and (found := places.get((True, coupling["at"]))):
            found["couplings"].append(f"{source_network} {rest.rpartition('/')[0]}")
    return {
        "name": name,
        "places": list(places.values()),
        "edges": [[*listed(at[a]), *listed(at[b]), kind] for a, b, kind, *_ in edges],
    }


def positions(nodes: Mapping[str, Any], edges: Sequence[Sequence[str]]) -> dict[str, Floats]:
    """Every node's place in the unit square. Those that have none are laid out."""
    known = {node: np.array(at, dtype=float) for node, at in nodes.items() if at and None not in at}
    if len({tuple(at) for at in known.values()}) < 2:
        known = {}
    known = _fitted(known)
    if len(known) == len(nodes):
        return known
    import networkx as nx

    graph = nx.Graph()
    graph.add_nodes_from(nodes)
    graph.add_edges_from(edge[:2] for edge in edges)
    if known:
        gap = 0.3 / np.sqrt(len(nodes))
        return _fitted(nx.spring_layout(graph, k=gap, pos=known, fixed=list(known), seed=0))
    # Islands are chained together, or they would fly apart.
    order = {node: number for number, node in enumerate(nodes)}
    nx.add_path(
        graph, [min(part, key=order.__getitem__) for part in nx.connected_components(graph)]
    )
    if len(nodes) <= MOST_FOR_STRESS:
        return _fitted(nx.kamada_kawai_layout(graph))
    return _fitted(nx.bfs_layout(graph, next(iter(nodes))))


def spread_out(at: Mapping[str, Floats]) -> dict[str, Floats]:
    """On a map, the nodes of one station hide each other. This nudges them apart."""
    from scipy.spatial import KDTree

    gap = min(0.08, 0.5 / np.sqrt(len(at)))
    turns = np.arange(len(at))  # nodes at one point need a direction to part in
    points = np.array(list(at.values())) + 1e-4 * np.column_stack([np.cos(turns), np.sin(turns)])
    for _ in range(60):
        first, second = KDTree(points).query_pairs(gap, output_type="ndarray").T
        apart = points[first] - points[second]
        push = 0.25 * apart * (gap / np.linalg.norm(apart, axis=1, keepdims=True) - 1)
        np.add.at(points, first, push)
        np.subtract.at(points, second, push)
    return dict(zip(at, points, strict=True))


def _fitted(at: Mapping[str, Floats]) -> dict[str, Floats]:
    if not at:
        return {}
    points = np.array(list(at.values()))
    points = (points - points.min(axis=0)) / (np.ptp(points, axis=0).max() or 1.0)
    return dict(zip(at, points, strict=True))
