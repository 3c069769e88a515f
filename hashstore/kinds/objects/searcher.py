"""Approximate search: pivots, then each level's tables, then calls to the best candidates."""

from __future__ import annotations

import contextlib
from typing import Any

import numpy as np

from hashstore import kernels
from hashstore.engine.search.request import Answers, Request
from hashstore.engine.search.selection import NO_ROWS
from hashstore.engine.tables.building import hash_tables
from hashstore.engine.tuning.calibration import watched_rank
from hashstore.errors import ClosedError
from hashstore.kinds.objects.descent import Descent, Ladder
from hashstore.kinds.objects.family import narrowed
from hashstore.kinds.objects.hierarchy import Level, every_row
from hashstore.kinds.objects.model import Model
from hashstore.kinds.objects.prediction import Predictor
from hashstore.kinds.objects.scan import Nearest, pages
from hashstore.kinds.objects.stored import Objects
from hashstore.kinds.objects.whitening import estimator
from hashstore.storage.files import IndexFiles
from hashstore.storage.snapshot import View, per_segments

_NO_TABLES = np.zeros((0, 0, 4), np.int64)


class Candidates:
    """Gathers the rows that collide with one query, each once. Counts its work."""

    def __init__(
        self,
        derived: np.ndarray,
        dead: np.ndarray,
        request: Request,
        signature: np.ndarray,
        known: np.ndarray,
    ) -> None:
        """`known` are the rows whose distances need no call."""
        self.lookups = self.examined = 0
        self._derived = derived
        self._signature = signature
        self._selection = dead, request.selection.struct
        self._seen = np.zeros(len(derived), bool)
        self._seen[known] = True

    def gather(
        self, levels: list[Level], number: int, tables: np.ndarray = _NO_TABLES, tail_start: int = 0
    ) -> np.ndarray:
        """The new candidates of the level `number`, or after the last level all the other rows.

        Rows from `tail_start` on are in no table, and are tested by their signatures.
        """
        functions = (levels[number] if number < len(levels) else every_row()).functions
        # Memory that is not written costs nothing.
        found = np.empty(len(self._derived), np.int64)
        count, examined = kernels.objects.dbh.gather(
            self._derived,
            self._signature,
            functions,
            tables,
            tail_start,
            *self._selection,
            self._seen,
            found,
        )
        self.lookups += len(tables) * len(functions)
        self.examined += examined
        return found[:count].copy()

    def forget(self, rows: np.ndarray) -> None:
        self._seen[rows] = False


class Searcher:
    """Answers one request on one snapshot, which need not be pinned."""

    def __init__(
        self,
        files: IndexFiles,
        objects: Objects,
        model: Model,
        request: Request,
        ladder: Ladder,
        limits: np.ndarray,
    ) -> None:
        self._files = files
        self._objects = objects
        self._model = model
        self._request = request
        self._ladder = ladder
        self._limits = limits.tolist()
        # The pivots that are also rows which the search may return.
        self._pivots, self._pivot_rows = model.pivots.live(objects.snapshot)
        if len(listed := request.selection.listed) or request.selection.only_listed:
            allowed = np.isin(self._pivot_rows, listed) == request.selection.only_listed
            self._pivots, self._pivot_rows = self._pivots[allowed], self._pivot_rows[allowed]
        self._derived = model.derived(objects.snapshot)

    def search(self, query: Any) -> Answers:
        objects, model, request = self._objects, self._model, self._request
        snapshot = objects.snapshot
        to_pivots = model.pivots.measure(snapshot, objects.distance, query, lambda: "the query")
        as_stored = narrowed(to_pivots)
        signature = model.family.signatures(as_stored[None])[0]
        # Recall was measured for the tuned k and radius. So that search runs, and a request for
        # less takes the start of its answer.
        nearest = Nearest(model.goal.k, model.goal.radius)
        nearest.offer(self._pivot_rows, to_pivots[self._pivots])
        candidates = Candidates(
            self._derived, snapshot.tombstones.value, request, signature, self._pivot_rows
        )
        descent = Descent(
            nearest,
            model.levels,
            lambda number: self._gather(candidates, number),
            lambda rows: objects.measure(query, rows),
            None if model.axes is None else estimator(self._derived, model.axes, as_stored),
            lambda axes: Predictor(
                self._derived, axes, signature, self._pivot_rows, to_pivots[self._pivots]
            ),
        )
        rank, method, calls = watched_rank(model.goal), "dbh", len(to_pivots)
        limits = zip(self._limits, descent.rungs(self._ladder), strict=False)
        if not any(nearest.distance_at(rank) <= limit for limit, _ in limits):
            method, calls = "scan", calls + self._call_the_rest(query, descent)
        nearest.narrow(request.k, request.radius)
        return nearest.answers(
            method, candidates.lookups, candidates.examined, calls + descent.calls
        )

    def _call_the_rest(self, query: Any, descent: Descent) -> int:
        """Make the answer exact, and count the calls."""
        known, calls = np.concatenate([self._pivot_rows, *descent.called]), 0
        for page in pages(self._objects.snapshot, self._request):
            unknown = np.setdiff1d(page, known, assume_unique=True)
            descent.nearest.offer(unknown, self._objects.measure(query, unknown))
            calls += len(unknown)
        return calls

    def _gather(self, candidates: Candidates, number: int) -> np.ndarray:
        """A read transaction is held only here, and never while the distance function runs.

        So this probes the latest tables, which may be newer than the search's snapshot. That is
        safe, since rows that the snapshot lacks are ignored. If a compaction has replaced the
        generation, the snapshot's own signatures give the same candidates without tables.
        """
        levels, found = self._model.levels, NO_ROWS

        def probe(latest: View) -> bool:
            nonlocal found
            candidates.forget(found)  # If this is run again, what it found was not to be trusted.
            found = NO_ROWS
            if latest.directory != self._objects.snapshot.directory:
                return False
            tables = _tables_by_level(latest, self._model)[number]
            found = candidates.gather(levels, number, tables, latest.tail_start)
            return True

        with contextlib.suppress(ClosedError):
            if number < len(levels) and self._files.read(probe):
                return found
        candidates.forget(found)
        return candidates.gather(levels, number)


@per_segments()
def _tables_by_level(view: View, model: Model) -> list[np.ndarray]:
    """For each level, the structs of its tables, by segment and function."""
    found, start = [], 0
    for level in model.levels:
        stop, segments = start + len(level.functions), view.segments
        tables = hash_tables(
            (table, own.start) for own in segments for table in own.tables[start:stop]
        )
        found.append(tables.reshape(len(segments), stop - start, 4))
        start = stop
    return found
