"""The order of values, in which a field's table has them."""

from __future__ import annotations

from typing import Any

import numpy as np

from hashstore.kernels.filters.decimals import compare_digits
from hashstore.kernels.filters.structs import NUMBER, TEXT
from hashstore.kernels.filters.texts import compare_texts
from hashstore.kernels.filters.values import Value
from hashstore.kernels.runtime.jit import inlined


@inlined
def compare(first_data: Any, first: Value, second_data: Any, second: Value) -> int:
    """Negative, zero or positive. Both values must be of kinds that a table can have."""
    if first.kind != second.kind:
        return first.kind - second.kind
    if first.kind >= TEXT:
        return compare_texts(first_data, first, second_data, second)
    if first.real != second.real:
        return -1 if first.real < second.real else 1
    if first.kind == NUMBER and first.start and second.start:
        return compare_digits(first_data, first, second_data, second)
    return -1 if first.whole < second.whole else np.int64(first.whole > second.whole)
