"""A shortcut for one filtered search of Hamming codes, which can be quicker than its planning.

It takes the first of these ways that suits:

1. For a small radius, find every code within it (the "whole ball"), and filter those.
2. If few rows match an indexed field, scan the copy of their codes in the field's table.
3. If many rows match, find more neighbours than were asked for, and filter those.
4. Search as usual, and test each row that would enter the answer.
"""

from __future__ import annotations

import math
from collections.abc import Callable
from typing import Any

import numpy as np

from hashstore import kernels
from hashstore.engine.filters import matching, planning
from hashstore.engine.filters.parsing import Filter
from hashstore.engine.filters.tables import Payloads
from hashstore.engine.kind import LoneSearch
from hashstore.engine.search.request import NO_LIMIT, Request
from hashstore.kernels.filters.structs import ROW_BITS
from hashstore.storage.snapshot import Snapshot

Found = tuple[np.ndarray, np.ndarray, list[int]]

# Once a whole ball has cost more than this, later searches look at the filter first. The cost is
# counted in candidates examined, and one hit counts as many of them.
_MOST_CHEAP_CANDIDATES, _CANDIDATES_PER_HIT = 50_000, 200
_MOST_K_FROM_SPANS = 256
# The most matching codes that are scanned: a fixed number plus a share of the rows, but never over
# the largest share. Scanning that many takes about as long as a filtered search of the tables.
_CODES_ALWAYS_SCANNED, _SHARE_ALSO_SCANNED, _LARGEST_SHARE_SCANNED = 1 << 20, 1 / 32, 1 / 4
_LEAST_SHARE_OVERFETCHED = 1 / 8


class LoneFilteredSearch:
    """Searches of one snapshot with one request. `prepare` is the index's `_lone_search`."""

    def __init__(
        self, request: Request, bits: int, prepare: Callable[..., Any], snapshot: Snapshot
    ):
        self._request = request
        self._whole_ball: LoneSearch | None = None
        if request.recall == 1 and request.radius <= bits // 8:
            self._whole_ball = prepare(snapshot, request._replace(k=NO_LIMIT))
        self._most_scanned = -1.0
        if bits <= 64 and request.k <= _MOST_K_FROM_SPANS and request.method == "auto":
            rows = snapshot.manifest.rows
            self._most_scanned = min(
                _CODES_ALWAYS_SCANNED + _SHARE_ALSO_SCANNED * rows, _LARGEST_SHARE_SCANNED * rows
            )

    def search(self, index: Any, snapshot: Snapshot, query: Any, where: Filter) -> Found | None:
        """The rows, distances and work; or None if the caller must use the general search."""
        matching.require_known_kinds(snapshot, where)
        if self._whole_ball is not None:
            found = self._whole_ball(query)
            if (
                not found
                or found[2][2] + _CANDIDATES_PER_HIT * len(found[0]) > _MOST_CHEAP_CANDIDATES
            ):
                self._whole_ball = None
            if found is not None:
                return self._matching(snapshot, where, found) if len(found[0]) else found
        spans = matching.fewest_spans(snapshot, where, where.root)
        if spans is not None and spans.postings <= self._most_scanned:
            return self._from_spans(snapshot, index._packed_item(query), where, spans)
        request = planning.tested(
            self._request, snapshot, where, spans, planning.LEAST_SHARE_TESTED
        )
        if request is None or request.test is None:
            return None
        # If many rows match, an unfiltered search for some more neighbours nearly always finds k
        # that match. Testing those at the end is cheaper than testing each row during the search.
        k, share = request.k, request.test.share
        if request.recall == 1 and share >= _LEAST_SHARE_OVERFETCHED and k <= _MOST_K_FROM_SPANS:
            more = int((k + 3 * math.sqrt(k * (1 - share))) / share) + 1
            search = index._lone_search(snapshot, self._request._replace(k=more))
            if found := search and search(query):
                is_whole, found = len(found[0]) < more, self._matching(snapshot, where, found)
                if is_whole or len(found[0]) == k:
                    return found
        search = index._lone_search(snapshot, request)
        return search(query) if search else None

    def _matching(self, snapshot: Snapshot, where: Filter, found: Found) -> Found:
        rows, distances, work = found
        address = Payloads.of(snapshot).address
        count = kernels.filters.matching.keep_matches(
            address, where.program, rows, distances, self._request.k
        )
        return found if count == len(rows) else (rows[:count], distances[:count], work)

    def _from_spans(
        self, snapshot: Snapshot, code: bytes, where: Filter, spans: matching.Spans
    ) -> Found | None:
        best = np.empty(self._request.k, np.int64)
        count = kernels.filters.spans.nearest_codes(
            Payloads.of(snapshot).address,
            spans.described,
            where.program,
            not spans.is_exact,
            np.uint64(int.from_bytes(code, "little")),
            int(min(self._request.radius, 64)),
            best,
        )
        if count < 0:
            return None
        rows, distances = best[:count] & (1 << ROW_BITS) - 1, best[:count] >> ROW_BITS
        return rows, distances.astype(np.int32), [0, 0, spans.postings, spans.postings]
