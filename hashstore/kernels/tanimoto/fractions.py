"""Turns the fixed-point distances that a search orders by back into exact fractions."""

from __future__ import annotations

from typing import Any

import numpy as np
from numba import types

from hashstore.kernels.hamming.structs import FRACTION_BITS
from hashstore.kernels.runtime.jit import inlined, kernel, reads, writes


@inlined
def _simplest_fraction(fixed: int) -> float:
    """The fraction with the least denominator that rounds down to `fixed` in fixed point.

    The fraction is within half a unit of `fixed + 1/2`. That is close enough for it to be one of
    the approximations that the number's continued fraction gives, so this tries them in turn.
    """
    above, below = 2 * fixed + 1, 2 << FRACTION_BITS
    numerator, denominator, last_numerator, last_denominator = 1, 0, 0, 1
    while below:
        term = np.int64(np.uint32(above) // np.uint32(below))
        above, below = below, above - term * below
        numerator, last_numerator = term * numerator + last_numerator, numerator
        denominator, last_denominator = term * denominator + last_denominator, denominator
        if 0 <= (numerator << FRACTION_BITS) - fixed * denominator < denominator:
            break
    return numerator / denominator


@kernel(types.void(reads(types.int32), writes(types.float64)))
def exact_fractions(fixed: Any, fractions: Any) -> None:
    for i in range(len(fixed)):
        fractions[i] = _simplest_fraction(np.int64(fixed[i]))
