"""Kernels that rule vectors out by bounds on their distances, for exact and approximate search."""
