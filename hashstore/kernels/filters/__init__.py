"""Kernels that test and index the fields of payloads, reading their msgpack in place."""

from hashstore.forking import lazy_modules

__getattr__ = lazy_modules(__name__)
