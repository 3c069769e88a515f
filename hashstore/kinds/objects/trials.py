"""Sample queries with their true answers, and the search tried out on them."""

from __future__ import annotations

import contextlib
import copy
import math
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np

from hashstore import kernels
from hashstore.engine.search.request import NO_LIMIT, Answers, Request
from hashstore.engine.search.selection import Selection
from hashstore.engine.tuning.calibration import left_out_counts
from hashstore.engine.tuning.fitting import Goal, assured_recall, recalls
from hashstore.kinds.objects.descent import Descent, Ladder, rows_of
from hashstore.kinds.objects.family import BITS, Family, narrowed, pivot_distances
from hashstore.kinds.objects.hierarchy import Level, Statistics, Strategy
from hashstore.kinds.objects.prediction import Predictor
from hashstore.kinds.objects.scan import Nearest, pages
from hashstore.kinds.objects.searcher import Candidates
from hashstore.kinds.objects.stored import Objects
from hashstore.kinds.objects.whitening import estimator

# The distances and the candidates that all the sample queries together keep in memory.
_REMEMBERED = 1 << 22
_ROUND_GROWTH = 1.2


class OutOfCalls(Exception):
    """The budget does not stretch to the next calls."""


class Budget:
    def __init__(self, calls: int) -> None:
        self.allowed = calls
        self.spent = 0

    @property
    def left(self) -> int:
        return self.allowed - self.spent

    def spend(self, calls: int) -> None:
        if calls > self.left:
            raise OutOfCalls
        self.spent += calls


class Bench(NamedTuple):
    """The index as it will be once tuned. It needs no tables: signatures give the same rows."""

    objects: Objects
    goal: Goal
    family: Family
    derived: np.ndarray
    live: np.ndarray
    pivot_rows: np.ndarray
    budget: Budget
    axes: np.ndarray


class Trial:
    """One sample query, which is compared with every object.

    Only the distances of the rows with the closest bits are remembered, as a search seldom goes
    beyond them. If it does, it calls again.
    """

    def __init__(self, bench: Bench, query: Any, own_row: int | None, remembered: int) -> None:
        self._bench = bench
        self._query = query
        self._remembered = remembered
        self.left_out = 0
        everything = self._measure_all()
        self._request = Request(bench.goal.k, bench.goal.radius)
        others = bench.live
        if own_row is not None:
            self._request = self._request.selecting(Selection(self._copies(own_row, everything)))
            others = np.setdiff1d(others, self._request.selection.listed, assume_unique=True)
        self.truth = Nearest(bench.goal.k, bench.goal.radius)
        self.truth.offer(others, everything[others])

        to_pivots = everything[bench.pivot_rows]
        self._as_stored = narrowed(to_pivots)
        self._signature = bench.family.signatures(self._as_stored[None])[0]
        allowed = ~np.isin(bench.pivot_rows, self._request.selection.listed)
        self._pivots = bench.pivot_rows[allowed], to_pivots[allowed]

        differing = np.empty(len(bench.derived), np.int64)
        kernels.objects.dbh.count_differing_bits(bench.derived, self._signature, differing)
        # Any of the rows that tie with the k-th will do, so the easiest to find stand for them.
        close = others[everything[others] <= self.truth.reach]
        close = close[np.lexsort((differing[close], everything[close]))[: len(self.truth.rows)]]
        self.neighbour_bits = np.bincount(differing[close], minlength=BITS + 1)
        self.object_bits = np.bincount(differing[others], minlength=BITS + 1)
        most_left_out = max(left_out_counts(len(bench.live)), default=0)
        self._neighbours = Nearest(most_left_out + max(len(close), 1), math.inf)
        self._neighbours.offer(others, everything[others])
        if len(others) > remembered:
            closest = others[np.argpartition(differing[others], remembered)[:remembered]]
            others = np.unique(np.concatenate([closest, close, self._neighbours.rows]))
        self._rows, self._distances = others, everything[others]
        self._levels: list[Level] = []
        self._gathered: dict[int, np.ndarray] = {}

    def without_nearest(self, count: int) -> Trial:
        """The same query under a filter that excludes its nearest neighbours."""
        trial, goal = copy.copy(self), self._bench.goal
        listed = np.union1d(self._request.selection.listed, self._neighbours.rows[:count])
        trial.left_out, trial._request = count, self._request.selecting(Selection(listed))
        allowed = ~np.isin(self._rows, listed)
        trial.truth = Nearest(goal.k, goal.radius)
        trial.truth.offer(self._rows[allowed], self._distances[allowed])
        allowed = ~np.isin(self._pivots[0], listed)
        trial._pivots = self._pivots[0][allowed], self._pivots[1][allowed]
        trial._levels = []
        return trial

    def search(self, strategy: Strategy, round_size: int | None) -> Answers:
        """Run the first rung. With no `round_size`, take every candidate, and make no calls."""
        descent = self.descent(strategy, may_call=round_size is not None)
        next(descent.rungs(Ladder(round_size or NO_LIMIT)))
        return descent.nearest.answers("dbh", 0, 0, len(self._bench.pivot_rows) + descent.calls)

    def descent(self, strategy: Strategy, may_call: bool) -> Descent:
        """Unless it `may_call`, it takes the rows that are not remembered to be infinitely far."""
        levels, axes = strategy
        if levels is not self._levels:
            self._levels, self._gathered = levels, {}
        nearest = Nearest(self._request.k, self._request.radius)
        nearest.offer(*self._pivots)
        gathered: list[np.ndarray] = []
        bench = self._bench
        dead = bench.objects.snapshot.tombstones.value

        def gather(number: int) -> np.ndarray:
            found = self._gathered.get(number)
            if found is None:
                known = np.concatenate([bench.pivot_rows, *map(rows_of, gathered)])
                candidates = Candidates(bench.derived, dead, self._request, self._signature, known)
                found = candidates.gather(levels, number)
                fits = sum(map(len, gathered)) + len(found) <= 4 * self._remembered
                if fits and number < len(levels):
                    self._gathered[number] = found
            gathered.append(found)
            return found

        measure = self._measure if may_call else self._recollect
        estimate = None if axes is None else estimator(bench.derived, axes, self._as_stored)

        def predictor(whitening: np.ndarray) -> Predictor:
            return Predictor(bench.derived, whitening, self._signature, *self._pivots)

        return Descent(nearest, levels, gather, measure, estimate, predictor)

    def _measure_all(self) -> np.ndarray:
        bench = self._bench
        bench.budget.spend(len(bench.live))
        distances = np.full(len(bench.derived), math.inf)
        for page in pages(bench.objects.snapshot, bench.goal.request()):
            distances[page] = bench.objects.measure(self._query, page)
        return distances

    def _copies(self, own_row: int, distances: np.ndarray) -> np.ndarray:
        """The query's row and its duplicates, which would make it easier than a new query."""
        live = self._bench.live
        alike = live[distances[live] == distances[own_row]]
        to_pivots = pivot_distances(self._bench.derived)
        return alike[(to_pivots[alike] == to_pivots[own_row]).all(axis=1)]

    def _recollect(self, rows: np.ndarray, unknown: float = math.inf) -> np.ndarray:
        places = np.minimum(self._rows.searchsorted(rows), len(self._rows) - 1)
        return np.where(self._rows[places] == rows, self._distances[places], unknown)

    def _measure(self, rows: np.ndarray) -> np.ndarray:
        distances = self._recollect(rows, unknown=math.nan)
        missing = np.isnan(distances)
        if missing.any():
            self._bench.budget.spend(int(missing.sum()))
            distances[missing] = self._bench.objects.measure(self._query, rows[missing])
            known = np.concatenate([self._rows, rows[missing]])
            order = known.argsort(kind="stable")
            self._rows = known[order]
            self._distances = np.concatenate([self._distances, distances[missing]])[order]
        return distances


def make_trials(
    bench: Bench,
    queries: list[tuple[Any, int | None]],
    needed: int,
    advance: Callable[[float], object],
) -> list[Trial]:
    """Trials of the queries that have a true answer. Each comes with its own row, or None.

    Where answers are too long to keep in memory, no more trials are made than are `needed`.
    """
    trials = []
    neighbours = 0
    for query, own_row in queries:
        trial = Trial(bench, query, own_row, max(_REMEMBERED // len(queries), 1))
        if len(trial.truth.rows):
            trials.append(trial)
        neighbours += len(trial.truth.rows)
        if neighbours > _REMEMBERED and len(trials) >= needed:
            break
        advance(1)
    return trials


def statistics_of(trials: list[Trial]) -> Statistics:
    return Statistics(
        np.array([trial.truth.reach if trial.truth.full else math.inf for trial in trials]),
        np.array([trial.neighbour_bits / len(trial.truth.rows) for trial in trials]),
        np.array([trial.object_bits for trial in trials]),
    )


class Point(NamedTuple):
    """The first rung of a search, at one size of round. `calls` is a mean."""

    round_size: int
    calls: float
    recall: float
    assured: float


def assures(points: list[Point], goal: Goal) -> bool:
    return bool(points) and points[-1].assured >= goal.recall


def recall_ceiling(trials: list[Trial], levels: list[Level]) -> float:
    """The recall that would be assured if every candidate were called."""
    return _try_out(trials, Strategy(levels, None), None).assured


def sweep(trials: list[Trial], strategy: Strategy, goal: Goal, most_calls: float) -> list[Point]:
    """Growing rounds, until one assures the goal on average, or costs too many calls."""
    points: list[Point] = []
    round_size = 2
    with contextlib.suppress(OutOfCalls):
        while (point := _try_out(trials, strategy, round_size)).calls <= most_calls:
            points.append(point)
            if assures(points, goal) or round_size > 2 * most_calls:
                break
            round_size = math.ceil(round_size * _ROUND_GROWTH)
    return points


def _try_out(trials: list[Trial], strategy: Strategy, round_size: int | None) -> Point:
    truth = Answers.joined([trial.truth.answers("scan", 0, 0, 0) for trial in trials])
    found = Answers.joined([trial.search(strategy, round_size) for trial in trials])
    per_query = recalls(truth, found)
    # The tuning also serves a smaller k, where ties with the k-th are no help.
    of_nearest = recalls(Answers.merged([truth], 1), Answers.merged([found], 1))
    assured = min(float(assured_recall(per_query)), float(assured_recall(of_nearest)))
    calls = float(found.work[:, 3].mean())
    return Point(round_size or NO_LIMIT, calls, float(per_query.mean()), assured)
