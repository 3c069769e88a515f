"""Merges answers."""

from __future__ import annotations

from typing import Any

from numba import types

from hashstore.kernels.runtime.jit import kernel, reads, writes

_ANSWERS = reads(types.int64), reads(types.float64), reads(types.int64)


@kernel(
    types.int64(
        *[*_ANSWERS] * 2,
        types.int64,
        writes(types.int64),
        writes(types.float64),
        writes(types.int64),
    )
)
def merge_answers(
    rows: Any,
    distances: Any,
    counts: Any,
    later_rows: Any,
    later_distances: Any,
    later_counts: Any,
    k: int,
    merged_rows: Any,
    merged_distances: Any,
    merged_counts: Any,
) -> int:
    """The k best of two answers to each query, of which the second has later rows. Counts them."""
    first = second = total = 0
    for query in range(len(counts)):
        first_end, second_end = first + counts[query], second + later_counts[query]
        merged_counts[query] = min(k, counts[query] + later_counts[query])
        for _ in range(merged_counts[query]):
            if second == second_end or (
                first < first_end and distances[first] <= later_distances[second]
            ):
                merged_rows[total], merged_distances[total] = rows[first], distances[first]
                first += 1
            else:
                merged_rows[total], merged_distances[total] = (
                    later_rows[second],
                    later_distances[second],
                )
                second += 1
            total += 1
        first, second = first_end, second_end
    return total
