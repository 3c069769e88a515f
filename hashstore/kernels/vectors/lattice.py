"""Query-adaptive lattice hashing (Jégou, Amsaleg, Schmid and Gros, 2008).

E8 is a regular grid of points in eight dimensions, and a **cell** is the region nearest to one
point. A hash function takes a few 8-dimensional **views** of a vector, and combines the E8 points
that are nearest to them. The squared distance to those points is the function's **relevance
criterion**: the smaller it is, the likelier that a neighbour shares the cell. Each lane works on a
different function.
"""

from __future__ import annotations

from typing import Any

import numpy as np
from numba import types

from hashstore.kernels.common.arguments import STRUCT
from hashstore.kernels.common.sorting import sort
from hashstore.kernels.common.structs import HASH_TABLE
from hashstore.kernels.common.tables import bucket_span, hashed_posting, mix, table_at
from hashstore.kernels.runtime.intrinsics import LANES, array_at, array_in, prefetch, stack_array
from hashstore.kernels.runtime.jit import inlined, kernel, reads, routine, writes
from hashstore.kernels.runtime.lanes import store
from hashstore.kernels.vectors.distance import Found, begin, finish, selection_of
from hashstore.kernels.vectors.lanes import convert, load, magnitude, rounded, spread, where_less
from hashstore.kernels.vectors.sketch import (
    SEARCH,
    Projected,
    clip,
    lay_out,
    multiply,
    project,
    refine,
    write_sketch,
)
from hashstore.kernels.vectors.structs import (
    CANDIDATES,
    LATTICE,
    LATTICES,
    LOOKUPS,
    METHOD,
    SKETCHER,
    TUNED,
    VECTORS,
)

_VIEW = 8 * LANES
_MOST_TABLES = 256
# Coordinates are clipped to this many cells. Beyond it, float32 cannot hold a sum of eight
# half-integers exactly.
_FURTHEST = 1 << 19
_MULTIPLIER = 0x2C9277B5


@inlined
def _every(value: float) -> Any:
    return spread(np.float32(value))


@routine
def _nearest_in_coset(view: Any, shift: float, points: Any, squares: Any) -> None:
    """Find the nearest points of D8 + shift. D8 is the integer points whose sum is even.

    Round each coordinate. If the sum is odd, round the one with the largest error the other way.
    """
    parity = square = worst_at = _every(0)
    worst = _every(-1)
    for i in range(8):
        value = load(view, i * LANES) - _every(shift)
        whole = rounded(value)
        error = magnitude(value - whole)
        parity, square = parity + whole, square + error * error
        worst_at = where_less(worst, error, _every(i), worst_at)
        worst = where_less(worst, error, error, worst)
    odd = magnitude(parity - rounded(parity * _every(0.5)) * _every(2))
    store(squares, 0, square + odd * (_every(1) - worst - worst))
    for i in range(8):
        value = load(view, i * LANES) - _every(shift)
        whole = rounded(value)
        other_way = where_less(value, whole, whole - odd, whole + odd)
        chosen = where_less(magnitude(worst_at - _every(i)), _every(0.5), other_way, whole)
        store(points, i * LANES, chosen + _every(shift))


@routine
def decode(view: Any, squares: Any) -> None:
    """Replace eight rows of lanes with their nearest points of E8: D8 together with D8 + ½.

    The squared distances to those points are added to `squares`.
    """
    whole, halves = stack_array(_VIEW, np.float32), stack_array(_VIEW, np.float32)
    to_whole, to_halves = stack_array(LANES, np.float32), stack_array(LANES, np.float32)
    _nearest_in_coset(view, 0.0, whole, to_whole)
    _nearest_in_coset(view, 0.5, halves, to_halves)
    first, second = load(to_whole, 0), load(to_halves, 0)
    for at in range(0, _VIEW, LANES):
        store(view, at, where_less(second, first, load(halves, at), load(whole, at)))
    store(squares, 0, load(squares, 0) + where_less(second, first, second, first))


@routine
def _hash(lattices: Any, own: Projected, hashes: Any, criteria: Any) -> None:
    """Every function's cell, as a 32-bit hash, and its relevance criterion, squared."""
    views = own.rest[: lattices.tables * lattices.lattices * 8]
    if lattices.axes:
        multiply(own.coordinates[: lattices.axes], lattices.mixing, views)
    else:
        components = array_at(lattices.mixing, len(views), np.uint32)
        for i in range(len(views)):
            views[i] = own.centred[components[i]]
    offsets = array_at(lattices.offsets, len(views), np.float32)
    for at in range(0, len(views), LANES):
        store(views, at, load(views, at) * _every(lattices.inverse_width) - load(offsets, at))
    clip(views, _FURTHEST)
    for first in range(0, lattices.tables, LANES):
        store(criteria, first, _every(0))
        mixed = spread(np.int32(0))
        for lattice in range(lattices.lattices):
            view = views[(first * lattices.lattices + lattice * LANES) * 8 :]
            decode(view, criteria[first:])
            for at in range(0, _VIEW, LANES):
                doubled = convert(load(view, at) * _every(2), np.int32)
                mixed = (mixed + doubled) * spread(np.int32(_MULTIPLIER))
        store(hashes, first, mixed)


@kernel(
    types.void(
        STRUCT,
        STRUCT,
        STRUCT,
        writes(types.float32),
        writes(types.int8, 2),
        writes(types.float32, 2),
    )
)
def hash_rows(
    vectors_struct: Any,
    sketcher_struct: Any,
    lattices_struct: Any,
    floats: Any,
    derived: Any,
    criteria: Any,
) -> None:
    """Write each vector's sketch and hashes. `criteria` has a row for each, or one for all."""
    vectors = array_in(vectors_struct, 0, 1, VECTORS)[0]
    sketcher = array_in(sketcher_struct, 0, 1, SKETCHER)[0]
    lattices = array_in(lattices_struct, 0, 1, LATTICES)[0]
    own = lay_out(floats, vectors.dim, sketcher.sketch_bytes)
    for row in range(vectors.rows):
        write_sketch(vectors, sketcher, row, own, derived[row])
        hashes = array_in(derived[row], sketcher.sketch_bytes, lattices.tables, np.int32)
        _hash(lattices, own, hashes, criteria[min(row, len(criteria) - 1)])


@kernel(types.void(reads(types.int32), types.int64, writes(types.int64)))
def postings_of(hashes: Any, bucket_bits: int, postings: Any) -> None:
    for i in range(len(hashes)):
        postings[i] = hashed_posting(mix(hashes[i]), bucket_bits)


@routine
def _gather(tuned: Any, chosen: Any, hashes: Any, seen: Any, candidates: Any) -> int:
    """List the rows that share a cell with the query in the chosen tables, once each."""
    entries = array_at(tuned.tables, tuned.table_count, HASH_TABLE)
    count = 0
    for first in range(0, len(entries), len(hashes)):
        for stage in range(3):  # Fetch the offsets, then the postings, and only then read.
            for choice in chosen:
                number = choice % _MOST_TABLES
                entry = entries[first + number]
                table = table_at(entry.address, entry.bucket_bits, entry.postings)
                posting = hashed_posting(mix(hashes[number]), entry.bucket_bits)
                if stage == 0:
                    prefetch(table.offsets, posting >> 32)
                    continue
                start, stop = bucket_span(table, posting >> 32)
                if stage == 1:
                    prefetch(table.checks, start)
                    prefetch(table.rows, start)
                    continue
                for at in range(np.uint64(start), np.uint64(stop)):
                    row = entry.first_row + np.int64(table.rows[at])
                    if table.checks[at] == np.uint32(posting) and row < tuned.tail_start:
                        word = np.uint64(row >> 6)
                        candidates[np.uint64(count)] = row
                        count += 1 - ((seen[word] >> (row & 63)) & 1)
                        seen[word] |= 1 << (row & 63)
    for row in candidates[:count]:
        seen[np.uint64(row >> 6)] = 0
    return count


@kernel(SEARCH)
def search(
    tuned_struct: Any,
    queries: Any,
    floors: Any,
    selection: Any,
    k: int,
    radius: float,
    probes: int,
    reranked: int,
    floats: Any,
    seen: Any,
    candidates: Any,
    heaps: Any,
    distances: Any,
    rows: Any,
    work: Any,
) -> int:
    """Probe the most relevant tables and refine all they hold. Returns the queries answered.

    `seen` has a bit for each row. All must be clear at the start, and are clear again at the end.
    """
    tuned = array_in(tuned_struct, 0, 1, TUNED)[0]
    vectors = array_at(tuned.vectors, 1, VECTORS)[0]
    sketcher = array_at(tuned.sketcher, 1, SKETCHER)[0]
    lattices = array_at(tuned.lattices, 1, LATTICES)[0]
    found, nearest = Found(distances, rows, k, selection_of(vectors, selection)), heaps[0]
    own = lay_out(floats, vectors.dim, sketcher.sketch_bytes)
    hashes = stack_array(_MOST_TABLES, np.int32)[: lattices.tables]
    order = stack_array(_MOST_TABLES, np.int64)[: lattices.tables]
    criteria = stack_array(_MOST_TABLES, np.float32)
    nearest.start = 0
    for query in range(len(queries)):
        if nearest.start + min(k, vectors.rows) > len(rows):
            return query
        project(vectors, sketcher, queries[query], own)
        _hash(lattices, own, hashes, criteria)
        for table in range(len(order)):
            order[table] = np.int64(criteria[table] * (1 << 30)) * _MOST_TABLES + table
        sort(order)
        count = _gather(tuned, order[:probes], hashes, seen, candidates)
        work[query, METHOD] = LATTICE
        work[query, LOOKUPS] = probes * tuned.table_count // len(order)
        work[query, CANDIDATES] = count + vectors.rows - tuned.tail_start
        begin(nearest, queries[query], radius, floors, query)
        refine(tuned, queries[query], own, candidates, count, found, nearest)
        finish(found, nearest, work[query])
    return len(queries)
