"""Warps: algebra, chains, resampling, Jacobians, group adjustment and the calculator."""
