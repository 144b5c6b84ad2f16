"""One robust estimator for all networks. docs/fusion.md has its equations."""
