"""How a kernel takes a struct; see `kernels.memory`."""

from __future__ import annotations

from typing import Any

import numpy as np
from numba import types

from hashstore.kernels.runtime.jit import inlined, reads

STRUCT, STRUCTS = reads(types.int64), reads(types.int64, 2)


@inlined
def address_of(struct: Any) -> int:
    return np.int64(struct.ctypes.data)
