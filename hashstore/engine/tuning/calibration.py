"""Decides how hard an approximate search must work, so that easy and hard queries get the recall.

Far neighbours take more effort to find than close ones. A query's neighbours are far when it comes
from a new cluster, or when a filter has removed its close ones. A search can tell this from the
distances that it has found so far, and then work harder.

- A query's **reach** is the distance of its k-th neighbour, or the radius if it has fewer than k.
- A method has a list of growing efforts, each of which is called a **rung**. A rung has a
  **limit**: the greatest reach at which sample queries still got the recall with that effort.
- A search moves up the rungs until the reach that it has found is within its rung's limit. The
  reach that it finds is never less than the true one, so it cannot stop too early. Past the last
  rung, the search is exact.

Samples are also tried with their nearest neighbours **left out**, to measure long reaches.
"""

from __future__ import annotations

from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np

from hashstore.engine.search.request import DEFAULT_K, NO_LIMIT, Answers, Request
from hashstore.engine.tuning.fitting import Goal, assured_recall, least_effort, recalls
from hashstore.storage.snapshot import Snapshot

FORMAT_1_ADVICE = (
    "the tuning is from an earlier version, and scans for queries whose neighbours are far: "
    "tune() again"
)

_LEFT_OUT = (32, 512)
# A method that starts afresh at each rung moves up by at most this many rungs at once. A poor first
# answer overstates the reach, and a little more effort often corrects it.
_LONGEST_LEAP = 8
# Limits are worked out for several target recalls, called aims. Each aim allows this many times as
# many misses as the next higher one.
_MISS_STEP = 1.25
_STRICTER_AIMS, _LOWEST_AIM = 6, 0.3
_FOLDS = 3
# Samples with neighbours left out also count for unfiltered queries, but only at reaches that are
# longer than those of this share of the ordinary samples, where ordinary ones are too few.
_ORDINARY_SHARE = 0.98
_FEWEST_TO_JUDGE = 30
_HEADROOM = 0.05
_FIRST_RUNG_SHARES = (0.0, 0.5, 0.8, 0.95)


def left_out_counts(rows: int) -> list[int]:
    """How many of their nearest neighbours to leave out of samples, besides none."""
    return sorted({min(count, rows // 8) for count in _LEFT_OUT} - {0})


def watched_rank(goal: Goal) -> int:
    """The neighbour whose distance is the reach. A search must look for at least this many."""
    return DEFAULT_K if goal.k == NO_LIMIT else goal.k


def reaches(answers: Answers, rank: int, radius: float) -> np.ndarray:
    """Each query's reach according to its answer, which may overstate the true reach."""
    found = np.full(len(answers.counts), radius, np.float64)
    enough = answers.counts >= rank
    found[enough] = answers.distances[answers.offsets[:-1][enough] + rank - 1]
    return found


def far_recalls(truth: Answers, found: Answers) -> np.ndarray:
    """As `recalls`, without the neighbours that are under half as far as a query's furthest.

    Such close neighbours are the query's own cluster. They are easy to find, so they would flatter
    the recall of a query that has no cluster. Every query must have a true answer.
    """
    furthest = truth.distances[truth.offsets[1:] - 1]
    nearest = np.where(furthest > 0, furthest / 2, -np.inf)
    nearest[np.isinf(furthest)] = -np.inf
    return recalls(
        *(part.where(part.distances >= nearest[part.queries]) for part in (truth, found))
    )


class Measurements(NamedTuple):
    """The results of running each sample query at each rung.

    Attributes:
        left_out: For each sample, how many of its nearest neighbours were left out.
        reach: For each sample, its true reach without those neighbours.
        found: For each rung and sample, the reach that the search found.
        recall: For each rung and sample, the recall that the search had.
        cost: For each rung, the mean cost of a search.
        exact_cost: The cost of an exact search, in the same unit.
        resumes: Whether the method carries on from one rung to the next, and does not start
            afresh. A search then costs only what its last rung does.
    """

    left_out: np.ndarray
    reach: np.ndarray
    found: np.ndarray
    recall: np.ndarray
    cost: np.ndarray
    exact_cost: float
    resumes: bool

    def of(self, kept: np.ndarray) -> Measurements:
        return self._replace(
            left_out=self.left_out[kept],
            reach=self.reach[kept],
            found=self.found[:, kept],
            recall=self.recall[:, kept],
        )

    def replay(self, limits: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The recall and the cost that each sample would have under some limits."""
        samples, top = np.arange(len(self.reach)), len(limits)
        if self.resumes:
            rungs = np.vstack([self.found <= limits[:, None], np.ones(len(samples), bool)]).argmax(
                0
            )
            spent = np.append(self.cost, self.cost[-1] + self.exact_cost)[rungs]
        else:
            rungs, spent = np.full(len(samples), first_rung(limits)), np.zeros(len(samples))
            climbing = samples[rungs < top]
            while len(climbing):
                now = rungs[climbing]
                spent[climbing] += self.cost[now]
                rungs[climbing] = later = next_rungs(limits, now, self.found[now, climbing])
                climbing = climbing[(later > now) & (later < top)]
            spent[rungs == top] += self.exact_cost
        return np.where(rungs < top, self.recall[rungs.clip(max=top - 1), samples], 1.0), spent


class Schedule(NamedTuple):
    """The limits of the rungs, for several recalls and several sizes of filter.

    `limits[i, j]` has a limit for each rung. Those limits assure the recall `assured[i, j]` to
    searches that exclude up to `left_out[i]` rows. The last `i` also serves any larger filter.
    """

    left_out: list[int]
    limits: np.ndarray
    assured: np.ndarray

    @classmethod
    def fit(cls, measured: Measurements, recall: float) -> Schedule:
        """Limits for any recall up to `recall`. Some samples must have nothing left out."""
        measured = measured.of(np.argsort(measured.reach, kind="stable"))
        most_steps = max(int(np.log((1 - _LOWEST_AIM) / (1 - recall)) / np.log(_MISS_STEP)), 0)
        steps = np.arange(most_steps, -_STRICTER_AIMS - 1, -1.0)
        aims = np.append(recall + (1 - recall) * (1 - _MISS_STEP**steps), 1.0)
        counts = np.unique(measured.left_out).tolist()
        limits = np.full((len(counts), len(aims), len(measured.cost)), -np.inf)
        assured = np.zeros(limits.shape[:2])
        for place, count in enumerate(counts):
            relevant = _relevant(measured, count)
            for step, aim in enumerate(aims.tolist()):
                limits[place, step], assured[place, step] = _fit_aim(relevant, aim)
                if assured[place, step] >= recall:
                    break
        return cls(counts, limits, assured)

    @classmethod
    def of_one_limit(cls, assured: Any, unfiltered: float, filtered: float) -> Schedule:
        """For a format 1 tuning, which knows only the recall that each rung assured on average."""
        reached = np.tri(len(assured), dtype=bool).T
        limits = [np.where(reached, limit, -np.inf) for limit in (unfiltered, filtered)]
        return cls([0, 1], np.array(limits), np.array([assured, assured]))

    def limits_for(self, request: Request, snapshot: Snapshot) -> np.ndarray | None:
        """The limits for a request, or None if it must be exact. See also `Goal.covers`."""
        live_rows = snapshot.manifest.rows - snapshot.manifest.dead_rows
        return self.limits_at(request.recall, live_rows - request.selection.eligible(live_rows))

    def limits_at(self, recall: float, excluded: int = 0) -> np.ndarray | None:
        # Samples that are stored items already exclude one row, their own.
        place = sum(count < excluded for count in self.left_out[:-1]) if excluded > 1 else 0
        step = least_effort(self.assured[place], recall)
        if step is None or self.limits[place, step, -1] == -np.inf:
            return None
        return self.limits[place, step]


def first_rung(limits: np.ndarray) -> int:
    """The rung at which a search starts. Lower ones have a limit of -inf, which no search meets."""
    return int(limits.searchsorted(-np.inf, "right"))


def next_rungs(limits: np.ndarray, rungs: Any, found: np.ndarray) -> np.ndarray:
    """The next rung of each search, given its present rung and the reach that it `found` there.

    A search that is done keeps its rung. One that must be exact gets `len(limits)`.
    """
    return np.clip(limits.searchsorted(found), rungs, rungs + _LONGEST_LEAP)


def climb(
    limits: np.ndarray,
    count: int,
    attempt: Callable[[np.ndarray, int], tuple[Answers, np.ndarray]],
) -> Answers:
    """Answer `count` queries, at least one, by a method that starts afresh at each rung.

    `attempt(queries, rung)` answers the queries with these numbers and gives their reaches. At the
    rung `len(limits)` it must be exact. A query's work is that of all its attempts.
    """
    rung, asked = first_rung(limits), np.arange(count)
    answers, found = attempt(asked, rung)
    if rung == len(limits) or found.max() <= limits[rung]:
        return answers
    rungs, work = np.full(count, rung), np.zeros_like(answers.work)
    parts, owners = [], []
    while True:
        work[asked, 0] = answers.work[:, 0]
        work[asked, 1:] += answers.work[:, 1:]
        later = next_rungs(limits, rung, found) if rung < len(limits) else np.full(len(asked), rung)
        rungs[asked] = np.where(later == rung, NO_LIMIT, later)
        parts.append(answers.where((later == rung)[answers.queries]))
        owners.append(asked[parts[-1].queries])
        if (rung := int(rungs.min())) == NO_LIMIT:
            break
        asked = np.flatnonzero(rungs == rung)
        answers, found = attempt(asked, rung)
    joined, owner = Answers.joined(parts), np.concatenate(owners)
    order = np.argsort(owner, kind="stable")
    counts = np.bincount(owner, minlength=count)
    return Answers(joined.rows[order], joined.distances[order], counts, work)


def _relevant(measured: Measurements, excluded: int) -> Measurements:
    """The samples to fit limits to, for searches that exclude up to `excluded` rows.

    They are the samples that lost no more neighbours than that. Few of those have a long reach, so
    all samples with a long reach are added.
    """
    possible = measured.left_out <= excluded
    edge = np.quantile(measured.reach[possible], _ORDINARY_SHARE, method="lower")
    return measured.of(possible | (measured.reach >= edge))


def _fit_aim(measured: Measurements, aim: float) -> tuple[np.ndarray, float]:
    """Limits that give a recall of `aim` at every reach, and the recall that they assure.

    Recall is too high when it is measured on the samples that the limits were fitted to. It is too
    low under cross-validation, which fits to fewer samples. So the two estimates are averaged.
    """
    limits, ordinary = _limits(measured, aim), measured.left_out == 0
    start = 0 if measured.resumes else _cheapest_start(measured.of(ordinary), limits)
    folds, judged = np.arange(len(ordinary)) % _FOLDS, np.empty(len(ordinary))
    for fold in range(_FOLDS):
        others = _from_rung(_limits(measured.of(folds != fold), aim), start)
        judged[folds == fold] = measured.of(folds == fold).replay(others)[0]
    limits = _from_rung(limits, start)
    both = assured_recall(np.array([judged, measured.replay(limits)[0]])[:, ordinary])
    return limits, min(aim, float(both.mean()))


def _limits(measured: Measurements, aim: float) -> np.ndarray:
    """Limits that meet the aim on all the samples, and on each `left_out` group by itself."""
    limits = _crossings(measured, aim)
    for count in np.unique(measured.left_out[measured.left_out > 0]):
        group = measured.of(measured.left_out == count)
        if len(group.reach) >= _FEWEST_TO_JUDGE:
            # A group cannot lower a limit below its own shortest reach. It does not lower a limit
            # at all where the rung is enough for all of its samples.
            own = np.maximum(_crossings(group, aim), np.nextafter(group.reach[0], -np.inf))
            limits = np.where(own < group.reach[-1], np.minimum(limits, own), limits)
    return np.maximum.accumulate(limits)


def _crossings(measured: Measurements, aim: float) -> np.ndarray:
    """For each rung, the reach at which recall falls below `aim`. Samples are in order of reach.

    The running sum of `recall - aim` rises while samples do better than the aim, and falls once
    they do worse. So its peak marks that reach. Isotonic regression would give the same place.
    """
    reach = measured.reach
    if not len(reach):
        return np.full(len(measured.cost), -np.inf)
    ends = np.flatnonzero(np.append(reach[1:] != reach[:-1], True))
    surplus = np.cumsum(measured.recall - aim, axis=1)[:, ends]
    peaks = len(ends) - 1 - surplus[:, ::-1].argmax(axis=1)
    # The limit is set a little past the last good sample, but at most halfway to the next sample.
    last, following = reach[ends[peaks]], np.append(reach[ends[1:]], np.inf)[peaks]
    serves = surplus.max(axis=1) >= 0
    # Each further rung that serves all the samples is trusted a little further beyond them.
    steps = np.maximum(np.cumsum(serves & (peaks == len(ends) - 1)), 1)
    limits = np.minimum(last + steps * _HEADROOM * abs(last), (last + following) / 2)
    return np.maximum.accumulate(np.where(serves, limits, -np.inf))


def _cheapest_start(ordinary: Measurements, limits: np.ndarray) -> int:
    """The first rung that gives the least mean cost.

    A low one saves effort on easy queries, but wastes a first attempt on all the others.
    """
    usual = np.quantile(ordinary.reach, _FIRST_RUNG_SHARES, method="lower")
    starts = np.unique(limits.searchsorted(usual)).tolist()
    return min(starts, key=lambda start: ordinary.replay(_from_rung(limits, start))[1].mean())


def _from_rung(limits: np.ndarray, start: int) -> np.ndarray:
    return np.where(np.arange(len(limits)) < start, -np.inf, limits)
