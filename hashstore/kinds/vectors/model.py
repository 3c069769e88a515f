"""A tuning of a vector index as it is stored, and what follows from it for rows and searches."""

from __future__ import annotations

import math
from dataclasses import dataclass
from functools import partial
from itertools import starmap
from typing import Any, NamedTuple

import numpy as np

from hashstore.engine.rows import rows
from hashstore.engine.search.request import NO_LIMIT, Request
from hashstore.engine.tables.building import PlainSource, TableSource
from hashstore.engine.tuning.calibration import Schedule, watched_rank
from hashstore.engine.tuning.fitting import Goal
from hashstore.kernels.vectors.structs import SKETCH_BLOCK
from hashstore.kinds.vectors import methods
from hashstore.kinds.vectors.methods.base import Method
from hashstore.kinds.vectors.methods.sketches import EPSILON_HEADROOM
from hashstore.kinds.vectors.orders import Fit, Order
from hashstore.kinds.vectors.outline_tables import (
    is_table_of,
    table_sources,
    table_spans,
    table_words,
)
from hashstore.kinds.vectors.outliner import Outliner
from hashstore.kinds.vectors.prober import Effort, Plan
from hashstore.kinds.vectors.space import Space
from hashstore.memo import memoized_property
from hashstore.storage.snapshot import Snapshot, per_snapshot

_FORMAT_1_MORE_RUNGS, _FORMAT_1_GROWTH = 16, 2**0.25


class Approximation(NamedTuple):
    """A method, and its efforts as they were calibrated on `measured_rows` rows."""

    method: Method
    efforts: list[Effort]
    schedule: Schedule
    measured_rows: int

    @classmethod
    def load(cls, goal: Goal, fields: dict[str, Any]) -> Approximation:
        own = dict(fields["hashing"])
        kind = methods.named(own.pop("method"))
        efforts = [Effort(*effort) for effort in fields["efforts"]]
        if "schedule" in fields:
            return cls(kind.load(own), efforts, Schedule(*fields["schedule"]), fields["trial_rows"])
        method, tuned = kind.load(own | {"filters": fields["filters"]}), efforts[-1:]
        # A format 1 tuning has no efforts above the tuned one. Adding some lets a query that merely
        # missed its close neighbours try harder before it turns to a scan.
        for step in range(1, _FORMAT_1_MORE_RUNGS + 1):
            efforts += method.scaled(tuned, _FORMAT_1_GROWTH**step, 1.0) or efforts[-1:]
        assured = np.pad(fields["assured"], (0, _FORMAT_1_MORE_RUNGS))
        schedule = _format_1_schedule(goal, assured, epsilon=fields["filters"][1])
        return cls(method, efforts, schedule, fields["trial_rows"])

    def to_fields(self) -> dict[str, Any]:
        return {
            "hashing": {"method": self.method.name} | self.method.to_fields(),
            "efforts": [list(effort) for effort in self.efforts],
            "schedule": list(self.schedule),
            "trial_rows": self.measured_rows,
        }


def _format_1_schedule(goal: Goal, assured: np.ndarray, epsilon: float) -> Schedule:
    """Limits for a format 1 tuning, which did not record how far its samples' neighbours were.

    Its ε was set from the furthest of them, so ε serves as the limit. But a tuning with a radius
    has that radius as its ε. Then every unfiltered search is trusted, and a filtered one only if it
    finds `watched_rank` neighbours inside the radius.
    """
    if goal.radius < math.inf:
        return Schedule.of_one_limit(assured, goal.radius, math.nextafter(goal.radius, 0))
    return Schedule.of_one_limit(assured, epsilon, epsilon / EPSILON_HEADROOM)


@dataclass(frozen=True, eq=False)
class Model:
    """A derived row has the approximate method's bytes, if any.

    A segment has the method's tables, and then those of outlines. A tuning of format 1 or 2 has no
    `fit`. That of format 2 also keeps each outline in its derived row, and that of format 1 has
    none.
    """

    goal: Goal
    outliner: Outliner | None = None
    approximation: Approximation | None = None
    order: Order = Order()  # noqa: RUF009
    fit: Fit | None = None
    # False where bounds are quicker than the scan only for a few queries at a time.
    bounds_batches: bool = True
    # Whether tuning chose a graph, for an index that was not told `approximate`.
    uses_graph: bool = False
    # While it is being fitted: the outlines of the rows that it was fitted to.
    outlines: np.ndarray | None = None

    @staticmethod
    def load(goal: Goal, fields: dict[str, Any]) -> Model:
        approximation = Approximation.load(goal, fields) if "hashing" in fields else None
        outliner = Outliner(**fields["outliner"]) if "outliner" in fields else None
        if "order" in fields:
            standing = Order(*fields["order"]), Fit(*fields["fit"]), fields["bounds_batches"]
            return Model(goal, outliner, approximation, *standing, fields["uses_graph"])
        if approximation is None:
            return Model(goal, outliner)
        method = approximation.method
        projection = method.parameters(approximation.efforts[0]).get("projection")
        return Model(goal, outliner, approximation, Order(method.name, projection=projection))

    def to_fields(self) -> dict[str, Any]:
        fields = self.approximation.to_fields() if self.approximation else {}
        if self.outliner:
            fields["outliner"] = self.outliner.to_fields()
        standing = {"order": self.order.to_store(), "fit": list(self.fit or ())}
        return (
            fields
            | standing
            | {"bounds_batches": self.bounds_batches, "uses_graph": self.uses_graph}
        )

    def next_order(self) -> Order:
        """The order for upkeep to carry out, under which no call that works now will raise."""
        method = self.approximation and self.approximation.method.name
        chosen = [method, "bounds" if self.outliner else None, "graph" if self.uses_graph else None]
        order = self.order._replace(served=sorted({*self.order.served, *filter(None, chosen)}))
        return order._replace(method=method) if method == "qsrank" else order  # `rank` needs it.

    @property
    def outliner_parameters(self) -> dict[str, Any]:
        outliner = self.outliner
        return {"axes": min(outliner.directions.shape), "cells": outliner.cells} if outliner else {}

    @memoized_property
    def _own_bytes(self) -> int:
        return self.approximation.method.row_bytes if self.approximation else 0

    @memoized_property
    def _outline_words(self) -> int:
        """How many of them a derived row has."""
        return self.outliner.words if self.outliner and self.fit is None else 0

    @memoized_property
    def row_bytes(self) -> int:
        size = self._own_bytes + 4 * self._outline_words
        # A method reads its own bytes at random, so each row starts on a cache line.
        return size + -size % SKETCH_BLOCK if self._own_bytes else size

    def derive(self, space: Space, vectors: np.ndarray) -> np.ndarray:
        """The derived row of each vector."""
        derived = np.zeros((len(vectors), self.row_bytes), np.int8)
        if self.approximation:
            derived[:, : self._own_bytes] = self.approximation.method.derive(space, vectors)
        if self.outliner and self._outline_words:
            self._outlines_in(derived)[:] = self.outliner.derive(space, vectors)
        return derived

    def sources(
        self, snapshot: Snapshot, space: Space, start: int, stop: int
    ) -> list[TableSource | PlainSource]:
        """The tables of a segment."""
        derived, outliner = rows.verified_span(snapshot, rows.DERIVED, start, stop), self.outliner
        own = self.approximation.method.sources(derived) if self.approximation else ()
        if outliner is None:
            return list(own)
        if self._outline_words:
            return [*own, *table_sources(self._outlines_in(derived), outliner.cells)]

        def source(first: int, last: int) -> PlainSource:
            outlines = partial(outlines_of, snapshot, space, outliner, start + first, start + last)
            return PlainSource(
                lambda: table_words(outlines(), outliner.cells),
                lambda words: is_table_of(words, outlines(), outliner.cells),
            )

        return [*own, *starmap(source, table_spans(stop - start, outliner.stages))]

    def _outlines_in(self, derived: np.ndarray) -> np.ndarray:
        return derived.view(np.int32)[:, self._own_bytes // 4 :][:, : self._outline_words]

    def plan_search(self, request: Request, snapshot: Snapshot) -> Plan | None:
        """None where the calibration does not reach, so that the answer must be exact.

        The plan may look for more neighbours than the request, to see how far they are.
        """
        manifest, goal = snapshot.manifest, self.goal
        live = manifest.rows - manifest.dead_rows
        eligible = request.selection.eligible(live)
        if self.approximation is None or not eligible or not goal.covers(request, snapshot):
            return None
        method, efforts, schedule, measured_rows = self.approximation
        limits = schedule.limits_for(request, snapshot)
        if limits is None:
            return None
        # With fewer rows to choose from, the k nearest are further away.
        thinning = 1.0 if goal.k == NO_LIMIT else max(live, goal.rows) / eligible
        efforts = method.scaled(efforts, thinning, max(manifest.rows / measured_rows, 1.0))
        if not efforts or limits[len(efforts) - 1] == -math.inf:
            return None
        rank = watched_rank(goal)
        return Plan(request._replace(k=max(request.k, rank)), rank, efforts, limits[: len(efforts)])


def outlines_of(
    snapshot: Snapshot, space: Space, outliner: Outliner, start: int, stop: int
) -> np.ndarray:
    """The vectors are verified, since the outline of a damaged one would hide it from searches."""
    vectors = rows.verified_span(snapshot, rows.ITEMS, start, stop).view(space.dtype)
    known = known_outlines(snapshot)
    return (
        known.pop() if known and len(known[0]) == len(vectors) else outliner.derive(space, vectors)
    )


@per_snapshot()
def known_outlines(snapshot: Snapshot) -> list[np.ndarray]:
    """The outlines of all its rows, if the fit of its tuning has just made them."""
    return []
