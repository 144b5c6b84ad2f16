"""What is amiss in a gas network as a whole, though each of its numbers could be right."""

from collections.abc import Iterator

import numpy as np

from twin.errors import RunError
from twin.networks.gas.equations import Equations
from twin.networks.gas.network import BAR, GasNetwork
from twin.networks.gas.simulation import steady_state

MOST_BORES = 4e5  # a pipe's length over its bore; 150 km of a 400 mm line has less
LINK_RISE_M = 10.0  # of gas, which weighs under 0.1 % of its pressure
FASTEST = 0.25  # of the speed of sound; the momentum that the equations omit is its square


def oddities(network: GasNetwork) -> Iterator[tuple[str, str]]:
    """Each as its kind, and a note."""
    height_m = {node.id: node.height_m for node in network.nodes}
    for pipe in network.pipes:
        size = f"pipe {pipe.id} is {pipe.length_m / 1e3:g} km long"
        if pipe.length_m > MOST_BORES * pipe.diameter_m:
            yield "slender", f"{size} with a bore of {pipe.diameter_m:g} m; check both units"
        if (rise_m := abs(height_m[pipe.end] - height_m[pipe.start])) > pipe.length_m:
            yield "steep", f"{size}, but its ends differ by {rise_m:g} m in height; check both"
    for link in network.links:
        if (rise_m := abs(height_m[link.end] - height_m[link.start] - link.rise_m)) > LINK_RISE_M:
            yield (
                "rise",
                f"the {rise_m:g} m of height across {link.id} are ignored",
            )
    for node in network.nodes:
        if node.min_bar and node.max_bar and node.min_bar > node.max_bar:
            bounds = f"{node.min_bar:g} bar is above its upper bound of {node.max_bar:g} bar"
            yield "bounds", f"node {node.id}'s lower bound of {bounds}"
    yield from _at_nominal_loads(network)


def _at_nominal_loads(network: GasNetwork) -> Iterator[tuple[str, str]]:
    equations = Equations(network, np.inf)
    try:
        state = steady_state(equations, network.load_kg_s)
    except RunError as error:  # only a note, as a run's loads may stay below the nominal ones
        yield "unsolved", f"at the nominal loads, {error}"
        return
    for pipe, (face, _) in zip(network.pipes, equations.pipe_faces, strict=True):
        bar = min(state[equations.node[pipe.start]], state[equations.node[pipe.end]])
        density = bar * BAR / network.sound_speed**2
        speed = abs(state[face]) / (density * np.pi * pipe.diameter_m**2 / 4)
        if speed > FASTEST * network.sound_speed:
            note = f"at the nominal loads, gas moves at {speed:.0f} m/s in pipe {pipe.id}"
            yield "fast", f"{note}, too fast for the model; check the units of loads and bores"
