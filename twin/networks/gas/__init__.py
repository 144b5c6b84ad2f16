"""Isothermal gas flow in meshed pipe networks."""
