"""Each network as sparse implicit equations, with all that is uncertain about it as inputs."""
