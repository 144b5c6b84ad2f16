"""Networks in operation: physics driven by load profiles, couplings and events."""
