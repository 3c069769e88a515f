"""Measures whether tables speed up the tuned search, and what a radius search costs without."""

from __future__ import annotations

import functools
from typing import NamedTuple

import numpy as np

from hashstore.engine.search.request import NO_LIMIT
from hashstore.kernels.hamming.structs import METHOD, SCAN
from hashstore.kinds.codes.searcher import Plan, Searcher
from hashstore.kinds.codes.tuning.trial import Trial, timed

# Tables take several times the space of the codes, so they must save this share of the time.
_LEAST_SAVING = 0.2
# Where the planner scans this share of the queries, any difference in time is noise.
_NEARLY_ALL = 0.9
_QUERIES = 64


class RadiusCost(NamedTuple):
    """Seconds for one radius search: by a scan, which suits any radius, and with tables."""

    radius: int
    scanning: float
    with_tables: float


def tables_pay(trial: Trial, searcher: Searcher) -> bool:
    """Whether tables save enough time, either for single queries or for a batch."""
    queries = trial.queries[:_QUERIES]
    methods = [searcher.many(query[None], trial.plan, 1).work[0, METHOD] for query in queries]
    if methods.count(SCAN) >= _NEARLY_ALL * len(methods):
        return False
    if not trial.is_whole:  # With more rows than the trial has, tables gain further on a scan.
        return True
    plans = (trial.plan, trial.plan.by(SCAN))
    in_a_batch = trial.seconds(*((searcher, plan) for plan in plans))
    alone = _seconds_alone(searcher, queries, plans)
    return any(
        probing < (1 - _LEAST_SAVING) * scanning for probing, scanning in (alone, in_a_batch)
    )


def radius_cost(trial: Trial, searcher: Searcher, rows: int) -> RadiusCost:
    """Time a radius that is usual for near-duplicates. The scan's time is scaled up to `rows`."""
    radius = min(trial.bits // 16, 64)
    plan = Plan.exact(NO_LIMIT, radius)
    plans = (plan.by(SCAN), plan)
    scanning, with_tables = _seconds_alone(searcher, trial.queries[: _QUERIES // 4], plans)
    return RadiusCost(radius, scanning * rows / len(trial.codes), with_tables)


def _seconds_alone(searcher: Searcher, queries: np.ndarray, plans: tuple[Plan, ...]) -> list[float]:
    return [
        sum(timed(functools.partial(searcher.many, query[None], plan, 1)) for query in queries)
        / len(queries)
        for plan in plans
    ]
