"""Thin mosaik adapters, installed as ``twin.simulators``."""

from .estimator import EstimatorSimulator
from .links import LinkSimulator
from .networks import GasSimulator, HeatSimulator, PowerSimulator
from .sensors import SensorSimulator

__all__ = [
    "EstimatorSimulator",
    "GasSimulator",
    "HeatSimulator",
    "LinkSimulator",
    "PowerSimulator",
    "SensorSimulator",
]
