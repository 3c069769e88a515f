"""Estimates a query's distance from compact codes, as integers that sort as the estimates do.

For vectors it is the estimator of RaBitQ (Gao and Long): a row's digits are scaled so that its
product with itself is exact. The error then shrinks as the query comes nearer to the row.
"""

from __future__ import annotations

import math
from typing import Any, NamedTuple

import numpy as np

from hashstore.kernels.bounds.lanes import add_byte_products, greatest
from hashstore.kernels.graph.lanes import as_floats, whole_total
from hashstore.kernels.graph.structs import (
    HAMMING,
    LARGEST_COORDINATE,
    LINE_SLOTS,
    LINE_WORDS,
    MIDDLE_DIGIT,
    TRAILER_WORDS,
)
from hashstore.kernels.runtime.intrinsics import LANES, array_at, array_in, popcount, prefetch
from hashstore.kernels.runtime.jit import inlined, routine
from hashstore.kernels.runtime.lanes import store
from hashstore.kernels.vectors.distance import centre_on, dot
from hashstore.kernels.vectors.lanes import load, magnitude, multiply_add, spread, where_less
from hashstore.kernels.vectors.sketch import clip
from hashstore.kernels.vectors.structs import COSINE, INNER_PRODUCT, SKETCH_BLOCK

_LOW_DIGITS = 0x0F0F0F0F
# Wide codes are read in order, so the processor fetches the rest by itself.
_MOST_WORDS_PREFETCHED = 4 * LINE_WORDS


class Probe(NamedTuple):
    """A query as one graph sees it: a signed byte for each slot, or else its binary code.

    An estimate is `base + term - step * factor * (product - bias)`, with a row's term and step.
    """

    words: Any
    code_words: int
    is_binary: bool
    base: float
    factor: float
    bias: float


@routine
def _project(values: Any, axes_at: int, out: Any) -> None:
    """A vector times the `axes` of a GRAPH."""
    axes = array_at(axes_at, len(values) * len(out) // 2, np.int32)
    high_half, shift, at = spread(np.int32(-1 << 16)), spread(np.int32(16)), 0
    for column in range(0, len(out), SKETCH_BLOCK):
        first = second = third = fourth = spread(np.float32(0))
        for value in values:
            own, left, right = spread(value), load(axes, at), load(axes, at + LANES)
            first = multiply_add(own, as_floats(left & high_half), first)
            second = multiply_add(own, as_floats(right & high_half), second)
            third = multiply_add(own, as_floats(left << shift), third)
            fourth = multiply_add(own, as_floats(right << shift), fourth)
            at += 2 * LANES
        store(out, column, first)
        store(out, column + LANES, second)
        store(out, column + 2 * LANES, third)
        store(out, column + 3 * LANES, fourth)


@routine
def aim(
    items: Any, graph: Any, query: Any, floats: Any, weights: Any
) -> tuple[float, float, float]:
    """Write a vector's weight for each slot. Returns the base, factor and bias of its probe."""
    dim, slots = items.dim, graph.code_words // LINE_WORDS * LINE_SLOTS
    mean, centred, projected = (
        array_at(graph.mean, dim, np.float64),
        floats[:dim],
        floats[dim:][:slots],
    )
    if items.metric == INNER_PRODUCT:
        stretch = graph.length / max(math.sqrt(dot(query, query)), 1e-300)
        for i in range(dim):
            centred[i] = (query[i] * stretch - mean[i]) * graph.scale
        base = 2 * (graph.length**2 - stretch * dot(query, mean)) * graph.scale**2
    else:
        centre_on(items, query, mean, graph.scale, centred)
        clip(centred, LARGEST_COORDINATE)
        base = dot(centred, centred)
    _project(centred, graph.axes, projected)
    largest = spread(np.float32(1e-30))
    for slot in range(0, slots, LANES):
        sizes = magnitude(load(projected, slot))
        largest = where_less(largest, sizes, sizes, largest)
    step = greatest(largest) / np.float32(127)
    small, inverse, total = array_in(weights, 0, slots, np.int8), np.float32(1) / step, np.int32(0)
    for slot in range(slots):
        weight = np.int32(projected[slot] * inverse + np.float32(128.5)) - np.int32(128)
        small[slot] = weight
        total = np.int32(total + weight)
    return base, 2.0 * step, MIDDLE_DIGIT * total


@inlined
def as_estimate(items: Any, graph: Any, distance: float, query_square: float) -> float:
    """What a perfect estimate of a true distance would be."""
    if items.metric == HAMMING:
        return distance
    if items.metric == INNER_PRODUCT:
        product = (1 - distance) / math.sqrt(max(query_square, 1e-300))
        return 2 * graph.length * (graph.length - product) * graph.scale**2
    return (2 * distance if items.metric == COSINE else distance * distance) * graph.scale**2


@inlined
def ordered(estimate: float) -> int:
    """An integer that sorts as the float does, in the high half of a word."""
    bits = np.int64(np.float32(estimate).view(np.int32))
    return (bits ^ (bits >> 31 & 0x7FFFFFFF)) << 32


@inlined
def estimate_in(entry: int) -> float:
    bits = entry >> 32
    return np.int32(bits ^ (bits >> 31 & 0x7FFFFFFF)).view(np.float32)


@inlined
def _add_line(sums: Any, codes: Any, start: int, probe: Probe, line: int) -> Any:
    both, digits = load(codes, start + line * LINE_WORDS), spread(np.int32(_LOW_DIGITS))
    low, high = load(probe.words, 2 * line * LANES), load(probe.words, (2 * line + 1) * LANES)
    return add_byte_products(
        sums, (both & digits, both >> spread(np.int32(4)) & digits), (low, high)
    )


@routine
def fetch_all(layer: Any, probe: Probe, nodes: Any) -> None:
    """Start to read the nodes' codes."""
    words = probe.code_words
    codes = array_at(layer.codes, layer.count * words, np.int32)
    if words <= 2 * LINE_WORDS and (words % LINE_WORDS == 0 or words < LINE_WORDS):
        for node in nodes:  # Such a code seldom spans more than two lines.
            prefetch(codes, node * words), prefetch(codes, node * words + words - 1)
        return
    for node in nodes:
        for word in range(0, min(words, _MOST_WORDS_PREFETCHED), LINE_WORDS):
            prefetch(codes, node * words + word)
        prefetch(codes, node * words + words - 1)


@routine
def estimate_all(layer: Any, probe: Probe, nodes: Any, entries: Any) -> None:
    """For each node, write its estimate in order, and twice the node below that."""
    words = probe.code_words
    codes = array_at(layer.codes, layer.count * words, np.int32)
    if probe.is_binary:
        asked = array_in(probe.words, 0, words // 2, np.uint64)
        for i in range(len(nodes)):
            code, differing = array_in(codes, nodes[i] * words, words // 2, np.uint64), 0
            for word in range(np.uint64(words // 2)):
                differing += popcount(code[word] ^ asked[word])
            entries[i] = ordered(differing) | 2 * np.int64(nodes[i])
        return
    base, factor, bias = np.float32(probe.base), np.float32(probe.factor), np.float32(probe.bias)
    for i in range(len(nodes)):
        start = nodes[i] * words
        sums = _add_line(spread(np.int32(0)), codes, start, probe, 0)
        if words > LINE_WORDS:
            sums = _add_line(sums, codes, start, probe, 1)
        trailer = array_in(codes, start + words - TRAILER_WORDS, TRAILER_WORDS, np.float32)
        estimate = base + trailer[0] - trailer[1] * factor * (np.float32(whole_total(sums)) - bias)
        entries[i] = ordered(estimate) | 2 * np.int64(nodes[i])
