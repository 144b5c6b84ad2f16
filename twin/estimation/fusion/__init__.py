"""One filter for all networks together, whose states are the loads that drive them."""
