"""Makes exact search faster: the number of substrings, their bits, and the planner's costs.

Every candidate is built and timed, and replaces the best so far only if it is clearly faster.
"""

from __future__ import annotations

import dataclasses
import math
from collections.abc import Callable
from functools import partial
from typing import NamedTuple

import numpy as np

from hashstore.engine.search.request import NO_LIMIT
from hashstore.kernels.hamming.structs import MIH, SCAN
from hashstore.kinds.codes.costs import Costs
from hashstore.kinds.codes.directory import Directory
from hashstore.kinds.codes.hashing import (
    MAX_SUBSTRINGS,
    Assignment,
    lookups_before_each_step,
    substring_lengths,
)
from hashstore.kinds.codes.layout import UNTUNED, Tuning
from hashstore.kinds.codes.searcher import Searcher
from hashstore.kinds.codes.tuning.assignment import BitStatistics
from hashstore.kinds.codes.tuning.trial import Trial, timed
from hashstore.storage.tables import MAX_SEGMENT_ROWS

# A candidate must take less than this share of the time. A smaller saving could be noise.
_CLEARLY_FASTER = 0.95
_COUNTS_TRIED = 4
_CALIBRATION_QUERIES = 256

Assigner = Callable[[list[int], int], Assignment]


class Candidate(NamedTuple):
    tuning: Tuning
    searcher: Searcher
    assignment: str
    substrings: int


def modelled_cost(lengths: list[int], rows: int, radius: int, costs: Costs) -> float:
    """A search's cost by equation 7 of Norouzi, Punjani and Fleet.

    Here a posting and a lookup have separate prices.
    """
    steps = min(radius, sum(lengths)) + 1
    postings = rows / 2 ** (sum(lengths) / len(lengths))
    each = costs.lookup + costs.line * (min(postings, 1) + postings / 16)
    return lookups_before_each_step(lengths)[steps] * each + steps * costs.step


def candidate_counts(bits: int, rows: int, radii: list[int], costs: Costs) -> list[int]:
    """The counts of substrings to try: the best by `modelled_cost`, and some near it.

    Real codes crowd into buckets more than the model's uniform ones do. That favours longer
    substrings, so more of the counts lie below the best than above it.
    """

    def cost(count: int) -> float:
        lengths = substring_lengths(bits, count, rows)
        return sum(modelled_cost(lengths, rows, radius, costs) for radius in radii)

    most = min(MAX_SUBSTRINGS, bits)
    best = min(range(1, most + 1), key=cost)
    stride = max(best // 10, 1)
    near = [best + stride * offset for offset in (0, -1, -2, 1, -3)]
    return [count for count in near if 1 <= count <= most][:_COUNTS_TRIED]


def tune_exact(
    trial: Trial, statistics: BitStatistics, seed: int, advance: Callable[[float], object]
) -> tuple[Candidate, float]:
    """The best candidate, and an untuned query's time. `advance` is given progress, 1 in all."""
    rows = len(trial.codes)
    usual = len(UNTUNED.lengths(trial.bits, rows))
    best = Candidate(UNTUNED, trial.build(UNTUNED), "consecutive", usual)
    best.searcher.many(trial.queries[:1], trial.plan, 1)  # Loads the kernel.
    (untuned_seconds,) = trial.seconds((best.searcher, trial.plan))
    assigners: dict[str, Assigner | None] = {"consecutive": None}
    if len(statistics.bits):
        assigners |= {"correlation": statistics.by_correlation, "entropy": statistics.by_entropy}

    def assignment_of(assigner: Assigner, count: int) -> dict[int, Assignment]:
        lengths = substring_lengths(len(statistics.bits), count, MAX_SEGMENT_ROWS)
        return {count: assigner(lengths, seed)} if min(lengths) else {}

    def challenge(name: str, count: int) -> Candidate:
        advance(1 / (_COUNTS_TRIED + 3))
        if (name, count) == best[2:]:
            return best
        assigner = assigners[name]
        shortfall = None if count == usual else math.log2(rows) - trial.bits / count
        tuning = Tuning(shortfall, assignment_of(assigner, count) if assigner else {})
        if assigner and not tuning.assignments:
            return best
        return _faster(trial, best, Candidate(tuning, trial.build(tuning), name, count))

    for name in list(assigners)[1:]:
        best = challenge(name, usual)
    if trial.is_whole:  # A trial on part of the rows cannot tell the best count for all of them.
        for count in candidate_counts(trial.bits, rows, _radii(trial, best), best.searcher.costs):
            best = challenge(best.assignment, count)
    if best.tuning.assignments:  # Segments of other sizes have other counts.
        assignments: dict[int, Assignment] = {}
        for count in range(max(best.substrings // 2, 1), MAX_SUBSTRINGS + 1):
            assignments |= assignment_of(statistics.by_correlation, count)
        tuning = dataclasses.replace(best.tuning, assignments=assignments | best.tuning.assignments)
        best = best._replace(tuning=tuning)

    tuning = dataclasses.replace(best.tuning, costs=list(_measured_costs(trial, best.searcher)))
    calibrated = best._replace(tuning=tuning, searcher=trial.build(tuning, best.searcher))
    # Costs from this machine are worth having unless they prove slower.
    return _faster(trial, best, calibrated, by=1.0), untuned_seconds


def _faster(
    trial: Trial, held: Candidate, other: Candidate, by: float = _CLEARLY_FASTER
) -> Candidate:
    before, after = trial.seconds((held.searcher, trial.plan), (other.searcher, trial.plan))
    return other if after < by * before else held


def _radii(trial: Trial, candidate: Candidate) -> list[int]:
    """Typical distances to which searches have to go."""
    if trial.goal.k == NO_LIMIT:
        return [trial.radius]
    found = candidate.searcher.many(trial.queries[:64], trial.plan, 1)
    reached = np.full(len(found.counts), trial.radius)
    full = found.counts == trial.plan.k
    reached[full] = found.distances[found.counts.cumsum()[full] - 1]
    return np.quantile(reached, [0.25, 0.5, 0.75]).astype(int).tolist()


def _measured_costs(trial: Trial, searcher: Searcher) -> Costs:
    usual, rows = searcher.costs, len(trial.codes)
    queries = trial.queries.take(range(_CALIBRATION_QUERIES), axis=0, mode="wrap")
    scanning = trial.plan.by(SCAN).but(k=10)
    without_planes = Searcher(trial.codes, Directory([], usual, trial.metric))
    alone, from_planes = (
        min(timed(partial(own.many, query[None], scanning, 1)) for query in queries[:3])
        for own in (without_planes, searcher)
    )
    pooled = timed(lambda: searcher.many(queries, scanning, 1)) / len(queries)

    # Time the widest probe that is cheaper than a scan, and scale the usual costs to match.
    segment = searcher.directory.segments[0]
    lengths = list(segment.layout.lengths)
    affordable = (
        r
        for r in range(trial.radius, 0, -1)
        if modelled_cost(lengths, rows, r, usual) < pooled * 1e9
    )
    probing = trial.plan.by(MIH).but(k=10, radius=next(affordable, 0))
    found = []
    seconds = timed(lambda: found.append(searcher.many(queries, probing, 1)))
    _, lookups, postings, verified = found[0].work.sum(axis=0).tolist()
    lines = min(lookups, postings) + postings / 16
    steps = len(queries) * (probing.radius + 1)
    expected = np.dot([steps, lookups, lines, verified], usual[:4])
    scale = float(np.clip(seconds * 1e9 / expected, 0.25, 4))
    step, lookup, line, verify = (scale * cost for cost in usual[:4])
    scans = (seconds * 1e9 / rows for seconds in (alone, pooled, from_planes))
    return Costs(step, lookup, line, verify, *scans)
