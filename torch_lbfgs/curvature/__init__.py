"""Which way to go: models of the curvature, built from pairs of steps and gradient changes."""
