"""Finds candidates for a graph's edges, by comparing many points with many.

A point is a row of 32-bit words. With `norms`, which are the squared lengths, its bytes are
coordinates from 0 to 127, in whole cache lines. Without them it is a binary code.
"""

from __future__ import annotations

from typing import Any

import numpy as np
from numba import types

from hashstore.kernels.bounds.lanes import add_byte_products
from hashstore.kernels.graph.lanes import ones_in
from hashstore.kernels.graph.structs import NO_NEIGHBOUR, TILE_NODES
from hashstore.kernels.runtime.intrinsics import (
    LANES,
    array_in,
    prefetch,
    stack_array,
    trailing_zeros,
    without_lowest_bit,
)
from hashstore.kernels.runtime.jit import inlined, kernel, reads, routine, writes
from hashstore.kernels.runtime.lanes import store
from hashstore.kernels.vectors.lanes import convert, load, not_less, spread

POINTS, NODES = reads(types.int32, 2), reads(types.int32)
# Four points are compared with two blocks at a time, so that eight sums are in flight.
_ASKED, _MEMBERS = 4, 2 * LANES
_SUMS = _ASKED * _MEMBERS
_FAR = 1 << 29


@inlined
def _step(sums: Any, block: Any, word: int, is_binary: bool) -> Any:
    if is_binary:
        return sums + ones_in(block ^ spread(word))
    return add_byte_products(sums, (block,), (spread(word),))


@inlined
def _compare(points: Any, four: Any, tile: Any, start: int, is_binary: bool, sums: Any) -> None:
    first, second = points[four[0]], points[four[1]]
    third, fourth = points[four[2]], points[four[3]]
    a = b = c = d = e = f = g = h = spread(np.int32(0))
    for word in range(np.uint64(points.shape[1])):
        at = start + np.int64(word) * _MEMBERS
        low, high = load(tile, at), load(tile, at + LANES)
        a, b = _step(a, low, first[word], is_binary), _step(b, high, first[word], is_binary)
        c, d = _step(c, low, second[word], is_binary), _step(d, high, second[word], is_binary)
        e, f = _step(e, low, third[word], is_binary), _step(f, high, third[word], is_binary)
        g, h = _step(g, low, fourth[word], is_binary), _step(h, high, fourth[word], is_binary)
    store(sums, 0, a), store(sums, LANES, b), store(sums, 2 * LANES, c), store(sums, 3 * LANES, d)
    store(sums, 4 * LANES, e), store(sums, 5 * LANES, f)
    store(sums, 6 * LANES, g), store(sums, 7 * LANES, h)


@inlined
def keep(best: Any, entry: int) -> None:
    """Put an entry in its place in a sorted list that drops its last."""
    place = len(best) - 1
    while place > 0 and best[place - 1] > entry:
        best[place] = best[place - 1]
        place -= 1
    best[place] = entry


@routine
def _transpose(points: Any, norms: Any, members: Any, tile: Any, tile_norms: Any) -> None:
    words = points.shape[1]
    for i in range(TILE_NODES):
        tile_norms[i] = _FAR
    for i in range(len(members)):
        for word in range(0, words, LANES):
            prefetch(points, members[min(i + 8, len(members) - 1)] * words + word)
        point, start = points[members[i]], i // _MEMBERS * _MEMBERS * words + i % _MEMBERS
        tile_norms[i] = norms[members[i]] if len(norms) else 0
        for word in range(words):
            tile[np.uint64(start + word * _MEMBERS)] = point[word]


@kernel(
    types.void(
        POINTS, NODES, NODES, NODES, types.boolean, writes(types.int32), writes(types.int64, 2)
    )
)
def nearest_among(
    points: Any, norms: Any, asked: Any, members: Any, skips_itself: bool, tile: Any, best: Any
) -> None:
    """Fill each row of `best` with the members nearest to one of the `asked` nodes, in order.

    `tile` needs room for TILE_NODES points.
    """
    words, is_binary, last = points.shape[1], len(norms) == 0, best.shape[1] - 1
    four, sums = stack_array(_ASKED, np.int64), stack_array(_SUMS, np.int32)
    tile_norms = stack_array(TILE_NODES, np.int32)
    weight = spread(np.int32(1 if is_binary else -2))
    array_in(best, 0, best.size, np.int64)[:] = NO_NEIGHBOUR
    for first in range(0, len(members), TILE_NODES):
        some = members[first : first + TILE_NODES]
        _transpose(points, norms, some, tile, tile_norms)
        for top in range(0, len(asked), _ASKED):
            for i in range(_ASKED):
                four[i] = asked[min(top + i, len(asked) - 1)]
            for start in range(0, len(some), _MEMBERS):
                if is_binary:
                    _compare(points, four, tile, start * words, True, sums)
                else:
                    _compare(points, four, tile, start * words, False, sums)
                for i in range(min(_ASKED, len(asked) - top)):
                    own, norm = best[top + i], np.int32(0 if is_binary else norms[four[i]])
                    worst = spread(np.float32(min(own[last] >> 32, _FAR // 2)))
                    near = 0
                    for half in range(0, _MEMBERS, LANES):
                        found = load(sums, i * _MEMBERS + half) * weight + spread(norm)
                        found = found + load(tile_norms, start + half)
                        store(sums, i * _MEMBERS + half, found)
                        near |= not_less(worst, convert(found, np.float32)) << half
                    while near:
                        lane = trailing_zeros(near)
                        near = without_lowest_bit(near)
                        member = some[start + lane]
                        entry = np.int64(sums[i * _MEMBERS + lane]) << 32 | member
                        if entry < own[last] and not (skips_itself and member == four[i]):
                            keep(own, entry)


@inlined
def _keep_once(candidates: Any, entry: int) -> None:
    if entry < candidates[len(candidates) - 1]:
        is_known = False
        for i in range(len(candidates)):
            is_known |= candidates[i] == entry
        if not is_known:
            keep(candidates, entry)


@kernel(types.void(NODES, reads(types.int64, 2), writes(types.int64, 2)))
def note_candidates(asked: Any, best: Any, candidates: Any) -> None:
    """Offer each pair that `nearest_among` found to the candidates of both its nodes."""
    width = candidates.shape[1]
    for node in asked:
        for word in range(0, width, 8):
            prefetch(candidates, node * width + word)
    for i in range(len(asked)):
        for entry in best[i]:
            if entry != NO_NEIGHBOUR:
                _keep_once(candidates[asked[i]], entry)
                _keep_once(candidates[entry & 0xFFFFFFFF], entry >> 32 << 32 | asked[i])
