"""Chooses how a search applies a filter. It takes the first of these ways that suits:

1. For a small radius, find every row within it, and filter those.
2. If few rows match an indexed field, let the kind search that field's tables.
3. If many rows match, find more neighbours than were asked for, and filter those.
4. If enough rows match, search as usual, and test each row that would enter the answer.
5. List the matching rows, and search among them.

The first three spare one query the setting up that a batch shares.
"""

from __future__ import annotations

import math
from functools import cache, partial
from random import Random
from typing import Any

import numpy as np

from hashstore import kernels
from hashstore.engine.filters import matching
from hashstore.engine.filters.matching import Spans
from hashstore.engine.filters.mistakes import require_known_kinds
from hashstore.engine.filters.parsing import Filter
from hashstore.engine.filters.tables import payloads_of
from hashstore.engine.kind import Kind, Search
from hashstore.engine.search.request import NO_LIMIT, Answers, Request
from hashstore.engine.search.selection import EVERY_ROW, RowTest, Selection
from hashstore.storage.snapshot import View, per_segments, per_snapshot

# If a share s of the rows match, a search that tests rows as it goes tests about k / s of them.
# Listing takes time for every match, so it is cheaper below this many.
_FEWEST_ROWS_TESTED = 2048
_SAMPLE = np.fromiter(iter(Random(0).random, None), float, 128)  # numpy.random is slow to import.
# The estimated share is capped below 1. Even a filter that nearly all rows pass may remove a
# query's nearest neighbours, and an approximate search must allow for that.
_LARGEST_SHARE = 0.95
# Once finding every row within a radius has cost more than this, that way is given up. The cost is
# counted in candidates examined, and one hit counts as many of them.
_MOST_CHEAP_CANDIDATES, _CANDIDATES_PER_HIT = 50_000, 200
_MOST_K_OVERFETCHED = 256


def prepared(view: View, kind: Kind, request: Request) -> Search:
    if request.selection is EVERY_ROW and not kind.calls_user_code:
        return _kept(view, kind, request)
    return kind.prepare(view, request)


@per_snapshot()
def _kept(view: View, kind: Kind, request: Request, k: int | None = None) -> Search:
    return kind.prepare(view, request if k is None else request._replace(k=k))


def planned(
    view: View, kind: Kind, request: Request, where: Filter | None, queries: int
) -> tuple[Search, Request]:
    """The search for so many queries, and the request that bounds the size of its answers."""
    if where is not None:
        require_known_kinds(view, where)
        if queries == 1 and request.selection is EVERY_ROW and not kind.calls_user_code:
            return partial(_one, view, kind, request, where), request
        spans = matching.fewest_spans(view, where, where.root)
        share = _share_tested(view, kind, request, where, spans)
        request = request.selecting(_selection(view, request.selection, where, spans, share))
    return prepared(view, kind, request), request


def _one(
    view: View, kind: Kind, request: Request, where: Filter, query: Any, threads: int
) -> Answers:
    whole_ball, costly, payloads = _for_one(view, kind, request)
    k = request.k
    if whole_ball is not None and request.radius not in costly:
        found = whole_ball(query, threads)
        if found.work.item(2) + _CANDIDATES_PER_HIT * len(found.rows) > _MOST_CHEAP_CANDIDATES:
            costly.add(request.radius)
        return _sifted(payloads, where, found, k)
    spans = matching.fewest_spans(view, where, where.root)
    if spans is not None and (answers := kind.search_spans(view, query, request, where, spans)):
        return answers
    share = _share_tested(view, kind, request, where, spans)
    is_common = share >= kind.filter_costs.least_share_overfetched
    if request.recall == 1 and is_common and k <= _MOST_K_OVERFETCHED:
        more = int((k + 3 * math.sqrt(k * (1 - share))) / share) + 1
        found = _kept(view, kind, request, more)(query, threads)
        is_whole, found = len(found.rows) < more, _sifted(payloads, where, found, k)
        if is_whole or len(found.rows) == k:
            return found
    selection = _selection(view, EVERY_ROW, where, spans, share)
    return kind.prepare(view, request.selecting(selection))(query, threads)


@per_snapshot()
def _for_one(
    view: View, kind: Kind, request: Request
) -> tuple[Search | None, set[float], np.ndarray]:
    """The search for every row within a small radius, the costly radii, and the payloads."""
    is_small = request.recall == 1 and request.radius <= kind.filter_costs.small_radius
    costly = _costly_radii(view)
    is_cheap = is_small and request.radius not in costly
    return _kept(view, kind, request, NO_LIMIT) if is_cheap else None, costly, payloads_of(view)


@per_segments()
def _costly_radii(view: View) -> set[float]:
    return set()


def _sifted(payloads: np.ndarray, where: Filter, found: Answers, k: int) -> Answers:
    """The first k matches in the answer to one query."""
    rows, distances, counts, work = found
    if not len(rows):
        return found
    words = distances if distances.itemsize == 4 else distances.view(np.int32)
    count = kernels.filters.matching.keep_matches(payloads, where.program, rows, words, k)
    if count == len(rows):
        return found
    counts[0] = count
    return tuple.__new__(Answers, (rows[:count], distances[:count], counts, work))


def _share_tested(
    view: View, kind: Kind, request: Request, where: Filter, spans: Spans | None
) -> float:
    """About what share of the rows match; 0 if they should be listed."""
    total, least_share = view.manifest.rows, kind.filter_costs.least_share_tested
    if least_share > 1 or request.selection.only_listed:
        return 0.0
    enough = max(least_share * total, _FEWEST_ROWS_TESTED)
    count: float = total if spans is None else spans.postings
    if count >= enough and (spans is None or not spans.is_exact):
        sample = (_SAMPLE * total).astype(np.int64)
        count = (
            total
            * int(np.count_nonzero(matching.marks(payloads_of(view), where, sample)))
            / len(sample)
        )
    return min(count / total, _LARGEST_SHARE) if count >= enough else 0.0


def _selection(
    view: View, given: Selection, where: Filter, spans: Spans | None, share: float
) -> Selection:
    if share:
        test = RowTest(share, _test_entry_point(), payloads_of(view), where.program)
        return Selection(given.listed, False, test)
    if given.only_listed:
        return Selection(matching.kept(view, where, given.listed), only_listed=True)
    allowed = matching.matching_rows(view, where, spans)
    if len(given.listed):
        allowed = np.setdiff1d(allowed, given.listed, assume_unique=True)
    return Selection(allowed, only_listed=True)


@cache
def _test_entry_point() -> int:
    return kernels.filters.matching.row_matches.entry_point()
