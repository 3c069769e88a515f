"""Exact search over an array of vectors."""

from __future__ import annotations

import numpy as np

from hashstore import kernels
from hashstore.engine.search.request import Answers, Request, even_spans, in_threads
from hashstore.interrupts import pause_point
from hashstore.kernels.memory import struct
from hashstore.kernels.vectors import structs
from hashstore.kernels.vectors.structs import PANEL_QUERIES, RUN_VALUES, TILE_ROWS
from hashstore.kinds.vectors.space import Space

_NO_TOMBSTONES = np.zeros(0, np.uint64)
_NO_CENTRE = NO_FLOORS = np.zeros(0)
# A block of queries should stay in the second-level cache.
_BLOCK_VALUES, _MOST_QUERIES = 1 << 16, 1024
# With fewer queries, converting the rows costs more than the matrix product saves.
_FEWEST_FOR_PANELS = 6
# Ctrl-C waits for a kernel, so a call is cut to a fraction of a second.
_PRODUCTS_PER_CALL = 1 << 33
_FIRST_ROOM = 256


class Scanner:
    """Stored vectors as the kernels see them. A search leaves out those before `first_row`."""

    def __init__(
        self,
        space: Space,
        vectors: np.ndarray,
        tombstones: np.ndarray = _NO_TOMBSTONES,
        first_row: int = 0,
    ) -> None:
        self.space, self.vectors, self.first_row = space, vectors, first_row
        layout = (
            len(vectors),
            space.dim,
            structs.DTYPES.index(space.dtype),
            structs.METRICS.index(space.metric),
        )
        self.struct = struct(structs.VECTORS, vectors, *layout, tombstones, len(tombstones))

    def search(
        self,
        queries: np.ndarray,
        request: Request,
        threads: int = 1,
        floors: np.ndarray = NO_FLOORS,
        radii: np.ndarray = NO_FLOORS,
    ) -> Answers:
        """`floors` is empty, or has for each query a distance up to which rows do not count.

        `radii` is empty, or has one for each query in place of the request's.
        """
        if not len(queries):
            return Answers.empty(0, np.float64)
        longest = min(max(_BLOCK_VALUES // self.space.dim, 4 * PANEL_QUERIES), _MOST_QUERIES)
        spans = even_spans(len(queries), longest, threads)
        return Answers.joined(
            in_threads(
                lambda span: self._block(queries[span], request, floors[span], radii[span]),
                spans,
                threads,
            )
        )

    def _block(
        self, queries: np.ndarray, request: Request, floors: np.ndarray, radii: np.ndarray
    ) -> Answers:
        count, dim = queries.shape
        selection = request.selection
        total = len(selection.listed) if selection.only_listed else len(self.vectors)
        centre, memory = _NO_CENTRE, np.empty(2 * (dim + RUN_VALUES), np.float32)
        if count >= _FEWEST_FOR_PANELS:
            centre = np.zeros(dim)
            if self.space.metric != "ip":
                centre = np.median(self.space.points(queries[:: count // 32 + 1]), axis=0)
            padded = count + PANEL_QUERIES
            memory = np.zeros((1 + TILE_ROWS + padded) * dim + 2 * padded, np.float32)
        heaps = _Heaps(
            floors.tolist() or [-np.inf] * count,
            radii.tolist() or [request.radius] * count,
            request.k,
        )
        wanted = (centre, selection.struct, request.k)
        first = done = 0 if selection.only_listed else self.first_row
        stride = max(_PRODUCTS_PER_CALL // (max(count, PANEL_QUERIES) * dim), TILE_ROWS)
        while done < total:
            pause_point()
            stop = min(done + stride, total)
            done = kernels.vectors.scan.scan(
                self.struct, queries, *wanted, done, stop, memory, *heaps.arrays
            )
            if done < stop:
                heaps.grow()
        return heaps.answers(total - first)


def floors_of(floors: np.ndarray, chosen: np.ndarray) -> np.ndarray:
    return floors[chosen] if len(floors) else floors


class _Heaps:
    """A heap for each query, in shared arrays. A radius can need any amount of room."""

    def __init__(self, floors: list[float], radii: list[float], k: int) -> None:
        self._k, room = k, min(k, _FIRST_ROOM)
        heaps = [(i * room, room, 0, 0, radii[i], low, 0.0) for i, low in enumerate(floors)]
        self.arrays = (
            np.array(heaps, structs.NEAREST),
            np.empty(len(heaps) * room),
            np.empty(len(heaps) * room, np.int64),
        )

    def grow(self) -> None:
        heaps, distances, rows = self.arrays
        before = self._filled()
        capacity = np.minimum(np.maximum(4 * heaps["count"], heaps["capacity"]), self._k)
        heaps["capacity"], heaps["start"] = capacity, capacity.cumsum() - capacity
        self.arrays = heaps, np.empty(capacity.sum()), np.empty(capacity.sum(), np.int64)
        after = self._filled()
        self.arrays[1][after], self.arrays[2][after] = distances[before], rows[before]

    def answers(self, scanned: int) -> Answers:
        heaps, distances, rows = self.arrays
        work = np.zeros((len(heaps), structs.HITS), np.int64)
        work[:, structs.CANDIDATES] = work[:, structs.DISTANCE_CALLS] = scanned
        filled = self._filled()
        return Answers(rows[filled], distances[filled], heaps["count"].copy(), work)

    def _filled(self) -> np.ndarray | slice:
        starts, counts = self.arrays[0]["start"], self.arrays[0]["count"]
        if len(counts) == 1:
            return slice(counts[0])
        return np.arange(counts.sum()) + np.repeat(starts - (counts.cumsum() - counts), counts)
