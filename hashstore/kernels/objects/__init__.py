"""Kernels for distance-based hashing."""

from hashstore.forking import lazy_modules

__getattr__ = lazy_modules(__name__)
