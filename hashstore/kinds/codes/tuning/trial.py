"""Tries a tuning on tables in memory, with queries that are held out."""

from __future__ import annotations

import functools
from collections.abc import Callable

import numpy as np

from hashstore.engine.rows import rows
from hashstore.engine.rows.keys import key_map_of
from hashstore.engine.search.request import NO_LIMIT, Answers, thread_count
from hashstore.engine.tables.building import build_table
from hashstore.engine.tuning.fitting import Goal
from hashstore.kinds.codes.costs import usual_costs
from hashstore.kinds.codes.directory import Directory, SegmentTables
from hashstore.kinds.codes.layout import Tuning
from hashstore.kinds.codes.metrics import Metric
from hashstore.kinds.codes.searcher import Plan, Searcher
from hashstore.storage.machine import work_seconds
from hashstore.storage.snapshot import Snapshot
from hashstore.storage.tables import Table

# Tables on trial take 8 bytes a posting. A larger index is judged by its first rows.
_MOST_POSTINGS = 1 << 27
_MOST_QUERIES = 20_000
# Where many codes are alike, whole answers would not fit in memory.
_MOST_HITS = 1 << 22
_TIMED_BLOCK = 256
_TIMED_SECONDS = 0.25


class Trial:
    """The codes to build tables on, and the queries to judge them by.

    The queries are the caller's, or else stored codes. A stored code would find itself, so its
    search asks for one more result, and its own row is dropped from the answer.
    """

    def __init__(
        self,
        snapshot: Snapshot,
        codes: np.ndarray,
        metric: Metric,
        goal: Goal,
        given: np.ndarray | None,
        rng: np.random.Generator,
    ) -> None:
        self.metric, self.bits, self.goal = metric, metric.bits, goal
        self.radius = metric.whole_radius(goal.radius)
        self._tombstones, self._owners = snapshot.tombstones.value, key_map_of(snapshot).owners
        tables = len(Tuning().lengths(self.bits, len(codes))) + 1
        self.codes = codes[: _MOST_POSTINGS // tables]
        self.is_whole = len(self.codes) == len(codes)
        self._drawn = self._own_owners = None
        if given is None:
            drawn = self._drawn = rows.sample(snapshot, _MOST_QUERIES, rng)
            self._own_owners = self._owners[drawn] if len(self._owners) else drawn
            self.queries = codes[drawn]
        else:
            self.queries = given[rng.permutation(len(given))[:_MOST_QUERIES]]
        k = goal.k + (given is None and goal.k != NO_LIMIT)
        self.plan = Plan.exact(k, self.radius)
        self._timed_queries = 0
        self._slabs: list[Table] = []

    def build(self, tuning: Tuning, reused: Searcher | None = None) -> Searcher:
        """A searcher over one segment, with the substring tables of `reused` if it is given."""
        count = len(self.codes)
        layout = tuning.layout(tuning.describe_segment(self.metric, count), count)
        tables = (
            list(reused.directory.segments[0].tables[: len(layout.substrings)]) if reused else []
        )
        sources, hashed = layout.sources(self.codes, self.metric), len(layout.hashes)
        tables += [build_table(source, count) for source in sources[len(tables) : hashed]]
        self._slabs = self._slabs or [build_table(source, count) for source in sources[hashed:]]
        costs = tuning.costs_or(usual_costs(self.codes.shape[1], count))
        segment = SegmentTables(0, count, layout, tables + self._slabs)
        directory = Directory([segment], costs, self.metric, may_stop=self.goal.recall < 1)
        return Searcher(self.codes, directory, self._tombstones, self._owners)

    def seconds(self, *runs: tuple[Searcher, Plan]) -> list[float]:
        """The time per query of each run, which is a searcher and a plan.

        Runs take turns, so that noise affects them alike. Their order alternates too, since a run
        finds in cache the codes that the one before it read. The first call fixes how many queries
        are timed, so that the results of later calls can be compared.
        """
        totals, done, turns = np.zeros(len(runs)), 0, list(enumerate(runs))
        while done < (self._timed_queries or 64 * _TIMED_BLOCK):
            block = self.queries.take(range(done, done + _TIMED_BLOCK), axis=0, mode="wrap")
            block = block[: len(self.queries)]
            for number, (searcher, plan) in turns:
                bounded = plan.but(k=min(plan.k, _MOST_HITS // _TIMED_BLOCK))
                totals[number] += timed(functools.partial(searcher.many, block, bounded, 1))
            done += len(block)
            turns.reverse()
            if not self._timed_queries and turns[0][0] == 0 and totals[0] > _TIMED_SECONDS:
                break
        self._timed_queries = done
        return (totals / done).tolist()

    def answers(self, searcher: Searcher, plan: Plan, count: int, k: int | None = None) -> Answers:
        """The answers to the first queries, as if their own rows were not stored."""
        k = k or self.goal.k
        if k == NO_LIMIT:
            k = max(_MOST_HITS // count, 1)
            plan = plan.but(k=k + (self._own_owners is not None))
        else:
            count = min(count, max(_MOST_HITS // k, _TIMED_BLOCK))
        found = searcher.many(self.queries[:count], plan, thread_count(None))
        if self._own_owners is None:
            return found
        return found.where(found.rows != self._own_owners[found.queries]).first(k)

    def own_rows(self, count: int) -> list[np.ndarray]:
        """For each of the first queries, the rows to exclude: its own, if it is a stored code."""
        return list(
            np.zeros((count, 0), np.int64) if self._drawn is None else self._drawn[:count, None]
        )

    def nearest_rows(
        self, searcher: Searcher, queries: np.ndarray, k: int, radius: int
    ) -> list[Answers]:
        """For each query, its k nearest codes within the radius, as rows rather than owners."""
        by_row = Searcher(self.codes, searcher.directory, self._tombstones)
        return [by_row.many(query[None], Plan.exact(k, radius), 1) for query in queries]


def timed(work: Callable[[], object]) -> float:
    """Seconds of this thread's own time, which other processes disturb least."""
    began = work_seconds()
    work()
    return work_seconds() - began
