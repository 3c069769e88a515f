"""Kernels for vectors: distances, scans and the approximate methods."""
