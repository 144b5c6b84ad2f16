"""Many runs of one scenario, over seeds and varied keys."""
