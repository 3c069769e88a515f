"""The nearest rows of an array in memory, found through an index in a temporary folder."""

from __future__ import annotations

import shutil
import tempfile
from collections.abc import Iterator
from multiprocessing.util import Finalize
from typing import Any

import numpy as np

import hashstore
from hashstore.memo import memoized_property

_VALUES_PER_PART = 1 << 22
# An index holds float32. This bounds how far rounding moves a point, as a share of its length.
_ROUNDING = 2.0**-23
# Rows whose distances differ by less than this share count as tied.
_TIED = 1e-6
_SPARE_HITS = 2


class Neighbours:
    """Its pickle has the rows alone. The folder goes with the object, or at the latest at exit.

    The index always measures Euclidean distance. For cosine distance it holds unit vectors.
    """

    def __init__(self, rows: np.ndarray, is_cosine: bool, recall: float) -> None:
        self.rows, self._is_cosine, self._recall = rows, is_cosine, recall
        # A row of zeros has a cosine of 0 with everything, so it gets a direction of its own.
        self._has_spare_axis = is_cosine and not rows.any(axis=1).all()
        self._centre: Any = 0.0
        self._scale = 1.0
        if rows.dtype != np.float32 and not is_cosine:
            # Otherwise an offset such as a timestamp's would take all the digits of a float32.
            self._centre = np.median(rows[:: len(rows) // 1024 + 1], axis=0)
            spread = max(np.max(rows.max(0) - self._centre), np.max(self._centre - rows.min(0)))
            self._scale = 2.0 ** int(np.frexp(spread)[1] - 1)

    def __reduce__(self) -> tuple[Any, ...]:
        return Neighbours, (self.rows, self._is_cosine, self._recall)

    @memoized_property
    def index(self) -> hashstore.VectorIndex:
        store = hashstore.open(tempfile.mkdtemp(prefix="hashstore-"))
        # Unlike `weakref.finalize`, this also runs when a pool's worker ends, and never in a fork.
        closing = Finalize(self, _close_and_remove, (store,), exitpriority=0)
        try:
            dim = self.rows.shape[1] + self._has_spare_axis
            index = store.vectors("rows", dim, approximate=self._recall < 1)
            parts = _parts(len(self.rows), self.rows.shape[1])
            points = [self._points(self.rows[part]).astype(np.float32) for part in parts]
            index.add_many(np.concatenate(points))
        except BaseException:
            closing()
            raise
        return index

    def nearest(self, queries: np.ndarray, k: int, threads: int) -> tuple[np.ndarray, np.ndarray]:
        """The distances and the numbers of each query's k nearest rows. There must be so many."""
        distances, found = np.empty((len(queries), k)), np.empty((len(queries), k), np.int64)
        is_rounded = not self.rows.dtype == queries.dtype == np.float32
        for part in _parts(len(queries), queries.shape[1]):
            points = self._points(queries[part], are_queries=True)
            find = self._measured_again if is_rounded else self._searched
            distances[part], found[part] = find(points, k, threads)
        if not self._is_cosine:
            return distances * self._scale, found
        distances = distances**2 / 2
        distances[~queries.any(axis=1)] = 1.0
        return distances, found

    def _points(self, rows: np.ndarray, are_queries: bool = False) -> np.ndarray:
        """Rows as float64 points in the space of the index."""
        points = rows.astype(np.float64)
        if not self._is_cosine:
            return (points - self._centre) / self._scale
        largest = np.abs(points).max(axis=1, keepdims=True)
        is_zero = largest == 0
        points /= largest + is_zero  # So that no square overflows or vanishes.
        points /= np.linalg.norm(points, axis=1, keepdims=True) + is_zero
        return np.hstack([points, is_zero * (not are_queries)]) if self._has_spare_axis else points

    def _searched(self, points: np.ndarray, k: int, threads: int) -> tuple[np.ndarray, np.ndarray]:
        hits = self.index.search_many(points, k, recall=self._recall, threads=threads)
        if len(hits.keys) < k * len(points):  # An approximate search may come back short.
            hits = self.index.search_many(points, k, threads=threads)
        return hits.distances.reshape(-1, k), hits.keys.reshape(-1, k)

    def _measured_again(
        self, points: np.ndarray, k: int, threads: int
    ) -> tuple[np.ndarray, np.ndarray]:
        """As `_searched`, in float64. It looks further where rounding could have hidden a row."""
        distances, found = np.empty((len(points), k)), np.empty((len(points), k), np.int64)
        unsure, asked = np.arange(len(points)), k + _SPARE_HITS
        while len(unsure):
            asked, is_sure = min(asked, len(self.rows)), np.ones(len(unsure), bool)
            for part in _parts(len(unsure), asked * points.shape[1]):
                own = unsure[part]
                rough, hits = self._searched(points[own], asked, threads)
                near = self._points(self.rows[hits.ravel()]).reshape(len(own), asked, -1)
                exact = np.linalg.norm(near - points[own, None], axis=2)
                order = exact.argsort(axis=1, kind="stable")[:, :k]
                distances[own] = np.take_along_axis(exact, order, axis=1)
                found[own] = np.take_along_axis(hits, order, axis=1)
                lengths = np.linalg.norm(points[own], axis=1)
                beyond = rough[:, -1] - _ROUNDING * (2 * lengths + rough[:, -1])
                is_sure[part] = distances[own, -1] <= beyond.clip(0) * (1 + _TIED)
            if asked == len(self.rows) or self._recall < 1:
                break
            unsure, asked = unsure[~is_sure], 4 * asked
        return distances, found


def _parts(count: int, values_each: int) -> Iterator[slice]:
    step = max(_VALUES_PER_PART // values_each, 1)
    return (slice(start, start + step) for start in range(0, count, step))


def _close_and_remove(store: hashstore.Store) -> None:
    try:
        store.close()
    finally:
        shutil.rmtree(store.path, ignore_errors=True)
