"""Streams every pair of rows within a radius, exactly, in bounded memory.

Searching for each code in turn would miss the cache at every step. A join instead builds its own
tables, with substrings that suit the radius. It goes through the buckets in order, and compares
each whole bucket with those near it. Each table's radius and its budget of differing bits are those
of multi-index search; see `kernels.hamming.plan`.
"""

from __future__ import annotations

import itertools
import math
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from hashstore import kernels
from hashstore.engine.joins.join import RowPairs, Side, block_pairs
from hashstore.engine.search.request import in_threads
from hashstore.engine.tables.building import build_table
from hashstore.kernels.hamming.structs import JOINED_TABLES
from hashstore.kernels.memory import struct
from hashstore.kinds.codes.costs import usual_costs
from hashstore.kinds.codes.hashing import (
    CHECK_BITS,
    BitHash,
    flip_masks,
    substring_hashes,
    unpacked,
    varying_bits,
)
from hashstore.kinds.codes.metrics import Metric
from hashstore.kinds.codes.scan_join import pairs_by_scanning
from hashstore.storage.tables import Table

BLOCK_WORDS = 1 << 24
_PAIRS_PER_CHUNK = 1 << 18
_MOST_SUBSTRINGS = 96
_SAMPLE_ROWS = 2048

# Nanoseconds: to set up a table, to file a row, to visit a bucket, to compare a posting with a
# vector of others, and to read a pair of codes.
_TABLE, _FILE, _VISIT, _COMPARE, _VERIFY = 300_000.0, 10.0, 6.0, 4.0, 40.0


class CodeJoin(NamedTuple):
    """The `Join` of codes, which are rows of 64-bit words. `radius` is a whole number."""

    metric: Metric
    radius: int
    threads: int

    @property
    def distance_type(self) -> type[np.number]:
        return self.metric.distance_type

    @property
    def only_copies(self) -> bool:
        return self.radius == 0

    def pairs(self, left: Side, right: Side | None) -> Iterator[RowPairs]:
        size = max(BLOCK_WORDS // left.items.shape[1], 1)
        for first, second in block_pairs(left.blocks(size), right and right.blocks(size)):
            for found in _join(first, second, *self):
                if len(found.left):
                    distances = self.metric.distances(found.distances)
                    yield RowPairs(
                        first.rows[found.left], (second or first).rows[found.right], distances
                    )

    def first_copies(self, side: Side) -> np.ndarray:
        firsts = np.empty(len(side.rows), np.int64)
        slots = np.full(1 << (len(firsts) * 3 // 2).bit_length(), -1)
        kernels.hamming.joins.first_copies(side.items, side.rows, slots, firsts)
        return np.where(self.metric.is_near_itself(*side, self.radius), firsts, side.rows)


def _join(
    left: Side, right: Side | None, metric: Metric, radius: int, threads: int
) -> Iterator[RowPairs]:
    """Pairs of positions in two blocks."""
    first = left.items.take(left.rows, axis=0)
    second = first if right is None else right.items.take(right.rows, axis=0)
    if not metric.suits_tables:
        return pairs_by_scanning(first, second, metric, radius, threads)
    sample = [codes[:: len(codes) // _SAMPLE_ROWS + 1] for codes in (first, second)]
    order = varying_bits(unpacked(np.concatenate(sample)))
    lengths = _cheapest_lengths(len(order), radius, first, second)
    if lengths is None:
        return pairs_by_scanning(first, second, metric, radius, threads)
    # Adjacent bits tend to be correlated, so they are dealt out to different substrings.
    dealt = np.concatenate([order[n :: len(lengths)][:length] for n, length in enumerate(lengths)])
    return _by_tables(first, second, substring_hashes(dealt, lengths), radius, threads)


def _table_radii(radius: int, count: int) -> list[int]:
    return [(radius - table) // count for table in range(count)]


def _budget(radii: list[int], table: int, spanned: int) -> int:
    """The most bits in which a pair may differ over a table's bucket and check word together."""
    return sum(radii[(table + later) % len(radii)] + 1 for later in range(spanned + 1)) - 1


def _cheapest_lengths(
    bits: int, radius: int, first: np.ndarray, second: np.ndarray
) -> list[int] | None:
    """The substrings that would join uniform codes fastest, or None if a scan would."""
    share = 0.5 if first is second else 1.0
    least, best = (
        share * len(first) * len(second) * usual_costs(first.shape[1], len(second)).scan_pooled,
        None,
    )
    if least < _TABLE:
        return None
    longest = max(len(first), len(second)).bit_length()
    for count, cap in itertools.product(range(1, _MOST_SUBSTRINGS + 1), (longest - 4, longest - 1)):
        length = min(bits // count, cap)
        if length < 1 or radius // count >= length:
            continue
        radii = _table_radii(radius, count)
        bucket = len(second) / 2**length
        check_bits = min(CHECK_BITS, length * (count - 1))
        budget = _budget(radii, 0, -(-check_bits // length)) - radii[0]
        passing = _ball(check_bits, budget) / 2**check_bits
        visits = min(2**length, len(first)) * _VISIT
        compares = len(first) * (min(bucket, 1) + bucket / 16) * _COMPARE
        each_mask = share * (visits + compares + len(first) * bucket * passing * _VERIFY)
        filing = _TABLE + share * (len(first) + len(second)) * _FILE + 2**length
        cost = sum(filing + _ball(length, t) * each_mask for t in radii if t >= 0)
        if cost < least:
            least, best = cost, [length] * count
    return best


def _ball(bits: int, radius: int) -> int:
    """How many numbers of so many bits lie within `radius` of a given one."""
    return sum(math.comb(bits, flips) for flips in range(min(radius, bits) + 1))


def _bits_of(hashed: BitHash, words: int) -> np.ndarray:
    """Masks of the bits in a table's bucket, and of those in its bucket or check word."""
    chosen = np.zeros((2, 64 * words), bool)
    chosen[0, hashed.bits[: hashed.bucket_bits]] = chosen[1, hashed.bits] = True
    return np.packbits(chosen, axis=1).view(np.uint64)


class _BucketRange:
    """A resumable part of the join of one table."""

    def __init__(self, arguments: tuple[object, ...], right: Table, span: range) -> None:
        self._arguments = arguments
        self._cursor = np.array([span.start, 0, 0, span.stop])
        self._room = max(_PAIRS_PER_CHUNK, int(np.diff(right.offsets).max()))

    @property
    def unfinished(self) -> bool:
        return self._cursor[0] < self._cursor[3]

    def advance(self) -> np.ndarray:
        pairs = np.empty((3, self._room), np.int64)
        return pairs[:, : kernels.hamming.joins.join_buckets(*self._arguments, self._cursor, pairs)]


def _by_tables(
    first: np.ndarray, second: np.ndarray, hashes: list[BitHash], radius: int, threads: int
) -> Iterator[RowPairs]:
    radii = _table_radii(radius, len(hashes))
    hashes = hashes[: radius + 1]
    table_bits = np.stack([_bits_of(hashed, first.shape[1]) for hashed in hashes])
    budgets = [_budget(radii, table, hashed.spanned) for table, hashed in enumerate(hashes)]
    rules = np.stack([radii[: len(hashes)], budgets], axis=1)

    def prepare(number: int) -> list[_BucketRange]:
        hashed = hashes[number]
        left = right = build_table(hashed.source(first.view(np.uint8)), len(first))
        if second is not first:
            right = build_table(hashed.source(second.view(np.uint8)), len(second))
        tables = struct(JOINED_TABLES, left.words, right.words, hashed.bucket_bits)
        masks = flip_masks(hashed.bucket_bits, radii[number])
        arguments = (first, second, tables, masks, rules[: number + 1], table_bits, radius)
        edges = np.linspace(0, 1 << hashed.bucket_bits, threads + 1).astype(int).tolist()
        return [_BucketRange(arguments, right, range(*e)) for e in itertools.pairwise(edges)]

    together = min(threads, 4)  # Tables in memory at once.
    for start in range(0, len(hashes), together):
        numbers = range(start, min(start + together, len(hashes)))
        ranges = list(itertools.chain.from_iterable(in_threads(prepare, numbers, threads)))
        while ranges := [part for part in ranges if part.unfinished]:
            for left, right, distances in in_threads(_BucketRange.advance, ranges, threads):
                if second is first:
                    left, right = np.minimum(left, right), np.maximum(left, right)
                yield RowPairs(left, right, distances.astype(np.int32))
