"""Thin mosaik adapters, installed as ``twin.simulators``."""

from .estimator import EstimatorSimulator
from .networks import GasSimulator, PowerSimulator
from .sensors import SensorSimulator

__all__ = ["EstimatorSimulator", "GasSimulator", "PowerSimulator", "SensorSimulator"]
