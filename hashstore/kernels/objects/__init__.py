"""Kernels for distance-based hashing."""
