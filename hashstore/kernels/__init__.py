"""Compiled code, with no knowledge of storage.

Callers write `from hashstore import kernels` and then `kernels.hamming.search.search(...)`. That
loads the kernel's machine code at its first call, and imports neither its source nor numba.
"""

import sys
from typing import TYPE_CHECKING, Any

from hashstore.kernels.runtime import stand_ins

if TYPE_CHECKING:

    def __getattr__(name: str) -> Any: ...


sys.modules[__name__].__class__ = stand_ins.RootPackage
