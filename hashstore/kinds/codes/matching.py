"""Many codes as one query: which keys share codes with it, and which codes those are.

An ordinary search gives each query code's nearest partner in each key, which is enough to rank the
keys. Only for those that are returned does a second search list every pair of partners.
"""

from __future__ import annotations

from itertools import pairwise

import numpy as np

from hashstore.engine.rows import keys, members
from hashstore.engine.search import answer_size, running
from hashstore.engine.search.request import NO_LIMIT, Answers, Request, thread_count
from hashstore.engine.search.selection import Selection
from hashstore.engine.tuning.fitting import stored_tuning
from hashstore.kinds.codes import planner
from hashstore.kinds.codes.kind import CodeKind, searcher_of
from hashstore.kinds.codes.layout import UNTUNED, Tuning
from hashstore.kinds.codes.searcher import Plan, Searcher
from hashstore.results import Match
from hashstore.storage.snapshot import View


def matches(
    view: View,
    kind: CodeKind,
    queries: np.ndarray,
    radius: float,
    k: int,
    limits: running.Limits | None,
    payloads: bool,
) -> list[Match]:
    request, where = Request(NO_LIMIT, radius), limits.where if limits else None
    if limits and (limits.among is not None or limits.exclude is not None):
        request = request.selecting(running.selection_of(view, limits))
    nearest = running.answers_in(view, kind, queries, request, where, thread_count(None))
    if not len(nearest.rows):
        return []
    firsts, key_of_hit, partnered = np.unique(nearest.rows, return_inverse=True, return_counts=True)
    means = np.bincount(key_of_hit, nearest.distances) / partnered
    best = np.lexsort((means, -partnered))[:k]
    firsts = firsts[best]
    codes = _KeysCodes(view, firsts, kind.multi)
    asked = np.unique(nearest.queries[np.isin(key_of_hit, best)])
    found = _partners(view, kind, queries[asked], radius, codes.rows)
    return list(
        map(
            Match,
            keys.keys_of(view, firsts).tolist(),
            (partnered[best] / len(queries)).tolist(),
            codes.shares_among(found.rows).tolist(),
            means[best].tolist(),
            codes.pairs(asked[found.queries], found.rows, found.distances),
            members.payloads_of(view, firsts) if payloads else [None] * len(firsts),
        )
    )


class _KeysCodes:
    """The rows of some keys, ascending, each with its key's number and its place in that key."""

    def __init__(self, view: View, firsts: np.ndarray, multi: bool) -> None:
        owners, rows = (
            members.members_of(view, firsts) if multi else (np.arange(len(firsts)), firsts)
        )
        by_row = np.argsort(rows, kind="stable")
        self.rows, self._owners = rows[by_row], owners[by_row]
        self._counts = np.bincount(owners, minlength=len(firsts))
        starts = np.repeat(self._counts.cumsum() - self._counts, self._counts)
        self._places = np.empty(len(rows), np.int64)
        self._places[np.argsort(self._owners, kind="stable")] = np.arange(len(rows)) - starts

    def shares_among(self, rows: np.ndarray) -> np.ndarray:
        """For each key, the share of its rows that are among these."""
        is_among = np.zeros(len(self.rows), bool)
        is_among[self.rows.searchsorted(rows)] = True
        return np.bincount(self._owners[is_among], minlength=len(self._counts)) / self._counts

    def pairs(self, asked: np.ndarray, rows: np.ndarray, distances: np.ndarray) -> list[np.ndarray]:
        """For each key, its `Match.pairs`. `asked` has the query position that found each row."""
        at = self.rows.searchsorted(rows)
        owners, places = self._owners[at], self._places[at]
        order = np.lexsort((asked * self._counts.max() + places, owners))
        table = np.column_stack((asked, places, distances))[order]
        edges = owners[order].searchsorted(np.arange(len(self._counts) + 1)).tolist()
        return [table[start:stop] for start, stop in pairwise(edges)]


def _partners(
    view: View, kind: CodeKind, queries: np.ndarray, radius: float, rows: np.ndarray
) -> Answers:
    """Each query's partners among some rows. A searcher without owners reports rows, not keys."""
    metric, whole = kind.metric, searcher_of(view, kind)
    request = Request(NO_LIMIT, radius, selection=Selection(rows, only_listed=True))
    plan = planner.plan(request, metric, stored_tuning(view, Tuning.from_model) or UNTUNED, view)
    searcher = Searcher(whole.codes, whole.directory)
    if planner.prefers_copying(request, metric, view.manifest.rows):
        searcher, plan = searcher.only(rows), Plan.exact(plan.k, plan.radius)

    def search(some: np.ndarray, threads: int) -> Answers:
        return searcher.many(some, plan, threads)

    found = answer_size.within_memory(
        search, request, queries, thread_count(None), view, False, most_each=len(rows)
    )
    return found._replace(distances=metric.distances(found.distances))
