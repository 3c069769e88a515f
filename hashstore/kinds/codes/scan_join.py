"""Finds the pairs within a radius by comparing every code with every other, a part at a time."""

from __future__ import annotations

from collections.abc import Iterator

import numpy as np

from hashstore.engine.joins.join import RowPairs
from hashstore.engine.search.request import NO_LIMIT, in_threads
from hashstore.kernels.hamming.structs import SCAN
from hashstore.kinds.codes.costs import usual_costs
from hashstore.kinds.codes.directory import Directory
from hashstore.kinds.codes.metrics import Metric
from hashstore.kinds.codes.searcher import Plan, Searcher, most_queries

_WORDS_PER_PART = 1 << 18


def pairs_by_scanning(
    first: np.ndarray, second: np.ndarray, metric: Metric, radius: int, threads: int
) -> Iterator[RowPairs]:
    """Pairs of positions, with whole distances. `second` is `first` for a join with itself."""
    no_tables = Directory([], usual_costs(first.shape[1], len(second)), metric)
    plan = Plan.exact(NO_LIMIT, radius).by(SCAN)

    def scan(part: tuple[range, range]) -> RowPairs | None:
        queries, rows = part
        searcher = Searcher(second[: rows.stop], no_tables, first_row=rows.start)
        answers = searcher.few_hits(first[queries.start : queries.stop], plan)
        if answers is None:
            return None
        found = RowPairs(queries.start + answers.queries, answers.rows, answers.distances)
        return found.where(found.left < found.right) if second is first else found

    for queries in _cut(range(len(first)), most_queries(first.shape[1])):
        later = range(queries.start if second is first else 0, len(second))
        parts = [(queries, rows) for rows in _cut(later, _WORDS_PER_PART // first.shape[1])]
        while parts:
            some, parts = parts[: 2 * threads], parts[2 * threads :]
            for (own, rows), found in zip(some, in_threads(scan, some, threads), strict=True):
                if found is None:  # Too many pairs for one chunk.
                    parts[:0] = [(own, fewer) for fewer in _cut(rows, -(-len(rows) // 4))]
                else:
                    yield found


def _cut(whole: range, length: int) -> list[range]:
    return [whole[start : start + length] for start in range(0, len(whole), length)]
