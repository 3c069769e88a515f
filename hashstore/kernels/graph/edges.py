"""Chooses each node's edges from its candidates, and sees that every node can be reached."""

from __future__ import annotations

from typing import Any

import numpy as np
from numba import types

from hashstore.kernels.bounds.lanes import add_byte_products
from hashstore.kernels.graph.lanes import whole_total
from hashstore.kernels.graph.neighbours import NODES, POINTS
from hashstore.kernels.graph.structs import DEGREE, NO_NEIGHBOUR, NODE_WORDS
from hashstore.kernels.runtime.intrinsics import LANES, array_in, popcount, prefetch, stack_array
from hashstore.kernels.runtime.jit import inlined, kernel, reads, writes
from hashstore.kernels.vectors.lanes import load, spread

MOST_CANDIDATES = 256
_EDGES = writes(types.int32, 2)


@inlined
def _distance(points: Any, norms: Any, first: int, second: int) -> int:
    words = points.shape[1]
    if not len(norms):
        left = array_in(points, first * words, words // 2, np.uint64)
        right, differing = array_in(points, second * words, words // 2, np.uint64), 0
        for word in range(words // 2):
            differing += popcount(left[word] ^ right[word])
        return differing
    sums = spread(np.int32(0))
    for word in range(0, words, LANES):
        own, other = load(points, first * words + word), load(points, second * words + word)
        sums = add_byte_products(sums, (own,), (other,))
    return np.int64(norms[first]) + norms[second] - 2 * np.int64(whole_total(sums))


@kernel(types.void(POINTS, NODES, reads(types.int64, 2), NODES, types.float64, _EDGES))
def prune(points: Any, norms: Any, candidates: Any, nodes: Any, slack: float, edges: Any) -> None:
    """Choose the edges of some nodes from their candidates, by the rule of Vamana.

    A candidate is left out if a nearer one that was kept is closer to it than the node is. A second
    round, while there is room, leaves it out only if that one is `slack` times closer.
    """
    words, width = points.shape[1], candidates.shape[1]
    # For each candidate: how many edges it was compared with, and its least distance from those.
    compared, least = stack_array(MOST_CANDIDATES, np.int64), stack_array(MOST_CANDIDATES, np.int64)
    for i in range(len(edges)):
        for entry in candidates[min(i + 1, len(edges) - 1)]:
            for word in range(0, words if entry != NO_NEIGHBOUR else 0, LANES):
                prefetch(points, (entry & 0xFFFFFFFF) * words + word)
        kept, count = edges[i], 0
        compared[:width], least[:width] = 0, 1 << 40
        for factor in (1.0, slack):
            for place in range(width):
                entry = candidates[i, place]
                if entry == NO_NEIGHBOUR or count == DEGREE:
                    break
                other, apart = entry & 0xFFFFFFFF, entry >> 32
                while compared[place] < count and factor * least[place] > apart:
                    found = _distance(points, norms, kept[compared[place]], other)
                    least[place] = min(least[place], found)
                    compared[place] += 1
                if factor * least[place] > apart:
                    kept[count], least[place] = other, -1
                    count += 1
        kept[count:] = nodes[i]


@inlined
def _link(edges: Any, source: int, target: int) -> bool:
    """False if the source has no room."""
    for place in range(DEGREE):
        if edges[source, place] == source or edges[source, place] == target:
            edges[source, place] = target
            return True
    return False


@kernel(types.void(_EDGES, types.int64, writes(types.int32)))
def link_back(edges: Any, fewest: int, incoming: Any) -> None:
    """Link a node that few edges lead to from its own neighbours. `incoming` must be zeros."""
    for node in range(len(edges)):
        for target in edges[node, :DEGREE]:
            incoming[target] += target != node
    for node in range(len(edges)):
        linked = 0
        for source in edges[node, : DEGREE if incoming[node] < fewest else 0]:
            if source != node and linked < fewest:
                linked += _link(edges, source, node)


@kernel(types.void(_EDGES, NODES, reads(types.int32, 2)))
def link_as_above(edges: Any, upper_nodes: Any, upper_edges: Any) -> None:
    """Copy the upper layer's edges into the base, where there is room. They join its parts."""
    for upper in range(len(upper_nodes)):
        for target in upper_edges[upper, :DEGREE]:
            if target != upper:
                _link(edges, upper_nodes[upper], upper_nodes[target])


@kernel(
    types.int64(
        reads(types.int32, 2),
        NODES,
        writes(types.boolean),
        writes(types.int32),
        writes(types.int32),
    )
)
def reach_from(edges: Any, starts: Any, is_reached: Any, waiting: Any, needed: Any) -> int:
    """Mark all that can be reached from each of `starts` in turn.

    Lists in `needed` those that had not been reached before their turn, and counts them.
    """
    count = 0
    for start in starts:
        if is_reached[start]:
            continue
        needed[count], waiting[0], is_reached[start], done, size = start, start, True, 0, 1
        count += 1
        while done < size:
            coming = waiting[min(done + 8, size - 1)] * np.int64(NODE_WORDS)
            prefetch(edges, coming), prefetch(edges, coming + LANES)
            for target in edges[waiting[done], :DEGREE]:
                if not is_reached[target]:
                    is_reached[target], waiting[size] = True, target
                    size += 1
            done += 1
    return count
