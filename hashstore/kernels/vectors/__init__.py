"""Kernels for vectors: distances, scans and the approximate methods."""

from hashstore.forking import lazy_modules

__getattr__ = lazy_modules(__name__)
