"""Devices, their noise and faults, and the links that carry their samples."""
