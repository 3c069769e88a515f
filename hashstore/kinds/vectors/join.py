"""Finds the pairs of vectors within a radius, exactly, with no tuning.

A large join fits axes of its own, and holds the outlines of a bounded number of rows at a time.
"""

from __future__ import annotations

import math
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from hashstore.engine.joins.join import RowPairs, Side, interleaved
from hashstore.engine.search.request import NO_LIMIT, Answers, Request
from hashstore.engine.search.selection import Selection
from hashstore.kernels.bounds.structs import BLOCK_ROWS
from hashstore.kernels.vectors.structs import METHOD, SCAN
from hashstore.kinds.vectors.axes import Axes, sample_size
from hashstore.kinds.vectors.bounded import Bounded
from hashstore.kinds.vectors.outline_tables import OutlineTable, OutlineTables, table_words
from hashstore.kinds.vectors.outliner import Outliner
from hashstore.kinds.vectors.scan import NO_FLOORS, Scanner
from hashstore.kinds.vectors.space import Space

_OUTLINE_BYTES, _VALUES_PER_PIECE = 64 << 20, 1 << 21
_QUERIES_PER_TASK = 256
# A scan takes this many rows at a time, which bounds the pairs that it can give at once.
_SCANNED_ROWS = 4096
# Axes and outlines pay only if each side has this many rows, plus two for each dimension.
_FEWEST_ROWS = 256
_AXES_ROWS_PER_DIMENSION = 16
# Far more than the rounding of a squared length, as a share of it.
_ROUNDING = 1e-9


class _Task(NamedTuple):
    """Some rows of the left side, to be joined with the rows of a block from `first` on.

    If the left rows belong to the block itself, `own_places` has their positions in it. A pair is
    then kept only if its right row comes later, so that each is given once.
    """

    left: Side
    first: int = 0
    own_places: np.ndarray | None = None


class _Block:
    """Some rows of the right side, ready to be searched."""

    def __init__(self, space: Space, side: Side, outliner: Outliner | None, radius: float) -> None:
        self._side, self._request = side, Request(NO_LIMIT, radius)
        self._by_row = side.rows.argsort()
        self._sorted_rows = side.rows[self._by_row]
        self._scanner = Scanner(space, side.items)
        self._bounded = None
        if outliner is not None:
            pieces = side.blocks(max(_VALUES_PER_PIECE // space.dim, 1))
            outlines = np.concatenate([outliner.derive(space, _vectors(part)) for part in pieces])
            table = OutlineTable(table_words(outlines, 0, side.rows), len(side.rows), 0)
            tables = OutlineTables([table], outliner.stages, len(side.items))
            self._bounded = Bounded(self._scanner, outliner, tables)

    def pairs(self, task: _Task) -> Iterator[RowPairs]:
        """A chunk for each call of a kernel."""
        queries, left = _vectors(task.left).astype(np.float32), np.arange(len(task.left.rows))
        if self._bounded is not None:
            found = self._bounded.sweep(queries, self._request, NO_FLOORS, task.first // BLOCK_ROWS)
            yield self._as_pairs(task, left, found)
            left = np.flatnonzero(found.work[:, METHOD] == SCAN)
        for first in range(task.first, len(self._side.rows) if len(left) else 0, _SCANNED_ROWS):
            listed = np.sort(self._side.rows[first : first + _SCANNED_ROWS])
            request = self._request.selecting(Selection(listed, only_listed=True))
            yield self._as_pairs(task, left, self._scanner.search(queries[left], request))

    def _as_pairs(self, task: _Task, asked: np.ndarray, found: Answers) -> RowPairs:
        lefts = asked[found.queries]
        pairs = RowPairs(task.left.rows[lefts], found.rows, found.distances)
        if task.own_places is None:
            return pairs
        places = self._by_row[self._sorted_rows.searchsorted(found.rows)]
        return pairs.where(places > task.own_places[lefts])


class VectorJoin(NamedTuple):
    """A `Join`. `space` describes the left side, and the right may have another dtype."""

    space: Space
    radius: float
    threads: int

    @property
    def distance_type(self) -> type[np.number]:
        return np.float64

    @property
    def only_copies(self) -> bool:
        return False

    def pairs(self, left: Side, right: Side | None) -> Iterator[RowPairs]:
        other = left if right is None else right
        space = self.space._replace(dtype=other.items.dtype.name)
        outliner, size = None, max(len(other.rows), 1)
        if min(len(left.rows), len(other.rows)) >= _FEWEST_ROWS + 2 * space.dim:
            outliner = _fit_outliner(space, other)
            size = _OUTLINE_BYTES // (4 * outliner.words)
        for start in range(0, len(other.rows), size):
            part = other.part(start, start + size)
            earlier = left if right is not None else left.part(0, start)
            tasks = list(map(_Task, earlier.blocks(_QUERIES_PER_TASK)))
            if right is None:
                for first in range(0, len(part.rows), _QUERIES_PER_TASK):
                    some = part.part(first, first + _QUERIES_PER_TASK)
                    tasks.append(_Task(some, first, first + np.arange(len(some.rows))))
            block = _Block(space, part, outliner, self.radius)
            yield from interleaved(map(block.pairs, tasks), self.threads)

    def first_copies(self, side: Side) -> np.ndarray:
        firsts = side.rows.copy()
        pieces = side.blocks(max(_VALUES_PER_PIECE // self.space.dim, 1))
        if len(firsts) < 2:
            return firsts
        hashes = np.concatenate([_hashes(_vectors(piece)) for piece in pieces])
        _, first_places, groups = np.unique(hashes, return_index=True, return_inverse=True)
        likely = side.rows[first_places[groups]]
        repeated = np.flatnonzero(likely != side.rows)
        for places in np.array_split(repeated, len(pieces)):
            vectors = side.items[side.rows[places]]
            is_copy = (vectors == side.items[likely[places]]).all(axis=1)
            if self.space.metric == "ip":  # By inner product, a short vector is far from itself.
                squares = np.square(vectors, dtype=np.float64).sum(axis=1)
                is_copy &= 1 - squares + _ROUNDING * (1 + squares) <= self.radius
            firsts[places[is_copy]] = likely[places[is_copy]]
        return firsts


def _vectors(side: Side) -> np.ndarray:
    return side.items[side.rows]


def _fit_outliner(space: Space, side: Side) -> Outliner:
    count = min(sample_size(space.dim), _AXES_ROWS_PER_DIMENSION * space.dim)
    points = space.points(side.items[side.rows[:: math.ceil(len(side.rows) / count)]])
    return Outliner.fit(Axes.fit(points, np.random.default_rng(0)), points)


def _hashes(vectors: np.ndarray) -> np.ndarray:
    """Equal for equal vectors, and seldom for others."""
    words = vectors.view(f"u{vectors.itemsize}").astype(np.uint64)
    return words @ np.random.default_rng(0).integers(1 << 64, size=words.shape[1], dtype=np.uint64)
