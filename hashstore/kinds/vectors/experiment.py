"""What tuning measures on: the stored vectors, sample queries, and their true answers."""

from __future__ import annotations

import math
from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from hashstore.engine.rows import rows
from hashstore.engine.search.request import Answers, Request
from hashstore.engine.tuning.calibration import far_recalls, left_out_counts, reaches, watched_rank
from hashstore.engine.tuning.fitting import Goal
from hashstore.kernels.vectors.structs import METHOD, SCAN
from hashstore.kinds.vectors.axes import Axes, sample_size
from hashstore.kinds.vectors.bounded import Bounded
from hashstore.kinds.vectors.orders import Order
from hashstore.kinds.vectors.outline_tables import OutlineTables
from hashstore.kinds.vectors.outliner import Outliner
from hashstore.kinds.vectors.prober import Effort, Prober
from hashstore.kinds.vectors.scan import Scanner
from hashstore.memo import memoized_property
from hashstore.storage.machine import work_seconds
from hashstore.storage.snapshot import Snapshot

# A larger index is tried on a sample, whose neighbours are further away and so no easier to find.
_MOST_ROWS, _MOST_BYTES = 1 << 21, 1 << 30
_FEWEST_QUERIES, _MOST_QUERIES, _MISSES_TO_SEE = 1000, 20_000, 20
_LEFT_OUT_SHARE = 0.2
_PILOT_QUERIES, _MOST_HITS = 16, 1 << 22
_TIMED_QUERIES, _TIMED_ALONE = 128, 8
_MOST_TURNS, _SECONDS_FOR_TURNS = 5, 0.1
_MOST_PAIRS, _MOST_PAIR_VALUES = 30_000, 1 << 24
_FURTHEST_SHARE = 0.1
# Rough nanoseconds for each value of a scan, and for each stage of a row that bounds rule out.
_SCANNED_VALUE_COST, _SWEPT_STAGE_COST = 0.03, 0.4


class Pairs(NamedTuple):
    """Samples, by number, each with one of its true neighbours."""

    queries: np.ndarray
    rows: np.ndarray
    distances: np.ndarray


class Experiment:
    """The vectors with their outlines, and the samples that `draw_samples` adds.

    A sample is a query and a **floor**: only rows further than the floor count for it. That keeps a
    stored vector from finding itself or its copies. A higher floor leaves out its nearest
    neighbours, as a filter might, and `left_out` says how many. **Ordinary** samples have none left
    out, and come first. `engine/tuning/calibration.py` defines a sample's `reach`.
    """

    def __init__(self, snapshot: Snapshot, whole: Scanner, goal: Goal, order: Order) -> None:
        self.space, self.goal, self.order = whole.space, goal, order
        self.rng = rng = np.random.default_rng(order.seed)
        self.request, self.drawn = goal.request(), order.queries is None
        self.vectors, self.rows = whole.vectors, np.arange(len(whole.vectors))
        most = min(_MOST_ROWS, _MOST_BYTES // whole.vectors[0].nbytes)
        if len(self.rows) > most or snapshot.manifest.dead_rows:
            self.rows = np.sort(rows.sample(snapshot, most, rng))
            self.vectors = whole.vectors[self.rows]
        self.scanner = Scanner(self.space, self.vectors)

        wanted = _TIMED_QUERIES
        if goal.recall < 1:
            wanted = int(
                min(max(_MISSES_TO_SEE / (1 - goal.recall), _FEWEST_QUERIES), _MOST_QUERIES)
            )
        shuffled = others = rng.permutation(len(self.vectors))
        if order.queries is None:
            self.queries = self.vectors[shuffled[:wanted]].astype(np.float32)
            # A vector pulls its cell's centre towards itself, which would make it an easy query.
            others = shuffled[min(wanted, len(shuffled) // 2) :]
        else:
            self.queries = order.queries[rng.permutation(len(order.queries))[: 2 * wanted]]

        self.points = self.space.points(self.sample(sample_size(self.space.dim)))
        self.axes = Axes.fit(self.points, rng)
        outliner = Outliner.fit(self.axes, self.points)
        self.outlines = outliner.derive(self.space, self.vectors)
        self.outliner = outliner.with_cells(self.space, self.axes, self.outlines, others, rng)
        self.outliner.assign_cells(self.outlines)
        tables = OutlineTables.of(self.outlines, self.outliner.cells)
        self.bounded = Bounded(self.scanner, self.outliner, tables)

    def sample(self, count: int) -> np.ndarray:
        """Up to `count` of the vectors, in random order."""
        total = len(self.vectors)
        return self.vectors[self.rng.choice(total, min(count, total), replace=False)]

    def draw_samples(self) -> None:
        """Find the true answers, and keep the samples that have one."""
        self.floors = self._own_floors()
        pilot = self._exact(self.request, slice(_PILOT_QUERIES))
        count = max(int(_MOST_HITS / (pilot.counts.mean() + 1)), _PILOT_QUERIES)
        self.queries, self.floors = self.queries[:count], self.floors[:count]
        truth = self._exact(self.request, slice(None))
        is_rare = np.count_nonzero(truth.counts) < len(self.queries) // 4
        if self.drawn and is_rare and self.space.metric != "ip":
            self._move_within_radius()
            truth = self._exact(self.request, slice(None))
        ordinary = len(self.queries)
        self.left_out = np.zeros(ordinary, np.int64)
        if self.goal.recall < 1:
            self._add_left_out()
            truth = Answers.joined([truth, self._exact(self.request, slice(ordinary, None))])
        reach = reaches(truth, watched_rank(self.goal), self.goal.radius)
        reach = self.space.comparable(reach, self.queries)
        kept = (truth.counts > 0) & np.isfinite(reach)
        self.queries, self.floors = self.queries[kept], self.floors[kept]
        self.left_out, self.truth = self.left_out[kept], _of_queries(truth, kept)
        self.reach = reach[kept]
        self.ordinary = int(np.count_nonzero(self.left_out == 0))

    def _exact(self, request: Request, span: slice) -> Answers:
        return self.bounded.search(self.queries[span], request, 1, self.floors[span])

    def _own_floors(self) -> np.ndarray:
        """Floors that hide each stored vector from itself.

        By inner product a vector need not be its own nearest, so its nearest row is hidden instead.
        """
        if self.drawn and self.space.metric == "ip":
            return self.bounded.search(self.queries, Request(1, math.inf)).distances
        return np.full(len(self.queries), 0.0 if self.drawn else -math.inf)

    def _move_within_radius(self) -> None:
        """Give the samples answers, when few stored vectors are within the radius of another.

        Each moves towards its nearest neighbour by almost the radius, but less than half the way.
        The vector that it started from is then a true neighbour, and usually a hard one.
        """
        nearest = self._exact(Request(1, math.inf), slice(None))
        starts = self.space.points(self.queries[nearest.counts > 0])
        ways = self.space.points(self.vectors[nearest.rows]) - starts
        shares = (
            0.98 * self.space.length_of(self.goal.radius) / self.space.length_of(nearest.distances)
        )
        moved = starts + ways * np.minimum(shares, 0.49)[:, None]
        if self.goal.radius > 0:
            self.queries = moved.astype(np.float32)
        self.floors = np.full(len(self.queries), -math.inf)

    def _add_left_out(self) -> None:
        counts = left_out_counts(len(self.vectors))
        some = slice(max(int(_LEFT_OUT_SHARE * len(self.queries)), _FEWEST_QUERIES // 5))
        queries = self.queries[some]
        nearest = self._exact(Request(max(counts, default=1), self.goal.radius), some)
        for count in counts:
            self.queries = np.concatenate([self.queries, queries])
            self.floors = np.concatenate([self.floors, reaches(nearest, count, math.inf)])
            self.left_out = np.concatenate([self.left_out, np.full(len(queries), count)])

    @memoized_property
    def hard(self) -> np.ndarray:
        """The half of the ordinary samples with the greatest reach. Methods are fitted to them."""
        return np.sort(np.argsort(self.reach[: self.ordinary], kind="stable")[self.ordinary // 2 :])

    @memoized_property
    def furthest(self) -> np.ndarray:
        """The tenth of the ordinary samples with the greatest reach."""
        order = np.argsort(self.reach[: self.ordinary], kind="stable")
        return np.sort(order[int((1 - _FURTHEST_SHARE) * self.ordinary) :])

    @memoized_property
    def pairs(self) -> Pairs:
        most = min(_MOST_PAIRS, _MOST_PAIR_VALUES // self.space.dim)
        drawn = self.rng.permutation(len(self.truth.rows))[:most]
        return Pairs(self.truth.queries[drawn], self.truth.rows[drawn], self.truth.distances[drawn])

    @property
    def exact_cost(self) -> float:
        """The rough nanoseconds of an exact query."""
        scanned = _SCANNED_VALUE_COST * (self.space.dim + 8)
        return len(self.vectors) * min(scanned, _SWEPT_STAGE_COST * (self.outliner.stages + 2))

    def attempt(
        self, prober: Prober, effort: Effort, chosen: np.ndarray
    ) -> tuple[np.ndarray, np.ndarray, float]:
        """Try an effort on the samples numbered `chosen`, which must be in ascending order.

        Returns the reach that each found, the recall of each, and their mean cost.
        """
        kept = np.zeros(len(self.queries), bool)
        kept[chosen] = True
        queries = self.queries[chosen]
        found = prober.probe(queries, self.request, effort, self.floors[chosen])
        reach = reaches(found, watched_rank(self.goal), self.goal.radius)
        return (
            self.space.comparable(reach, queries),
            far_recalls(_of_queries(self.truth, kept), found),
            prober.cost(effort, found.work.mean(axis=0)),
        )

    def by_scan(self, queries: np.ndarray, floors: np.ndarray) -> Answers:
        return self.scanner.search(queries, self.request, 1, floors)

    def by_bounds(self, queries: np.ndarray, floors: np.ndarray) -> Answers:
        return self.bounded.search(queries, self.request, 1, floors)

    @property
    def are_bounds_futile(self) -> bool:
        """Whether the search by bounds that found the true answers left most to the scan."""
        return bool(np.mean(self.ordinary_truth.work[:_TIMED_QUERIES, METHOD] == SCAN) > 0.5)

    def seconds(
        self, search: Callable[[np.ndarray, np.ndarray], object], is_alone: bool = False
    ) -> float:
        """The processor time of `search(queries, floors)` for each query, in a batch or alone."""
        count = min(_TIMED_ALONE if is_alone else _TIMED_QUERIES, self.ordinary)
        spans = [slice(i, i + 1) for i in range(count)] if is_alone else [slice(count)]
        search(self.queries[:1], self.floors[:1])  # Loads the kernel.
        began = work_seconds()
        for span in spans:
            search(self.queries[span], self.floors[span])
        return (work_seconds() - began) / count

    def least_seconds(
        self, *searches: Callable[[np.ndarray, np.ndarray], object], is_alone: bool = False
    ) -> list[float]:
        """The `seconds` of each search at its best, in two turns, or more if they are quick.

        On a small index a timing lasts milliseconds, and one stall would decide the comparison.
        """
        deadline, turns = work_seconds() + _SECONDS_FOR_TURNS, []
        for _ in range(_MOST_TURNS):
            turns.append([self.seconds(search, is_alone) for search in searches])
            if len(turns) > 1 and work_seconds() > deadline:
                break
        return [min(times) for times in zip(*turns, strict=True)]

    @property
    def ordinary_truth(self) -> Answers:
        return _of_queries(self.truth, self.left_out == 0)


def _of_queries(answers: Answers, kept: np.ndarray) -> Answers:
    part = answers.where(kept[answers.queries])
    return part._replace(counts=part.counts[kept], work=part.work[kept])
