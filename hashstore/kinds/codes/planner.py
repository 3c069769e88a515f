"""Turns a request into the kernel's plan: the method, and the effort that a recall needs.

The choice between probing and scanning is made in the kernel, for each query and segment.
"""

from __future__ import annotations

from typing import Any

from hashstore.engine.search.request import NO_LIMIT, Request
from hashstore.engine.tuning.fitting import least_effort
from hashstore.errors import InputError
from hashstore.kernels.hamming.structs import FORCED, MAY_SCAN, MIH, ONLY_LISTED, SCAN, VARLEN
from hashstore.kinds.codes.layout import Tuning, substring_lengths_of
from hashstore.kinds.codes.metrics import Metric
from hashstore.kinds.codes.searcher import NO_GAINS
from hashstore.storage.snapshot import Snapshot

# The options of an exact search by each method. "varlen" is here because a request that its tuning
# does not cover is answered exactly.
EXACT_OPTIONS = {
    "auto": MIH | MAY_SCAN,
    "scan": SCAN | FORCED | MAY_SCAN,
    "mih": MIH | FORCED | MAY_SCAN,
    "varlen": MIH | MAY_SCAN,
}


def exact_plan(request: Request, metric: Metric, tuning: Tuning) -> tuple[Any, ...]:
    """The fields of a `Plan`, in a plain tuple, which is quicker to make."""
    radius = metric.whole_radius(request.radius)
    options = EXACT_OPTIONS[request.method if tuning.has_tables(metric) else "scan"]
    options |= ONLY_LISTED * request.only_listed
    return request.listed, request.k, radius, radius, options, 1.0, NO_GAINS


def approximate_plan(
    request: Request, metric: Metric, tuning: Tuning, snapshot: Snapshot
) -> tuple[Any, ...]:
    """The fields of a `Plan` that does the least work for which the tuning assures the recall.

    The plan is exact if the tuning does not cover the request.
    """
    listed, k, radius, last_step, options, recall, gains = exact_plan(request, metric, tuning)
    method, goal = request.method, tuning.goal
    if method == "varlen" and not tuning.subsets:
        raise InputError(
            "method='varlen' needs variable-length keys, and this index has none; "
            "call tune(radius=..., recall=..., method='varlen') first"
        )
    if goal is not None and tuning.subset_recall is not None and method in ("auto", "varlen"):
        # Subsets find each neighbour with a known chance, so the recall holds for any k.
        if goal._replace(k=NO_LIMIT).covers(request._replace(radius=radius), snapshot):
            subsets = least_effort(tuning.subset_recall[:, radius], request.recall)
            if subsets is not None:
                last_step = subsets
                options = options & ONLY_LISTED | VARLEN | MAY_SCAN | FORCED * (method == "varlen")
    elif goal is not None and tuning.stopping is not None and goal.covers(request, snapshot):
        counts = (len(substring_lengths_of(segment.layout)) for segment in snapshot.segments)
        if min(counts, default=0) >= tuning.stopping.substrings:
            recall, gains = request.recall, tuning.stopping.gains(k == goal.k)
    return listed, k, radius, last_step, options, recall, gains


def prefers_copying(request: Request, metric: Metric, rows: int) -> bool:
    """Whether so few rows are allowed that it is fastest to copy their codes and scan the copy."""
    if not request.only_listed or request.method not in ("auto", "scan"):
        return False
    if not metric.suits_tables:  # A full scan is cheap, since a query reads few of the planes.
        return len(request.listed) <= rows // 64
    probing_is_cheap = request.method == "auto" and request.radius <= metric.bits // 8
    return len(request.listed) <= (min(rows // 8, 1 << 14) if probing_is_cheap else rows // 8)
