"""Cluster-size thresholds, from simulated noise of a given smoothness."""
