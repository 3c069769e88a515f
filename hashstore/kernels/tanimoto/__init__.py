"""Kernels that only the Tanimoto metric needs. Its searches run in `kernels.hamming`."""

from hashstore.forking import lazy_modules

__getattr__ = lazy_modules(__name__)
