"""Lists what probing a table will read, a stage at a time, so that its pages can be asked for."""

from __future__ import annotations

from typing import Any

import numpy as np
from numba import types

from hashstore.kernels.common.arguments import address_of
from hashstore.kernels.common.tables import bucket_span, table_at
from hashstore.kernels.runtime.intrinsics import popcount
from hashstore.kernels.runtime.jit import kernel, reads, writes

# The stages, in order. After them come the codes.
_OFFSETS, _CHECK_WORDS, _ROWS = range(3)
# This many check words lie on two pages at most. The rest of a fuller bucket is not listed.
_MOST_POSTINGS = 1024
_INTEGERS = reads(types.int64)


@kernel(
    types.int64(
        reads(types.uint32),
        types.int64,
        reads(types.uint64, 2),
        _INTEGERS,
        _INTEGERS,
        _INTEGERS,
        types.int64,
        writes(types.int64),
    )
)
def list_addresses(
    words: Any,
    bucket_bits: int,
    codes: Any,
    postings: Any,
    budgets: Any,
    masks: Any,
    stage: int,
    addresses: Any,
) -> int:
    """Write the first and last address of each read of one stage, and return how many there are.

    The list ends early if `addresses` is full. Each query has its own posting, and a budget of
    differing bits for bucket and check word together. It probes its own bucket XOR each of `masks`.
    This reads only the memory that earlier stages have listed.
    """
    table_address = address_of(words)
    table, count = table_at(table_address, bucket_bits, len(codes)), 0
    for query in range(len(postings)):
        for mask in masks:
            if count + 2 > len(addresses):
                return count
            bucket = (postings[query] >> 32) ^ mask
            if stage == _OFFSETS:
                first = table_address + 4 * bucket
                addresses[count], addresses[count + 1], count = first, first + 7, count + 2
                continue
            start, stop = bucket_span(table, bucket)
            stop = min(stop, start + _MOST_POSTINGS)
            if stage == _CHECK_WORDS:
                checks = np.int64(table.checks.ctypes.data)
                addresses[count], addresses[count + 1] = checks + 4 * start, checks + 4 * stop - 1
                count += 2 * (start < stop)
                continue
            for place in range(start, stop):
                differing = popcount(table.checks[place] ^ np.uint32(postings[query]))
                if differing + popcount(mask) > budgets[query] or count + 2 > len(addresses):
                    continue
                first, size = np.int64(table.rows.ctypes.data) + 4 * place, 4
                if stage != _ROWS:
                    size = 8 * codes.shape[1]
                    row = min(np.int64(table.rows[place]), len(codes) - 1)
                    first = np.int64(codes.ctypes.data) + size * row
                addresses[count], addresses[count + 1], count = first, first + size - 1, count + 2
    return count
