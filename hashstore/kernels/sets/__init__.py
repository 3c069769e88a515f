"""Kernels for sets: making them from text, filing their members, and searching them."""

from hashstore.forking import lazy_modules

__getattr__ = lazy_modules(__name__)
