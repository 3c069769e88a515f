"""Kernels that rule vectors out by bounds on their distances, for exact and approximate search."""

from hashstore.forking import lazy_modules

__getattr__ = lazy_modules(__name__)
