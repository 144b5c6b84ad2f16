"""What estimators know of each network."""
