"""Turns a request into the kernel's plan: the method, and the effort that a recall needs.

The choice between probing and scanning is made in the kernel, for each query and segment.
"""

from __future__ import annotations

from hashstore.engine.search.request import NO_LIMIT, Request
from hashstore.engine.tuning.fitting import least_effort
from hashstore.errors import InputError
from hashstore.kernels.hamming.structs import FORCED, MAY_SCAN, MIH, SCAN, VARLEN
from hashstore.kinds.codes.layout import Tuning, substring_lengths_of
from hashstore.kinds.codes.metrics import Metric
from hashstore.kinds.codes.searcher import Plan
from hashstore.storage.snapshot import View

# The options of an exact search by each method. The approximate ones are here because a request
# that they do not cover is answered exactly.
EXACT_OPTIONS = {
    "auto": MIH | MAY_SCAN,
    "scan": SCAN | FORCED | MAY_SCAN,
    "mih": MIH | FORCED | MAY_SCAN,
    "varlen": MIH | MAY_SCAN,
    "graph": MIH | MAY_SCAN,
}


def plan(request: Request, metric: Metric, tuning: Tuning, view: View) -> Plan:
    """The least work for which the tuning assures the recall; exact if it does not cover that."""
    k, method, goal = request.k, request.method, tuning.goal
    radius = metric.whole_radius(request.radius)
    options = EXACT_OPTIONS[method if tuning.has_tables(metric) else "scan"]
    exact = Plan(request.selection, k, radius, radius, options)
    if method == "varlen" and not tuning.subsets:
        raise InputError(
            "method='varlen' needs variable-length keys, and this index has none; "
            "call tune(radius=..., recall=..., method='varlen') first"
        )
    if request.recall == 1 or goal is None or method == "graph":
        return exact
    if tuning.subset_recall is not None and method in ("auto", "varlen"):
        # Subsets find each neighbour with a known chance, so the recall holds for any k.
        if goal._replace(k=NO_LIMIT).covers(request._replace(radius=radius), view):
            subsets = least_effort(tuning.subset_recall[:, radius], request.recall)
            if subsets is not None:
                options = VARLEN | MAY_SCAN | FORCED * (method == "varlen")
                return exact.but(last_step=subsets, options=options)
    elif tuning.stopping is not None and goal.covers(request, view):
        counts = (len(substring_lengths_of(segment.layout)) for segment in view.segments)
        if min(counts, default=0) >= tuning.stopping.substrings:
            return exact.but(recall=request.recall, gains=tuning.stopping.gains(k == goal.k))
    return exact


def prefers_copying(request: Request, metric: Metric, rows: int) -> bool:
    """Whether so few rows are allowed that it is fastest to copy their codes and scan the copy."""
    if not request.selection.only_listed or request.method not in ("auto", "scan"):
        return False
    allowed = len(request.selection.listed)
    if not metric.suits_tables:  # A full scan is cheap, since a query reads few of the planes.
        return allowed <= rows // 64
    probing_is_cheap = request.method == "auto" and request.radius <= metric.bits // 8
    return allowed <= (min(rows // 8, 1 << 14) if probing_is_cheap else rows // 8)
