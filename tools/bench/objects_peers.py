"""What distance-based hashing is compared with: the paper's own forms, and a VP-tree.

Each looks a query's distances up in a table computed beforehand, and counts a call for each
object that it looks at. Each gives a curve of `(recall, calls)` for the nearest neighbour.
"""

from __future__ import annotations

import heapq

import numba
import numpy as np
from objects_data import Workload

from hashstore.kinds.objects import family, hierarchy

Curve = list[tuple[float, float]]

_ACCURACIES = (0.5, 0.7, 0.8, 0.86, 0.91, 0.95, 0.98)
_MOST_TABLES = 500
_BITS = 4 * family.BITS
_STRETCHES = (4, 3, 2.5, 2, 1.65, 1.35, 1.2, 1.1, 1, 0.9, 0.8, 0.7, 0.6, 0.5)


@numba.njit
def _hashed_search(planes, query_bits, searching, keys, seen):
    """Mark the objects that share a key with each query. `planes[bit]` has a bit an object."""
    equal = np.empty(planes.shape[1], np.uint64)
    for key in keys:
        for query in searching:
            equal[:] = ~np.uint64(0)
            for bit in key:
                plane = planes[bit]
                flip = np.uint64(0) if query_bits[query, bit] else ~np.uint64(0)
                for word in range(len(equal)):
                    equal[word] &= plane[word] ^ flip
            own = seen[query]
            for word in range(len(equal)):
                own[word] |= equal[word]


class PaperHashing:
    """Athitsos et al. (2008) as published: every object that collides is called.

    Its k and l minimise the predicted calls, with up to 500 tables a level.
    """

    def __init__(self, workload: Workload, sample_distances: np.ndarray, pivots: int) -> None:
        self._rng = rng = np.random.default_rng(0)
        items = workload.items
        self._pivots = rng.choice(len(items), pivots, replace=False)
        objects = [items[row] for row in self._pivots]
        stored = family.narrowed(np.array([workload.distance(item, objects) for item in items]))
        balancing = stored[rng.choice(len(items), 1000, replace=False)]
        self._family = family.draw_family(stored[self._pivots], balancing, rng, _BITS)
        signatures = self._family.signatures(stored)
        padded = np.pad(signatures, ((0, -len(items) % 64), (0, 0)))
        planes = [
            np.packbits(_bits(padded[:, [word]]).T, axis=1, bitorder="little")
            for word in range(padded.shape[1])
        ]
        self._planes = np.ascontiguousarray(np.concatenate(planes)).view(np.uint64)

        self._reach = sample_distances.min(axis=1)
        neighbours, everything = [], []
        for distances, signature in zip(
            sample_distances, self._sign(sample_distances), strict=True
        ):
            differing = np.bitwise_count(signatures ^ signature).sum(axis=1, dtype=np.int64)
            differing = np.rint(differing * (family.BITS / _BITS)).astype(np.int64)
            easiest = differing[distances == distances.min()].min()
            neighbours.append(np.arange(family.BITS + 1) == easiest)
            everything.append(np.bincount(differing, minlength=family.BITS + 1))
        self._neighbours, self._everything = np.array(neighbours), np.array(everything)

    def curve(self, table: np.ndarray, levels: int) -> Curve:
        return [self._measure(table, self._levels(levels, accuracy)) for accuracy in _ACCURACIES]

    def _sign(self, table: np.ndarray) -> np.ndarray:
        return self._family.signatures(
            family.narrowed(np.ascontiguousarray(table[:, self._pivots]))
        )

    def _levels(self, count: int, accuracy: float) -> list[tuple[float, np.ndarray]]:
        levels = []
        for bound, members in hierarchy.groups(self._reach, count):
            neighbours = self._neighbours[members].mean(axis=0)
            everything = self._everything[members].mean(axis=0)
            shapes = hierarchy.fewest_tables(neighbours, accuracy, _MOST_TABLES).items()
            _, key_bits, tables = min(
                (everything @ hierarchy.collision_chance(*shape), *shape) for shape in shapes
            )
            levels.append((bound, self._rng.integers(_BITS, size=(tables, key_bits))))
        return levels

    def _measure(
        self, table: np.ndarray, levels: list[tuple[float, np.ndarray]]
    ) -> tuple[float, float]:
        query_bits, searching = _bits(self._sign(table)), np.arange(len(table))
        seen = np.zeros((len(table), self._planes.shape[1]), np.uint64)
        best, calls = np.empty(len(table)), np.empty(len(table))
        for bound, keys in levels:
            _hashed_search(self._planes, query_bits, searching, keys, seen)
            for query in searching:
                called = _bits(seen[[query]])[0, : table.shape[1]].view(bool)
                called[self._pivots] = True
                best[query], calls[query] = table[query][called].min(), np.count_nonzero(called)
            searching = searching[best[searching] > bound]
        return (best == table.min(axis=1)).mean(), calls.mean()


def _bits(words: np.ndarray) -> np.ndarray:
    return np.unpackbits(np.ascontiguousarray(words).view(np.uint8), axis=1, bitorder="little")


class VPTree:
    """Yianilos's vantage-point tree (1993), with each child's range of distances.

    A vantage point is the one of a few candidates whose distances spread most. The search is best
    first, and skips a child whose lower bound, times a stretch, is no better than the best so
    far. A stretch of 1 is exact for a metric. Larger ones trade recall for calls, and smaller
    ones make up for a distance that is not a metric.
    """

    def __init__(self, workload: Workload) -> None:
        rng, items = np.random.default_rng(0), workload.items
        self._children = np.full((len(items), 2), -1)
        self._ranges = np.zeros((len(items), 2, 2))

        def distances(vantage: int, rows: np.ndarray) -> np.ndarray:
            return workload.distance(items[vantage], [items[row] for row in rows])

        def build(rows: np.ndarray) -> int:
            vantage = rows[0]
            if len(rows) > 20:
                vantage = max(rows[:10], key=lambda row: distances(row, rows[-100:]).std())
            rows = rows[rows != vantage]
            if len(rows):
                away = distances(vantage, rows)
                for side, half in enumerate(_halves(away)):
                    if len(half):
                        self._ranges[vantage, side] = away[half].min(), away[half].max()
                        self._children[vantage, side] = build(rows[half])
            return vantage

        self._root = build(rng.permutation(len(items)))

    def curve(self, table: np.ndarray) -> Curve:
        points = []
        for stretch in _STRETCHES:
            results = np.array(
                [
                    _tree_search(self._children, self._ranges, self._root, row, float(stretch))
                    for row in table
                ]
            )
            points.append(((results[:, 0] == table.min(axis=1)).mean(), results[:, 1].mean()))
            if points[-1][0] == 1:
                break
        return points


def _halves(distances: np.ndarray) -> list[np.ndarray]:
    """Positions on each side of the median. Ties stay together if they can, to prune better."""
    median = np.median(distances)
    near = min(distances < median, distances <= median, key=lambda side: abs(side.mean() - 0.5))
    if near.all() or not near.any():
        return np.array_split(np.arange(len(distances)), 2)
    return [np.flatnonzero(near), np.flatnonzero(~near)]


@numba.njit
def _tree_search(children, ranges, root, distances, stretch):
    best, calls = np.inf, 0
    # A lower bound, then the distance of the parent, which breaks ties, then the node.
    waiting = [(0.0, 0.0, root)]
    while waiting:
        bound, _, node = heapq.heappop(waiting)
        if bound * stretch >= best:
            break
        distance = np.float64(distances[node])
        best, calls = min(best, distance), calls + 1
        for side in range(2):
            low, high = ranges[node, side]
            below = max(bound, low - distance, distance - high)
            if children[node, side] >= 0 and below * stretch < best:
                heapq.heappush(waiting, (below, distance, children[node, side]))
    return best, calls
