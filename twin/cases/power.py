"""Built-in grids: pandapower's copies of the IEEE cases, numbered from 1 as in the literature."""

from functools import cache
from typing import Any

from twin.networks.power.convert import grid_from_pandapower
from twin.networks.power.grid import Grid

POWER_CASES = {
    "ieee39": "The New England transmission system: 39 buses, 10 generators, 6254 MW",
    "ieee33": "A radial 12.66 kV distribution feeder: 33 buses, 3.7 MW",
}


@cache
def power_case(name: str) -> Grid:
    import pandapower.networks as published

    builders = {"ieee39": published.case39, "ieee33": published.case33bw}
    return grid_from_pandapower(_numbered_from_one(builders[name]()), name)


def _numbered_from_one(net: Any) -> Any:
    from pandapower.toolbox import reindex_buses

    reindex_buses(net, {bus: bus + 1 for bus in net.bus.index})
    net.load.index = net.load.bus.to_numpy()  # these cases have at most one load at a bus
    return net
