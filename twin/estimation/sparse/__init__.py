"""Estimators for networks that are too large for dense matrices."""
