"""What the kernels of every kind of index share: tables, keys, selection and sorting."""

from hashstore.forking import lazy_modules

__getattr__ = lazy_modules(__name__)
