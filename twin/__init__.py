"""A co-simulation testbed for state estimation in integrated energy systems."""
