"""Measures how wide a beam must be for each recall, reach and k; see `engine.tuning.calibration`.

A sample is a row that is held out of the graph, or one of the user's queries. Some are
also tried with their nearest neighbours taken out. Those stand for queries on new topics, and are
harder than queries whose neighbours a filter excludes, since a search can walk through excluded
rows.
"""

from __future__ import annotations

import math
from typing import NamedTuple

import numpy as np

from hashstore.engine.graphs import walking
from hashstore.engine.graphs.items import FEWEST_ROWS, HIGHEST_RECALL, GraphItems
from hashstore.engine.graphs.stored import Calibration, Graph
from hashstore.engine.search.request import Answers, Request, even_spans
from hashstore.engine.search.selection import Selection
from hashstore.engine.tuning.calibration import Measurements, Schedule, far_recalls, left_out_counts
from hashstore.engine.tuning.fitting import Goal, fewest_queries, recalls
from hashstore.interrupts import pause_point
from hashstore.kernels.graph.structs import GAP, MOST_K, REACH, WIDEST_BEAM
from hashstore.kernels.vectors.structs import CANDIDATES
from hashstore.reports import TuneReport

# Each k that is calibrated, and its samples. The recall of a larger k varies less between queries.
SAMPLES = {10: 2400, 20: 1200, 50: 700, MOST_K: 600}
_LEFT_OUT_SHARE = 1 / 8
_LARGEST_SHARE_HELD = 1 / 8
# Each beam that is tried, over k. Few queries need the wide ones, so those are far apart.
_WIDTHS = [2 ** (step / 4) for step in (*range(12), *range(12, 25, 2))]
# Measuring stops once every group of samples misses no more than this share of what is allowed.
_SPARE_MISSES = 0.3
_QUERIES_PER_CALL = _PILOT_QUERIES = 64
# A rung's margin gives a usual query the rung's beam. Every query gets this share of its spare
# part.
_FIXED_SHARE = 0.25
_NEAR_COPY_SHARE = 0.1
# A query on a new topic has a long reach, and misses more than a sample with that reach does. So
# from the first of these quantiles of reach to the second, a miss comes to count double.
_LONG_REACHES, _LONG_REACH_MISSES = (0.75, 0.98), 2.0


class _Samples(NamedTuple):
    """`nearest` and `distances` have each query's true neighbours, past the `blocked` ones."""

    queries: np.ndarray
    left_out: int
    blocked: np.ndarray
    nearest: np.ndarray
    distances: np.ndarray

    def truth(self, chosen: np.ndarray, k: int) -> Answers:
        found = self.nearest[chosen, :k].ravel(), self.distances[chosen, :k].ravel()
        return Answers(*found, np.full(len(chosen), k), np.zeros((len(chosen), 4), np.int64))


def report(goal: Goal, queries: np.ndarray | None) -> TuneReport:
    sample = "stored items" if queries is None else "the given queries"
    covered = f"any recall up to {HIGHEST_RECALL} and k up to {MOST_K}"
    message = f"Built a graph for {covered}, calibrated on {sample}."
    if queries is not None and len(queries) < (fewest := fewest_queries(goal.recall)):
        message += (
            f" Searches at this recall stay exact: it takes at least {fewest:,} queries to"
            f" assure it, and there were {len(queries):,}."
        )
    if goal.rows < FEWEST_ROWS:
        message = f"Searches are exact until there are {FEWEST_ROWS:,} rows. A graph is then built."
    return TuneReport(
        "graph", f"{message} The recall below is the one asked for.", recall=goal.recall
    )


def held_out(distinct: int, items: GraphItems, rng: np.random.Generator) -> np.ndarray:
    """Which of so many distinct rows are to be the samples."""
    count = min(max(SAMPLES.values()), int(_LARGEST_SHARE_HELD * distinct))
    return rng.choice(distinct, count if items.queries is None else 0, replace=False)


def near_copy_reach(
    graph: Graph, items: GraphItems, distinct: np.ndarray, rng: np.random.Generator
) -> float:
    """Neighbours within this reach are far nearer than usual, so few samples have any."""
    rank = min(SAMPLES)
    queries = items.as_queries(rng.choice(distinct, 4 * _PILOT_QUERIES))
    work = _walker(graph, items, rank, 4 * rank, 0.0).search(queries)[1]
    reaches = work[:, REACH].view(np.float64)
    reaches = reaches[np.isfinite(reaches)]
    return _NEAR_COPY_SHARE * float(np.quantile(reaches, 0.2)) if len(reaches) else 0.0


def calibrate(
    graph: Graph,
    items: GraphItems,
    distinct: np.ndarray,
    held: np.ndarray,
    rng: np.random.Generator,
) -> list[Calibration]:
    """The graph must lack the rows that are `held` out."""
    if len(distinct) < 4 * MOST_K:
        return []
    groups = _draw(graph, items, distinct, held, rng)
    found = (_for_rank(graph, items, groups, rank) for rank in SAMPLES)
    return [calibration for calibration in found if calibration is not None]


def _draw(
    graph: Graph,
    items: GraphItems,
    distinct: np.ndarray,
    held: np.ndarray,
    rng: np.random.Generator,
) -> list[_Samples]:
    counts, queries = left_out_counts(len(distinct)), items.as_queries(held)
    if items.queries is not None:
        queries = items.queries[rng.permutation(len(items.queries))[: max(SAMPLES.values())]]
    selection = Selection(np.setdiff1d(distinct, held).astype(np.int64), only_listed=True)
    upper_of = np.full(graph.count, -1, np.int32)
    upper_of[graph.arrays["upper nodes"]] = graph.count + np.arange(
        len(graph.arrays["upper nodes"])
    )

    def neighbours(some: slice, k: int) -> list[np.ndarray]:
        found = items.exact(queries[some], Request(k, math.inf, selection=selection))
        return [found.rows.reshape(-1, k), found.distances.reshape(-1, k)]

    def samples(found: list[np.ndarray], count: int) -> _Samples:
        rows, distances = found
        blocked = rows[:, :count]
        if len(held):  # The upper layer may have one that nothing else leads to.
            blocked = np.column_stack([held[: len(rows)], blocked])
        above = -np.sort(-upper_of[blocked], axis=1)
        blocked = np.column_stack([blocked, above[:, : (above >= 0).sum(axis=1).max()]]).astype(
            np.int32
        )
        return _Samples(queries[: len(rows)], count, blocked, rows[:, count:], distances[:, count:])

    few = min(math.ceil(_LEFT_OUT_SHARE * max(SAMPLES.values())), len(queries))
    far = neighbours(slice(few), MOST_K + counts[-1])
    near = [
        np.vstack([a[:, :MOST_K], b])
        for a, b in zip(far, neighbours(slice(few, None), MOST_K), strict=True)
    ]
    return [samples(near, 0), *(samples(far, count) for count in counts)]


def _for_rank(
    graph: Graph, items: GraphItems, groups: list[_Samples], rank: int
) -> Calibration | None:
    """Try growing beams. A sample that has its whole answer is not tried again."""
    counts = [
        min(
            len(group.queries),
            math.ceil(SAMPLES[rank] * (_LEFT_OUT_SHARE if group.left_out else 1)),
        )
        for group in groups
    ]
    # For each group, the latest reach, recall, and recall of the nearest, of each sample.
    latest = [np.zeros((3, count)) for count in counts]
    margins: list[float] = []
    costs: list[float] = []
    widths, history = [], []
    for width in (round(rank * times) for times in _WIDTHS):
        if width > WIDEST_BEAM or (
            costs and costs[-1] > walking.budget(items.exact_cost) * walking.MET_COST / 3
        ):
            break
        pilot = _walker(graph, items, rank, width, 0.0).search(groups[0].queries[:_PILOT_QUERIES])[
            1
        ]
        margins.append(max([float(np.median(pilot[:, GAP].view(np.float64))), *margins[-1:]]))
        width = round(rank + _FIXED_SHARE * (width - rank))
        walker = _walker(graph, items, rank, width, margins[-1])
        met = np.concatenate(
            [_attempt(walker, group, own, rank) for group, own in zip(groups, latest, strict=True)]
        )
        widths.append(width)
        costs.append(walking.MET_COST * float(met.mean()))
        history.append(np.hstack(latest))
        if min(own[1].mean() for own in latest) >= 1 - _SPARE_MISSES * (1 - HIGHEST_RECALL):
            break
    found, recall, of_nearest = np.transpose(history, (1, 0, 2))
    left_out = np.repeat([group.left_out for group in groups], counts)
    measured = Measurements(
        left_out, found[-1], found, recall, np.array(costs), items.exact_cost, True
    )
    measured, of_nearest = (
        measured.of(np.isfinite(found[-1])),
        of_nearest[:, np.isfinite(found[-1])],
    )
    if not (measured.left_out == 0).any():
        return None
    nearest = _schedule(measured._replace(recall=of_nearest)) if rank == min(SAMPLES) else None
    return Calibration(rank, np.array(widths), np.array(margins), _schedule(measured), nearest)


def _walker(
    graph: Graph, items: GraphItems, rank: int, width: int, margin: float
) -> walking.Walker:
    part = walking.walked(graph, [width], [margin], [math.inf], math.inf)
    return walking.Walker(
        items.struct, graph.count, [part], Request(rank, math.inf), rank, False, graph.count
    )


def _attempt(walker: walking.Walker, group: _Samples, latest: np.ndarray, rank: int) -> np.ndarray:
    """Search again for the samples that miss something, and give the nodes that each met."""
    short, met = np.flatnonzero(latest[1] < 1), [np.zeros(0)]
    for span in even_spans(len(short), _QUERIES_PER_CALL, 1) if len(short) else ():
        pause_point()
        chosen = short[span]
        answers, work = walker.search(group.queries[chosen], group.blocked[chosen])
        latest[0, chosen] = reach = work[:, REACH].view(np.float64)
        # A search that gives up is then made exactly, so it says nothing about the beam.
        latest[1, chosen] = np.maximum(
            far_recalls(group.truth(chosen, rank), answers), np.isinf(reach)
        )
        latest[2, chosen] = recalls(group.truth(chosen, 1), answers)
        met.append(work[:, CANDIDATES])
    return np.concatenate(met)


def _schedule(measured: Measurements) -> Schedule:
    """No recall is assured where exact search would be as quick."""
    ordinary = measured.of(measured.left_out == 0)
    weights = np.interp(
        measured.reach, np.quantile(ordinary.reach, _LONG_REACHES), (1.0, _LONG_REACH_MISSES)
    )
    weighted = measured._replace(recall=1 - weights * (1 - measured.recall))
    schedule = Schedule.fit(weighted, HIGHEST_RECALL)
    for step, limits in enumerate(schedule.limits[0]):
        if ordinary.replay(limits)[1].mean() >= measured.exact_cost:
            schedule.assured[:, step] = 0
    return schedule
