"""Built-in gas networks, from the tables beside this file.

``gaslib40`` has the pipes of GasLib-40 (CC BY 3.0; "GasLib: A Library of Gas Network Instances"),
with the node numbers, compressor ratios and source pressures of "SCKF-LSTM Based Trajectory
Tracking for Electricity-Gas Integrated Energy System" and its predecessor.
"""

from dataclasses import replace
from functools import cache
from pathlib import Path

from twin.networks.gas.network import GasNetwork
from twin.readers.networks.gas_tables import read_gas_tables

GAS_CASES = {
    "gaslib40": "GasLib-40: 40 nodes, 1112 km of pipe, 6 compressors, 474 kg/s",
    "gas5": "A 30 bar regional line of our own design: one source, 4 sinks, 8 kg/s",
    "gas7": "A meshed 4 bar town network of our own design: one source, 5 sinks, 0.3 kg/s",
}
SOUND_SPEED = 340.0
NORMAL_DENSITIES = {"gaslib40": 0.785}  # kg/m³, as in GasLib's file


@cache
def gas_case(name: str) -> GasNetwork:
    folder = Path(__file__).parent
    network = read_gas_tables(folder / f"{name}-nodes.csv", folder / f"{name}-pipes.csv")
    return replace(
        network, name=name, sound_speed=SOUND_SPEED, normal_density=NORMAL_DENSITIES.get(name)
    )
