"""Chooses how a request is answered on one snapshot, and holds what that takes."""

from __future__ import annotations

import contextlib
from collections.abc import Callable

import numpy as np

from hashstore.engine.rows import rows
from hashstore.engine.search.request import Answers, Request
from hashstore.engine.tuning.fitting import sound_tuning, stored_tuning
from hashstore.errors import CorruptionError, InputError
from hashstore.kinds.vectors.bounded import Bounded
from hashstore.kinds.vectors.model import Model
from hashstore.kinds.vectors.outline_tables import OutlineTable, Shelf, table_spans
from hashstore.kinds.vectors.outliner import Outliner
from hashstore.kinds.vectors.prober import Indexed, Prober
from hashstore.kinds.vectors.scan import Scanner
from hashstore.kinds.vectors.space import Space
from hashstore.storage.snapshot import Snapshot
from hashstore.storage.tables import PLAIN, Segment

# Rows of the tail are measured one by one until there are this many. Then they get a table in
# memory, which later snapshots share.
_MOST_UNCOVERED = 128
_WITH_TAIL = "outlines with the tail"

Search = Callable[[np.ndarray, int], Answers]


class Searcher:
    """The scanner, bounds and prober of one snapshot.

    The snapshot's cache holds this object. So it takes the snapshot as an argument and does not
    store it: a reference cycle would keep the files open.
    """

    def __init__(self, space: Space, snapshot: Snapshot, is_committed: bool) -> None:
        vectors = snapshot.array(rows.ITEMS).bytes.view(space.dtype).reshape(-1, space.dim)
        self.scanner = Scanner(space, vectors, snapshot.tombstones.value)
        self._is_committed = is_committed
        self._bounded: Bounded | None = None
        self._prober: Prober | None = None

    def route(self, snapshot: Snapshot, request: Request) -> Search:
        """The function that answers this request, given queries and a number of threads."""
        if request.method != "scan" and (request.recall < 1 or request.method != "auto"):
            model = stored_tuning(snapshot, Model.load)
            if request.method != "auto":
                model = tuned_for(model, request.method, f"method={request.method!r}")
            plan = None
            if model is not None and request.method != "bounds":
                plan = model.plan_search(request, snapshot)
            if model is not None and plan is not None:
                search = self.prober(snapshot, model).search
                if plan.request.k == request.k:
                    return lambda queries, threads: search(queries, plan, threads)
                return lambda queries, threads: search(queries, plan, threads).first(request.k)
        exact: Bounded | Scanner | None = None
        if request.method != "scan" and (model := sound_tuning(snapshot, Model.load)):
            # The scan needs no table, so it serves if one is missing or known to be damaged.
            with contextlib.suppress(CorruptionError):
                exact = self.bounded(snapshot, model)
        answer = (exact or self.scanner).search
        return lambda queries, threads: answer(queries, request, threads)

    def bounded(self, snapshot: Snapshot, model: Model) -> Bounded | None:
        if self._bounded is None and model.outliner is not None:
            shelf = self._shelf(snapshot, model, model.outliner)
            self._bounded = Bounded(self.scanner, model.outliner, shelf)
        return self._bounded

    def prober(self, snapshot: Snapshot, model: Model) -> Prober:
        assert model.approximation is not None
        if self._prober is None:
            derived, segments = rows.fixed_width(snapshot, rows.DERIVED), _own_segments(snapshot)
            indexed = Indexed(self.scanner, self.bounded(snapshot, model), derived, segments)
            self._prober = model.approximation.method.prober(indexed)
        return self._prober

    def _shelf(self, snapshot: Snapshot, model: Model, outliner: Outliner) -> Shelf:
        cache, total = snapshot.stored_segments.cache, snapshot.manifest.rows
        if Shelf not in cache:
            tables = [
                table for segment in snapshot.segments for table in _outlines(segment, outliner)
            ]
            cache[Shelf] = Shelf(tables, outliner.stages, snapshot.tail_start)
        shelf = cache.get(_WITH_TAIL, cache[Shelf])
        if total - shelf.covered > _MOST_UNCOVERED:
            tail = verified_derived(snapshot, cache[Shelf].covered, total)
            shelf = cache[Shelf].with_rows(model.outlines(tail), outliner.cells)
            if self._is_committed:  # Uncommitted rows may be rolled back, so are not shared.
                cache[_WITH_TAIL] = shelf
        return shelf


def verified_derived(snapshot: Snapshot, start: int, stop: int) -> np.ndarray:
    """Derived rows to build tables from. A damaged outline would hide its row from exact search."""
    derived = rows.fixed_width(snapshot, rows.DERIVED)
    snapshot.array(rows.DERIVED).verify(start * derived.shape[1], stop * derived.shape[1])
    return derived[start:stop]


def _outlines(segment: Segment, outliner: Outliner) -> list[OutlineTable]:
    spans = table_spans(segment.stop - segment.start, outliner.stages)
    return [
        OutlineTable(table.words, stop - start, segment.start + start)
        for table, (start, stop) in zip(segment.tables[-len(spans) :], spans, strict=True)
    ]


def _own_segments(snapshot: Snapshot) -> list[Segment]:
    """The segments with only the approximate method's tables."""
    cache = snapshot.stored_segments.cache
    if Indexed not in cache:
        cache[Indexed] = [
            segment._replace(tables=[one for one in segment.tables if one.bucket_bits != PLAIN])
            for segment in snapshot.segments
        ]
    return cache[Indexed]


def tuned_for(model: Model | None, method: str, user: str) -> Model:
    """The model, if it has this method. `user` names what needs it."""
    if model is not None and method == "bounds" and model.outliner is not None:
        return model
    own = model and (model.approximation.method.name if model.approximation else "exact search")
    if model is None or own != method:
        state = "is not tuned" if model is None else f"is tuned for {own}"
        arguments = "" if method == "bounds" else "recall=..., "
        raise InputError(
            f"{user} needs a {method} tuning, and this index {state}; "
            f"call tune({arguments}method={method!r}) first"
        )
    return model
