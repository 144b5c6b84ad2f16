"""Harmonic voltages and currents, in balanced grids and in unbalanced feeders."""
