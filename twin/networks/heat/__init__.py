"""District heating: quasi-steady hydraulics, and temperatures that travel with the water."""
