"""Measures how soon a search for the k nearest may stop; `codes.stopping` has the rule.

The recall must hold for easy and for hard queries alike. So each sample query is tried three ways:
as it is, with its k nearest left out, and with its own cluster left out. Each of those sets is
split into the half with nearer neighbours and the half with further ones. Every such group must
reach the recall.
"""

from __future__ import annotations

import dataclasses
from typing import NamedTuple

import numpy as np

from hashstore.engine.search.request import NO_LIMIT, Answers
from hashstore.engine.search.selection import Selection
from hashstore.engine.tuning.fitting import assured_recall, recalls
from hashstore.kernels.hamming.structs import LOOKUPS, MIH
from hashstore.kinds.codes.layout import Tuning
from hashstore.kinds.codes.searcher import Plan, Searcher
from hashstore.kinds.codes.stopping import Stopping
from hashstore.kinds.codes.tuning.approximation import (
    WORTH_THE_RECALL,
    Approximation,
    cost_curve,
    mean_cost,
    queries_needed,
)
from hashstore.kinds.codes.tuning.trial import Trial

_GAINS = [12, 9, 7, 5.5, 4.5, 3.7, 3, 2.5, 2, 1.7, 1.4, 1.2, 1, 0.7, 0.5, 0.25]
# A filter can be harder than any group, so only this share of a gain's excess over 1 is used.
_TRUSTED_SHARE = 0.8
_LARGEST_CLUSTER = 512
_MOST_QUERIES, _FEWEST_IN_A_GROUP = 4000, 200
_MOST_HITS = 1 << 20
# A query is measured only if its exact search costs no more than about a scan: one lookup for so
# many rows. Queries with further neighbours get no gain.
_ROWS_PER_LOOKUP, _LEAST_LOOKUPS = 64, 4096
# This share of the least and of the greatest k-th distances is too rare to count as measured.
_RARE = 0.01


class _Group(NamedTuple):
    """Queries, the rows that each must leave out, and their true answers."""

    queries: np.ndarray
    left_out: list[np.ndarray]
    truth: Answers

    @property
    def furthest(self) -> np.ndarray:
        return self.truth.distances[self.truth.counts.cumsum() - 1]


def tune_stopping(
    trial: Trial, exact: Tuning, searcher: Searcher, forced: bool
) -> Approximation | None:
    """None if stopping early cannot reach the recall, or would not be worth it."""
    goal = trial.goal
    if not trial.is_whole or goal.k == NO_LIMIT:
        return None
    count = min(queries_needed(goal.recall), _MOST_QUERIES, max(_MOST_HITS // goal.k, 256))
    truth = trial.answers(searcher, trial.plan, count)
    if not truth.counts.any():
        return None
    lookups = searcher.directory.segments[0].layout.lookups
    reach = int(lookups.searchsorted(max(len(trial.codes) / _ROWS_PER_LOOKUP, _LEAST_LOOKUPS))) - 2
    reach = trial.radius if reach >= len(lookups) - 2 else min(reach, trial.radius)
    measured = _measure(trial, searcher, _groups(trial, searcher, count, reach))
    if measured is None:
        return None
    stopping, points = measured

    plan = trial.plan.but(recall=goal.recall, gains=stopping.gains())
    before, after = trial.seconds((searcher, trial.plan), (searcher, plan))
    if after > WORTH_THE_RECALL * before and not forced:
        return None
    if forced and truth.distances.max() <= reach:
        plan = plan.by(MIH)
    found = trial.answers(searcher, plan, count)
    recall = float(recalls(truth, found).mean())
    return Approximation(
        dataclasses.replace(exact, stopping=stopping),
        recall,
        after,
        {"gain": stopping.gain, "last_step": _usual_last_step(found, lookups)},
        (cost_curve([*points, (mean_cost(found), recall)]),),
    )


def _usual_last_step(found: Answers, lookups: np.ndarray) -> int:
    return max(int(lookups.searchsorted(np.median(found.work[:, LOOKUPS]))) - 1, 0)


def _groups(trial: Trial, searcher: Searcher, count: int, reach: int) -> list[_Group]:
    """Groups of the queries that have k neighbours within `reach`."""
    k, queries = trial.goal.k, trial.queries[:count]
    own = trial.own_rows(len(queries))
    nearest = trial.nearest_rows(
        searcher, queries[: count // 2], max(_LARGEST_CLUSTER, k + 1), reach
    )
    k_nearest = [np.sort(found.rows[: k + len(own[0])]) for found in nearest]
    clusters = [
        np.sort(found.rows[: _cluster_size(found, len(own[0]), reach)]) for found in nearest
    ]
    exactly = Plan.exact(k, reach).by(MIH)
    groups = []
    for left_out in (own, k_nearest, clusters):
        answers = _one_by_one(searcher, queries, left_out, exactly)
        full = [number for number, found in enumerate(answers) if len(found.rows) == k]
        full.sort(key=lambda number: answers[number].distances[-1])
        parts = min(len(full) // _FEWEST_IN_A_GROUP, 2)
        for part in np.array_split(full, parts) if parts else ():
            truth = Answers.joined([answers[number] for number in part])
            groups.append(_Group(queries[part], [left_out[number] for number in part], truth))
    return groups


def _cluster_size(nearest: Answers, own_rows: int, reach: int) -> int:
    """How many of a query's nearest come before the widest gap in their distances."""
    distances = nearest.distances[own_rows:]
    if len(nearest.rows) < _LARGEST_CLUSTER:
        distances = np.append(distances, reach + 1)
    return own_rows + (int(np.diff(distances).argmax()) + 1 if len(distances) > 1 else 0)


def _measure(
    trial: Trial, searcher: Searcher, groups: list[_Group]
) -> tuple[Stopping, list[tuple[float, float]]] | None:
    """Lower the gain until every group has the recall. Also gives the first group's curve."""
    substrings = len(searcher.directory.segments[0].layout.substrings)
    if not groups:
        return Stopping(substrings), []
    furthest = np.concatenate([group.furthest for group in groups])
    usual = np.quantile(furthest, [_RARE, 1 - _RARE]).astype(int).tolist()
    recall, points = trial.goal.recall, []
    probing = Plan.exact(trial.goal.k, trial.radius).by(MIH).but(recall=recall)
    for gain in _GAINS:
        plan = probing.but(gains=Stopping(substrings, gain, *usual).gains())
        for place, group in enumerate(groups):
            found = Answers.joined(_one_by_one(searcher, group.queries, group.left_out, plan))
            measured = recalls(group.truth, found)
            if place == 0:
                points.append((mean_cost(found), float(measured.mean())))
            if assured_recall(measured) < recall:
                break
        else:
            trusted = min(gain, 1 + _TRUSTED_SHARE * (gain - 1))
            return Stopping(substrings, round(float(trusted), 2), *usual), points
    return None


def _one_by_one(
    searcher: Searcher, queries: np.ndarray, left_out: list[np.ndarray], plan: Plan
) -> list[Answers]:
    return [
        searcher.many(queries[number : number + 1], plan.but(selection=Selection(rows)), 1)
        for number, rows in enumerate(left_out)
    ]
