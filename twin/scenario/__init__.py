"""The scenario file, and its wiring into a mosaik world."""
