"""QsRank (Zhang, Zhang and Shum, 2012): ranks sign codes by their chance of holding a neighbour.

A vector's code has a bit for each principal axis, which is set if its coordinate is not negative.
Suppose that neighbours are spread evenly within ε of the query's coordinate q. Then a set bit has
the **weight**, or chance, w = clip((q + ε) / 2ε, 0, 1), and a clear bit has 1 - w.

A code's score is the product of its bits' weights. To add instead of multiply, the kernels use a
bit's **cost**, which is the negative logarithm of its weight. A bit's **penalty** is the extra
cost of differing from the query's own bit, scaled to a whole number.
"""

from __future__ import annotations

import math
from typing import Any

import numpy as np
from numba import from_dtype, types

from hashstore.kernels.common.arguments import STRUCT
from hashstore.kernels.common.structs import HASH_TABLE
from hashstore.kernels.common.tables import bucket_span, table_at
from hashstore.kernels.runtime.intrinsics import array_at, array_in, prefetch, stack_array
from hashstore.kernels.runtime.jit import inlined, kernel, reads, routine, writes
from hashstore.kernels.vectors.distance import (
    Found,
    begin,
    finish,
    offer,
    put_in_order,
    selection_of,
    squared_length,
)
from hashstore.kernels.vectors.sketch import (
    ROW_BITS,
    ROW_MASK,
    SEARCH,
    lay_out,
    move_forward,
    project,
    refine,
    score_of_best,
    sign_code,
)
from hashstore.kernels.vectors.structs import (
    CANDIDATES,
    CHECK_BITS,
    CODE_BITS,
    LOOKUPS,
    METHOD,
    NEAREST,
    QSRANK,
    SKETCHER,
    TUNED,
    VECTORS,
)

# Penalties are whole numbers that add up to at most this; a bit of zero weight gets more.
_ALL_PENALTIES = (1 << 16) - 1
# In steps: well above the rounding of a projection, so a vector's own code is never ruled out.
_LEAST_EPSILON = 0.01
_BYTE_VALUES = 256
_CHECK_ENTRIES = _BYTE_VALUES * CHECK_BITS // 8
_CODE_ENTRIES = _BYTE_VALUES * CODE_BITS // 8
_BUCKETS_AHEAD = 6
# If over a quarter of the rows kept after reranking are hits, more hits were probably dropped. The
# search then starts again, and keeps more rows.
_ROOM_PER_HIT = 4


@inlined
def _epsilon(vectors: Any, sketcher: Any, radius: float) -> float:
    return max(math.sqrt(squared_length(radius, vectors.metric)) * sketcher.scale, _LEAST_EPSILON)


@inlined
def _own_weight(coordinate: float, epsilon: float) -> float:
    """The weight of the bit that the query itself has."""
    return min(0.5 + abs(coordinate) / (2 * epsilon), 1.0)


@routine
def _fill_costs(coordinates: Any, epsilon: float, extra_costs: Any) -> None:
    """The extra cost of each bit if it differs from the query's: infinite for a zero weight."""
    for bit in range(len(extra_costs)):
        extra_costs[bit] = 0
    for bit in range(len(coordinates)):
        # log(w / (1 - w)), in a form that keeps its precision when w is near a half.
        share = abs(coordinates[bit]) / epsilon
        extra_costs[bit] = 2 * math.atanh(share) if share < 1 else np.inf


@routine
def _fill_penalties(extra_costs: Any, penalties: Any) -> None:
    finite = 1e-300
    for cost in extra_costs:
        finite += cost if cost < np.inf else 0.0
    for bit in range(len(extra_costs)):
        penalties[bit] = min(extra_costs[bit] / finite * _ALL_PENALTIES, _ALL_PENALTIES + 1)


@routine
def _fill_byte_tables(by_bit: Any, code: int, tables: Any) -> None:
    """For each value of each byte of a code, the sum over its bits that differ from `code`."""
    for byte in range(len(tables) // _BYTE_VALUES):
        table, own = tables[byte * _BYTE_VALUES :], (code >> 8 * byte) & 255
        table[own] = 0
        for bit in range(8):
            for flips in range(1 << bit):
                table[own ^ flips ^ (1 << bit)] = table[own ^ flips] + by_bit[8 * byte + bit]


@routine
def best_buckets(penalties: Any, wanted: int, best: Any, spare: Any) -> int:
    """List the `wanted` cheapest sets of bits to flip, as `penalty << ROW_BITS | bits`, in order.

    For each bit, the list so far is merged with a copy that flips that bit too. The bits are taken
    cheapest first, so later ones change only the end of the list. Sets with a zero weight are left
    out. Returns the length of the list.
    """
    best[0], count, taken = 0, 1, 0
    for _ in range(len(penalties)):
        bit = -1
        for other in range(len(penalties)):
            if not (taken >> other) & 1 and (bit < 0 or penalties[other] < penalties[bit]):
                bit = other
        taken |= 1 << bit
        flip = np.int64(penalties[bit]) << ROW_BITS | 1 << bit
        if penalties[bit] > _ALL_PENALTIES or (count == wanted and flip > best[count - 1]):
            break
        for i in range(count):
            spare[i] = best[i]
        spare[count] = 1 << 62
        plain, flipped = np.uint64(0), np.uint64(0)
        while spare[plain] < flip:
            plain += np.uint64(1)
        count = min(2 * count, wanted)
        for i in range(np.int64(plain), count):
            left, right = spare[plain], spare[flipped] + flip
            best[i] = min(left, right)
            plain += np.uint64(left < right)
            flipped += np.uint64(left >= right)
    return count


@routine
def _gather(
    tuned: Any,
    own_bucket: int,
    buckets: Any,
    byte_tables: Any,
    kept: int,
    candidates: Any,
    work: Any,
) -> int:
    """Read the buckets, keep the `kept` best postings by bucket and check word, and count them."""
    count, worst, crowded = 0, _ALL_PENALTIES, 2 * kept
    low, high = np.uint32(255), np.uint32(_BYTE_VALUES)
    second, third, fourth = byte_tables[high:], byte_tables[2 * high :], byte_tables[3 * high :]
    for entry in array_at(tuned.tables, tuned.table_count, HASH_TABLE):
        table = table_at(entry.address, entry.bucket_bits, entry.postings)
        room = count + entry.postings  # Buckets overlap only in a damaged table.
        for i in range(-2 * _BUCKETS_AHEAD, len(buckets)):
            if i + 2 * _BUCKETS_AHEAD < len(buckets):
                prefetch(table.offsets, own_bucket ^ (buckets[i + 2 * _BUCKETS_AHEAD] & ROW_MASK))
            if 0 <= i + _BUCKETS_AHEAD < len(buckets):
                start, stop = bucket_span(
                    table, own_bucket ^ (buckets[i + _BUCKETS_AHEAD] & ROW_MASK)
                )
                for line in range(start & -16, min(stop, start + 128), 16):
                    prefetch(table.checks, line)
                    prefetch(table.rows, line)
            if i < 0:
                continue
            start, stop = bucket_span(table, own_bucket ^ (buckets[i] & ROW_MASK))
            if buckets[i] >> ROW_BITS > worst or count + stop - start > room:
                break
            work[LOOKUPS] += 1
            work[CANDIDATES] += stop - start
            shared = (buckets[i] & ~ROW_MASK) + entry.first_row
            end, limit = np.uint64(count), (worst + 1) << ROW_BITS
            for at in range(np.uint64(start), np.uint64(stop)):
                word = table.checks[at]
                candidate = (
                    (shared + np.int64(table.rows[at]))
                    + (byte_tables[word & low] + second[(word >> np.uint32(8)) & low])
                    + (third[(word >> np.uint32(16)) & low] + fourth[word >> np.uint32(24)])
                )
                candidates[end] = candidate
                end += np.uint64(candidate < limit)
            count = np.int64(end)
            if count > crowded:
                worst = score_of_best(candidates[:count], kept, worst)
                count = move_forward(candidates[:count], worst)
                crowded = 2 * max(count, kept)
    return move_forward(candidates[:count], score_of_best(candidates[:count], kept, worst))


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
    words: Any,
    candidates: Any,
    heaps: Any,
    distances: Any,
    rows: Any,
    work: Any,
) -> int:
    """Probe the best buckets, rerank on check words and refine. Returns the queries answered."""
    tuned = array_in(tuned_struct, 0, 1, TUNED)[0]
    vectors = array_at(tuned.vectors, 1, VECTORS)[0]
    sketcher = array_at(tuned.sketcher, 1, SKETCHER)[0]
    found, nearest = Found(distances, rows, k, selection_of(vectors, selection)), heaps[0]
    own = lay_out(floats, vectors.dim, sketcher.sketch_bytes)
    extra_costs, penalties = stack_array(CODE_BITS, np.float64), stack_array(CODE_BITS, np.int64)
    byte_tables = stack_array(_CHECK_ENTRIES, np.int64)
    epsilon = _epsilon(vectors, sketcher, min(radius, tuned.epsilon))
    bucket_bits = tuned.bucket_bits
    nearest.start = 0
    for query in range(len(queries)):
        if nearest.start + min(k, vectors.rows) > len(rows):
            return query
        project(vectors, sketcher, queries[query], own)
        code = sign_code(own.coordinates)
        _fill_costs(
            own.coordinates[: min(bucket_bits + CHECK_BITS, vectors.dim)], epsilon, extra_costs
        )
        _fill_penalties(extra_costs, penalties)
        buckets = words[: best_buckets(penalties[:bucket_bits], probes, words, words[probes:])]
        for bit in range(CODE_BITS):
            penalties[bit] <<= ROW_BITS
        _fill_byte_tables(penalties[bucket_bits:], code >> bucket_bits, byte_tables)
        kept, own_bucket = reranked, code & ((1 << bucket_bits) - 1)
        while True:
            work[query, METHOD], work[query, LOOKUPS], work[query, CANDIDATES] = QSRANK, 0, 0
            count = _gather(tuned, own_bucket, buckets, byte_tables, kept, candidates, work[query])
            begin(nearest, queries[query], radius, floors, query)
            refine(tuned, queries[query], own, candidates, count, found, nearest)
            if count < kept or _ROOM_PER_HIT * nearest.count <= kept:
                break
            kept = 2 * _ROOM_PER_HIT * max(kept // 2, nearest.count)
        work[query, CANDIDATES] += vectors.rows - tuned.tail_start
        finish(found, nearest, work[query])
    return len(queries)


@kernel(
    types.void(
        STRUCT,
        reads(types.float32),
        STRUCT,
        types.int64,
        types.float64,
        writes(types.float32),
        writes(from_dtype(NEAREST)),
        writes(types.float64),
        writes(types.int64),
    )
)
def rank(
    tuned_struct: Any,
    query: Any,
    selection: Any,
    k: int,
    radius: float,
    floats: Any,
    heaps: Any,
    costs: Any,
    rows: Any,
) -> None:
    """The k rows whose whole codes cost least, with ε at `radius`. A zero score is left out."""
    tuned = array_in(tuned_struct, 0, 1, TUNED)[0]
    vectors = array_at(tuned.vectors, 1, VECTORS)[0]
    sketcher = array_at(tuned.sketcher, 1, SKETCHER)[0]
    found, best = Found(costs, rows, k, selection_of(vectors, selection)), heaps[0]
    own = lay_out(floats, vectors.dim, sketcher.sketch_bytes)
    project(vectors, sketcher, query, own)
    coordinates = own.coordinates[: min(vectors.dim, CODE_BITS)]
    epsilon = _epsilon(vectors, sketcher, radius)
    extra_costs = stack_array(CODE_BITS, np.float64)
    byte_tables = stack_array(_CODE_ENTRIES, np.float64)
    _fill_costs(coordinates, epsilon, extra_costs)
    _fill_byte_tables(extra_costs, sign_code(own.coordinates), byte_tables)
    least = 0.0
    for coordinate in coordinates:
        least -= math.log(_own_weight(coordinate, epsilon))
    derived = array_at(tuned.derived, vectors.rows * tuned.row_bytes, np.uint8)
    best.start, best.count, best.limit = 0, 0, 1e300
    for row in range(vectors.rows):
        cost = least
        for byte in range(CODE_BITS // 8):
            cost += byte_tables[byte * _BYTE_VALUES + derived[row * tuned.row_bytes + byte]]
        if cost <= best.limit:
            offer(found, best, row, cost)
    put_in_order(found, best)
