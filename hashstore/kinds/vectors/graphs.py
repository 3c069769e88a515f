"""How vectors get a graph, and how it is searched beside the rows that it does not cover."""

from __future__ import annotations

import math
from collections.abc import Callable
from typing import Any

import numpy as np

from hashstore import kernels
from hashstore.engine.graphs import searching
from hashstore.engine.graphs.items import Encoded
from hashstore.engine.graphs.stored import Graph
from hashstore.engine.joins.join import Side
from hashstore.engine.kind import Search
from hashstore.engine.search.request import Answers, Request
from hashstore.engine.search.selection import Selection
from hashstore.interrupts import pause_point
from hashstore.kernels.graph.structs import GRAPH_METHOD, TRAILER_WORDS
from hashstore.kinds.vectors.axes import aligned_zeros, in_blocks, sample_size
from hashstore.kinds.vectors.bounded import Bounded
from hashstore.kinds.vectors.compact_codes import Coder
from hashstore.kinds.vectors.join import VectorJoin
from hashstore.kinds.vectors.scan import Scanner
from hashstore.kinds.vectors.space import Space
from hashstore.storage.snapshot import View

_VALUES_PER_PIECE = 1 << 18
# A point's coordinates have seven bits. This share of the rows has none cut.
_MIDDLE, _UNCUT = 64, 0.995
# Neighbours within this many times the squared error of a code cannot be told apart.
_UNRESOLVED = 2.0


def exact_cost(space: Space) -> float:
    """The rough nanoseconds that exact search takes for each row, with bounds."""
    return 1.0 + space.dim / 100


class VectorItems:
    """The `GraphItems` of some vectors."""

    def __init__(self, space: Space, vectors: np.ndarray, queries: np.ndarray | None) -> None:
        self._space, self._scanner = space, Scanner(space, vectors)
        self.rows, self.struct, self.queries = vectors, self._scanner.struct, queries
        self.exact_cost = exact_cost(space) * len(vectors) + 30_000

    def first_copies(self) -> np.ndarray:
        join = VectorJoin(self._space, math.inf, 1)
        return join.first_copies(Side(self.rows, np.arange(len(self.rows))))

    def encode(self, rng: np.random.Generator) -> Encoded:
        space, total = self._space, len(self.rows)
        sample = self.rows[
            np.sort(rng.choice(total, min(sample_size(space.dim), total), replace=False))
        ]
        coder = Coder.fit(space.points(sample), rng)
        codes, coordinates, errors = coder.encode(space, sample[:: len(sample) // 2048 + 1])
        used = coder.first_slots
        extent = np.quantile(abs(coordinates).max(axis=1), _UNCUT)
        stretch = np.float32((_MIDDLE - 1) / (extent or 1.0))
        codes = aligned_zeros((total, codes.shape[1]), np.int32)
        points, norms = (
            aligned_zeros((total, max(-(-len(used) // 64), 1) * 64), np.uint8),
            np.empty(total, np.int32),
        )
        for some in self._pieces():
            codes[some], coordinates, _ = coder.encode(space, self.rows[some])
            small = np.rint(coordinates.take(used, axis=1) * stretch + _MIDDLE).clip(
                0, 2 * _MIDDLE - 1
            )
            points[some, : len(used)], norms[some] = small, np.einsum("ij,ij->i", small, small)
        stored = {
            "mean": coder.mean,
            "axes": in_blocks(coder.weights),
            "seconds": coder.seconds,
            "codes": codes,
        }
        # Under inner product an estimate is not a distance, and says nothing of how near rows are.
        resolution = max(_UNRESOLVED * float(np.median(errors)), len(used) / float(stretch) ** 2)
        resolution = -math.inf if space.metric == "ip" else resolution
        return Encoded(
            points.view(np.int32), norms, codes, stored, (coder.scale, coder.length, resolution)
        )

    def has_codes(self, stored: dict[str, np.ndarray], lengths: Any) -> bool:
        weights = stored["axes"].transpose(1, 0, 2).reshape(self._space.dim, -1)
        coder = Coder(stored["mean"], weights, stored["seconds"], *lengths[:2])
        for some in self._pieces():
            found, expected = stored["codes"][some], coder.encode(self._space, self.rows[some])[0]
            # Another processor may round a few digits the other way.
            digits = [own[:, :-TRAILER_WORDS].view(np.uint8) for own in (found, expected)]
            trailers = [own[:, -TRAILER_WORDS:].view(np.float32) for own in (found, expected)]
            if (digits[0] != digits[1]).mean(axis=1).max() > 0.25 or not np.allclose(
                trailers[0], trailers[1], 0.2, 1e-3
            ):
                return False
        return True

    def as_queries(self, chosen: np.ndarray) -> np.ndarray:
        return self.rows[chosen].astype(np.float32)

    def exact(self, queries: np.ndarray, request: Request) -> Answers:
        return self._scanner.search(queries, request)

    def _pieces(self) -> Any:
        step = max(_VALUES_PER_PIECE // self._space.dim, 64)
        for start in range(0, len(self.rows), step):
            pause_point()
            yield slice(start, start + step)


def prepare(
    view: View,
    scanner: Scanner,
    request: Request,
    exact: Search,
    exact_from: Callable[[int], Bounded | Scanner],
) -> Search | None:
    graphs: list[Graph] = searching.graphs_of(view, None)
    first, add_later_rows = searching.covered_rows(graphs), _as_they_are
    if not graphs:
        return None
    listed, only_listed, test = (
        request.selection.listed,
        request.selection.only_listed,
        request.selection.test,
    )
    listed = listed[listed.searchsorted(first) :]
    if first < view.manifest.rows and (len(listed) or not only_listed):
        later, own = exact_from(first), request._replace(method="auto" if only_listed else "bounds")
        if len(request.selection.listed):
            own = own.selecting(Selection(listed, only_listed, test))

        def add_later_rows(queries: np.ndarray, found: Answers, k: int) -> Answers:
            return _merged(
                found, later.search(queries, Request(k, *own[1:]), radii=_radii(found, k, own)), k
            )

    context = searching.Context(scanner.struct, exact_cost(scanner.space), exact, add_later_rows)
    return searching.prepare(view, graphs, request, context)


def _as_they_are(queries: np.ndarray, found: Answers, k: int) -> Answers:
    return found


def _radii(found: Answers, k: int, request: Request) -> np.ndarray:
    """How near a later row must be to enter each answer."""
    if len(found.rows) == k * len(found.counts):
        return found.distances[k - 1 :: k].copy()
    radii, is_full = np.full(len(found.counts), request.radius), found.counts == k
    radii[is_full] = found.distances[found.counts.cumsum()[is_full] - 1]
    radii[found.work[:, 0] != GRAPH_METHOD] = min(request.radius, 0)  # These are searched again.
    return radii


def _merged(found: Answers, later: Answers, k: int) -> Answers:
    if not len(later.rows):
        return found
    most = len(found.rows) + len(later.rows)
    merged = np.empty(most, np.int64), np.empty(most), np.empty(len(found.counts), np.int64)
    given = (np.ascontiguousarray(part) for answers in (found, later) for part in answers[:3])
    total = kernels.common.answers.merge_answers(*given, k, *merged)
    return Answers(merged[0][:total], merged[1][:total], merged[2], found.work)
