"""Chooses how a search applies a filter: list the matching rows first, or test rows as it goes."""

from __future__ import annotations

from functools import cache

import numpy as np

from hashstore import kernels
from hashstore.engine.filters import matching
from hashstore.engine.filters.matching import Spans
from hashstore.engine.filters.parsing import Filter
from hashstore.engine.filters.tables import Payloads
from hashstore.engine.search.request import Request, RowTest
from hashstore.storage.snapshot import Snapshot

# If a share s of the rows match, a search that tests rows as it goes tests about k / s of them.
# Listing takes time for every match. So listing is cheaper below this share, or this many matches.
LEAST_SHARE_TESTED, _FEWEST_ROWS_TESTED = 1 / 32, 2048
_SAMPLE = np.random.default_rng(0).random(128)
# The estimated share is capped below 1. Even a filter that nearly all rows pass may remove a
# query's nearest neighbours, and an approximate search must allow for that.
_LARGEST_SHARE = 0.95


def filtered(request: Request, snapshot: Snapshot, where: Filter, least_share: float) -> Request:
    """Restrict a request to the matching rows, by a list if their share is under `least_share`.

    Only the kernel `is_selected` can run a test. For a search that does not use it, give a
    `least_share` over 1, so that the rows are always listed.
    """
    matching.require_known_kinds(snapshot, where)
    if request.only_listed:
        return request._replace(listed=matching.kept(snapshot, where, request.listed))
    spans = matching.fewest_spans(snapshot, where, where.root)
    if with_test := tested(request, snapshot, where, spans, least_share):
        return with_test
    allowed = matching.matching_rows(snapshot, where, spans)
    if len(request.listed):
        allowed = np.setdiff1d(allowed, request.listed, assume_unique=True)
    return Request(*request[:4], allowed, True)


def tested(
    request: Request, snapshot: Snapshot, where: Filter, spans: Spans | None, least_share: float
) -> Request | None:
    """The request with the filter as a test; None if too few rows match for that to pay."""
    if least_share > 1:
        return None
    total, payloads = snapshot.manifest.rows, Payloads.of(snapshot)
    enough = max(least_share * total, _FEWEST_ROWS_TESTED)
    count: float = total if spans is None else spans.postings
    if count >= enough and (spans is None or not spans.is_exact):
        count = total * matching.marks(payloads, where, (_SAMPLE * total).astype(np.int64)).mean()
    if count < enough:
        return None
    # The test travels at the front of the excluded rows. See `Selection`.
    listed = np.array([-_test_address(), -payloads.address, -where.program.ctypes.data])
    if len(request.listed):
        listed = np.concatenate([listed, request.listed])
    test = RowTest(min(float(count / total), _LARGEST_SHARE), (payloads, where))
    return Request(*request[:4], listed, False, test)


@cache
def _test_address() -> int:
    return kernels.filters.matching.row_matches.entry_point()
