"""A sort that allocates nothing. numba's own sort allocates, so kernels cannot use it."""

from __future__ import annotations

from typing import Any

import numpy as np

from hashstore.kernels.runtime.intrinsics import stack_array
from hashstore.kernels.runtime.jit import routine

_SHORT = 24


@routine
def sort(values: Any) -> None:
    """Quicksort down to short runs, then one insertion sort over the lot."""
    pending = stack_array(128, np.int64)
    depth, low, high = 0, 0, len(values) - 1
    chance = 1
    while True:
        while high - low >= _SHORT:
            # The pivot is random. Input is often two sorted runs, which is slow with a fixed one.
            chance = chance * 6364136223846793005 + 1442695040888963407
            pivot = values[low + ((chance >> 16) & 0x7FFFFFFFFFFF) % (high - low + 1)]
            left, right = low, high
            while left <= right:
                while values[left] < pivot:
                    left += 1
                while values[right] > pivot:
                    right -= 1
                if left <= right:
                    values[left], values[right] = values[right], values[left]
                    left, right = left + 1, right - 1
            if right - low < high - left:  # The longer side waits, which bounds the depth.
                pending[depth], pending[depth + 1], high = left, high, right
            else:
                pending[depth], pending[depth + 1], low = low, right, left
            depth += 2
        if depth == 0:
            break
        depth -= 2
        low, high = pending[depth], pending[depth + 1]

    for i in range(1, len(values)):
        value, place = values[i], i
        while place > 0 and values[place - 1] > value:
            values[place] = values[place - 1]
            place -= 1
        values[place] = value
