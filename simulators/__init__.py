"""Thin mosaik adapters, installed as ``twin.simulators``."""
