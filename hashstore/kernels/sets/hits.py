"""The best hits of one query so far, and what another set must share with it to join them."""

from __future__ import annotations

import math
from typing import Any, NamedTuple

import numpy as np

from hashstore.kernels.common.selection import Selection, is_selected
from hashstore.kernels.memory import struct_type
from hashstore.kernels.runtime.jit import inlined, routine
from hashstore.kernels.sets.packed import Members, members_at, overlap

# A hit must come before (`worst_distance`, `worst_row`). So it shares at least `least_overlap`
# members with the query, and at least `base + slope * its size`.
PROGRESS = struct_type(
    "found is_overflowing worst_row least_overlap lookups candidates comparisons",
    "worst_distance base slope",
)
# Bounds are loosened by this much, which is far more than their rounding and far less than 1.
_SLACK = 1e-6
_BEYOND_ALL_ROWS = 1 << 62


class Query(NamedTuple):
    """One query's search. Once it has k hits, they are a heap with the worst on top."""

    members: Members
    search: Any
    progress: Any
    data: Any
    starts: Any
    selection: Selection
    rows: Any
    distances: Any


@inlined
def _set_worst(query: Query, distance: float, row: int) -> None:
    """With s as the similarity, Jaccard needs s(q + size) / (1 + s) shared; containment, sq."""
    progress, similarity = query.progress, max(1.0 - distance, 0.0)
    progress.worst_distance, progress.worst_row = distance, row
    least = similarity * query.members.size - _SLACK
    progress.least_overlap = max(math.ceil(least), 1)
    progress.slope = 0.0 if query.search.is_containment else similarity / (1.0 + similarity)
    progress.base = (
        least if query.search.is_containment else progress.slope * query.members.size - _SLACK
    )


@inlined
def begin(query: Query) -> None:
    progress = query.progress
    progress.found = progress.is_overflowing = 0
    progress.lookups = progress.candidates = progress.comparisons = 0
    _set_worst(query, query.search.radius, _BEYOND_ALL_ROWS)


@inlined
def _distance(query: Query, shared: int, size: int) -> float:
    """One division, so that equal fractions give equal distances."""
    whole = query.members.size + (0 if query.search.is_containment else size - shared)
    return (whole - shared) / whole


@inlined
def _comes_before(distance: float, row: int, other_distance: float, other_row: int) -> bool:
    return (distance < other_distance) | ((distance == other_distance) & (row < other_row))


@inlined
def could_be_hit(query: Query, row: int, size: int, most_shared: int) -> bool:
    least = _distance(query, min(most_shared, size, query.members.size), size)
    return _comes_before(least, row, query.progress.worst_distance, query.progress.worst_row)


@routine
def _sink(rows: Any, distances: Any, count: int, place: int, row: int, distance: float) -> None:
    """Put a hit at a place of the heap, or as far below it as it belongs."""
    while 2 * place + 1 < count:
        child = 2 * place + 1
        if child + 1 < count:
            child += _comes_before(
                distances[child], rows[child], distances[child + 1], rows[child + 1]
            )
        if not _comes_before(distance, row, distances[child], rows[child]):
            break
        rows[place], distances[place], place = rows[child], distances[child], child
    rows[place], distances[place] = row, distance


@inlined
def _make_heap(rows: Any, distances: Any, count: int) -> None:
    for place in range(count // 2 - 1, -1, -1):
        _sink(rows, distances, count, place, rows[place], distances[place])


@inlined
def _keep(query: Query, row: int, distance: float) -> None:
    progress, rows, distances, k = query.progress, query.rows, query.distances, query.search.k
    if progress.found == k:
        _sink(rows, distances, k, 0, row, distance)
    elif progress.found == len(rows):
        progress.is_overflowing = 1
        _set_worst(query, -1.0, 0)  # Nothing more can be a hit, so the search soon ends.
    else:
        rows[progress.found], distances[progress.found] = row, distance
        progress.found += 1
        if progress.found == k:
            _make_heap(rows, distances, k)
    if progress.found == k:
        _set_worst(query, distances[0], rows[0])


@routine
def compare(query: Query, row: int) -> None:
    """Measure a row that has not been measured yet, and keep it if it is a hit."""
    if not is_selected(query.selection, row):
        return
    progress = query.progress
    stored = members_at(query.data, query.starts[row * query.search.step])
    if not could_be_hit(query, row, stored.size, stored.size):
        return
    progress.comparisons += 1
    least = max(np.int64(math.ceil(progress.base + progress.slope * stored.size)), 1)
    shared = overlap(query.members, stored, least)
    if shared >= least and could_be_hit(query, row, stored.size, shared):
        _keep(query, row, _distance(query, shared, stored.size))


@inlined
def put_in_order(query: Query) -> None:
    rows, distances = query.rows, query.distances
    _make_heap(rows, distances, query.progress.found)
    for last in range(query.progress.found - 1, 0, -1):
        row, distance = rows[last], distances[last]
        rows[last], distances[last] = rows[0], distances[0]
        _sink(rows, distances, last, 0, row, distance)
