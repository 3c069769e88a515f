"""How Hamming codes get a graph. They are their own compact codes."""

from __future__ import annotations

from typing import Any

import numpy as np

from hashstore.engine.graphs import searching
from hashstore.engine.graphs.items import Encoded
from hashstore.engine.joins.join import Side
from hashstore.engine.kind import Search
from hashstore.engine.rows import keys, rows
from hashstore.engine.search.request import Answers, Request
from hashstore.kernels.graph.structs import HAMMING
from hashstore.kernels.memory import struct
from hashstore.kernels.vectors.structs import VECTORS
from hashstore.kinds.codes.costs import usual_costs
from hashstore.kinds.codes.directory import Directory
from hashstore.kinds.codes.join import CodeJoin
from hashstore.kinds.codes.metrics import Metric
from hashstore.kinds.codes.searcher import Plan, Searcher
from hashstore.storage.snapshot import View

_NO_TOMBSTONES = np.zeros(0, np.uint64)
# Tables find the nearest of any number of one-word codes in about this many nanoseconds.
_ONE_WORD_COST = 60_000.0


def _exact_cost(count: int, words: int) -> float:
    scanning = usual_costs(words, count).scan_planes * count + 10_000
    return min(scanning, _ONE_WORD_COST) if words == 1 else scanning


def _struct(codes: np.ndarray, tombstones: np.ndarray) -> np.ndarray:
    return struct(
        VECTORS, codes, len(codes), 2 * codes.shape[1], 0, HAMMING, tombstones, len(tombstones)
    )


class CodeItems:
    """The `GraphItems` of some codes."""

    def __init__(self, metric: Metric, codes: np.ndarray, queries: np.ndarray | None) -> None:
        self._metric, self.rows, self.queries = metric, codes, queries
        self.struct, self.exact_cost = _struct(codes, _NO_TOMBSTONES), _exact_cost(*codes.shape)

    def first_copies(self) -> np.ndarray:
        return CodeJoin(self._metric, 0, 1).first_copies(Side(self.rows, np.arange(len(self.rows))))

    def encode(self, rng: np.random.Generator) -> Encoded:
        words = self.rows.view(np.int32)
        return Encoded(words, np.zeros(0, np.int32), words, {})

    def has_codes(self, stored: dict[str, np.ndarray], lengths: Any) -> bool:
        return "codes" not in stored

    def as_queries(self, chosen: np.ndarray) -> np.ndarray:
        return self.rows[chosen]

    def exact(self, queries: np.ndarray, request: Request) -> Answers:
        no_tables = Directory([], usual_costs(*self.rows.shape[::-1]), self._metric)
        plan = Plan.exact(request.k, self._metric.bits).but(selection=request.selection)
        return Searcher(self.rows, no_tables).many(queries, plan, 1)


def _codes_of(view: View) -> np.ndarray:
    return rows.fixed_width(view, rows.ITEMS).view(np.uint64)


def prepare(view: View, request: Request, exact: Search) -> Search | None:
    graphs = searching.graphs_of(view, _codes_of)
    if not graphs:
        return None
    codes, owners = _codes_of(view), keys.key_map_of(view).owners
    items, cost = _struct(codes, view.tombstones.value), _exact_cost(*codes.shape) / len(codes)
    context = searching.Context(items, cost, exact, None, owners if len(owners) else None)
    walk = searching.prepare(view, graphs, request, context)

    def search(queries: np.ndarray, threads: int) -> Answers:
        assert walk is not None
        found, distances, counts, work = walk(queries, threads)
        return tuple.__new__(Answers, (found, distances.astype(np.int32), counts, work))

    return walk and search
