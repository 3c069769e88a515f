"""Chooses how a request is answered on one snapshot."""

from __future__ import annotations

import contextlib
from functools import partial
from typing import cast

import numpy as np

from hashstore.engine.graphs.items import NO_GRAPH
from hashstore.engine.kind import Search
from hashstore.engine.rows import keys, rows
from hashstore.engine.search.request import Answers, Request
from hashstore.engine.tables.tail import Run, tail_runs
from hashstore.engine.tuning.fitting import sound_tuning, stored_tuning
from hashstore.errors import CorruptionError, InputError
from hashstore.forking import load
from hashstore.kernels.vectors.structs import QSRANK
from hashstore.kinds.vectors.bounded import Bounded
from hashstore.kinds.vectors.methods.qsrank import QsRankProber
from hashstore.kinds.vectors.model import Model, outlines_of
from hashstore.kinds.vectors.outline_tables import (
    OutlineTable,
    OutlineTables,
    table_spans,
    tables_in_memory,
)
from hashstore.kinds.vectors.outliner import Outliner
from hashstore.kinds.vectors.prober import Indexed, Prober
from hashstore.kinds.vectors.scan import Scanner
from hashstore.kinds.vectors.space import Space
from hashstore.results import Hits
from hashstore.storage.snapshot import Snapshot, View, per_segments, per_snapshot
from hashstore.storage.tables import PLAIN, Segment

# Rows of the tail are measured one by one until there are this many.
_MOST_UNCOVERED = 128
_GRAPHS = "hashstore.kinds.vectors.graphs"
# Outlining a tail that upkeep has yet to reach would take as long as many scans.
_LONGEST_TAIL_ALWAYS_OUTLINED = 1 << 15


def prepare(view: View, space: Space, request: Request, wants_graphs: bool) -> Search:
    method = request.method
    answer = _exact(view, space, 0, method == "scan").search

    def exact(queries: np.ndarray, threads: int) -> Answers:
        return answer(queries, request, threads)

    model = None if method in ("auto", "scan") else stored_tuning(view, Model.load)
    was_served = model is not None and method in model.order.served
    if method == "graph" and not wants_graphs and not was_served:
        raise InputError(NO_GRAPH)
    if request.recall < 1 and wants_graphs and method in ("auto", "graph"):
        later = partial(_exact, view, space)
        if search := load(_GRAPHS).prepare(view, scanner_of(view, space), request, exact, later):
            return search
    if method in ("scan", "graph") or (request.recall == 1 and method == "auto"):
        return exact
    model = stored_tuning(view, Model.load)
    if was_served and not (
        model and model.approximation and model.approximation.method.name == method
    ):
        return exact
    if method != "auto":
        model = tuned_for(model, method, f"method={method!r}")
    plan = model.plan_search(request, view) if model and method != "bounds" else None
    if not (model and plan and (model.outliner is None or _bounded(view, space, model, 0))):
        return exact
    probe = _prober(view, space, model).search

    def approximate(queries: np.ndarray, threads: int) -> Answers:
        if not len(queries):
            return Answers.empty(0, np.float64)
        found = probe(queries, plan, threads)
        return found if plan.request.k == request.k else found.first(request.k)

    return approximate


def _exact(view: View, space: Space, first_row: int, scans: bool = False) -> Bounded | Scanner:
    """The search of the rows from a segment's first on."""
    if not scans and (model := sound_tuning(view, Model.load)):
        # The scan needs no table, so it serves if one is missing or known to be damaged.
        with contextlib.suppress(CorruptionError):
            if bounded := _bounded(view, space, model, first_row):
                return bounded
    return scanner_of(view, space, first_row)


def rank(view: View, space: Space, query: np.ndarray, k: int, epsilon: float | None) -> Hits:
    model = tuned_for(stored_tuning(view, Model.load), "qsrank", "rank")
    if model.approximation is None:
        raise InputError("rank needs QsRank's codes, and this index has too few vectors for them")
    found, costs = cast(QsRankProber, _prober(view, space, model)).rank(query, k, epsilon)
    return Hits(keys.keys_of(view, found), costs, [QSRANK, 0, view.manifest.rows, 0])


@per_snapshot()
def scanner_of(snapshot: Snapshot, space: Space, first_row: int = 0) -> Scanner:
    vectors = snapshot.array(rows.ITEMS).bytes.view(space.dtype).reshape(-1, space.dim)
    return Scanner(space, vectors, snapshot.tombstones.value, first_row)


@per_snapshot()
def _bounded(view: View, space: Space, model: Model, first_row: int) -> Bounded | None:
    outliner = model.outliner
    tail_rows = view.manifest.rows - view.tail_start
    if outliner is None or tail_rows > max(view.tail_start // 2, _LONGEST_TAIL_ALWAYS_OUTLINED):
        return None

    def build(start: int, stop: int) -> list[OutlineTable]:
        outlines = outlines_of(view, space, outliner, start, stop)
        return tables_in_memory(outlines, outliner.cells, start)

    tail = tail_runs(view, outliner, view.tail_start, view.manifest.rows, build, _MOST_UNCOVERED)
    return Bounded(
        scanner_of(view, space, first_row),
        outliner,
        _outline_tables(view, outliner, tail, first_row),
        model.bounds_batches,
    )


@per_segments(most=4)
def _outline_tables(
    view: View, outliner: Outliner, tail: tuple[Run, ...], first_row: int
) -> OutlineTables:
    segments = [segment for segment in view.segments if segment.start >= first_row]
    tables = [table for segment in segments for table in _outlines(segment, outliner)]
    tables += [table for run in tail for table in run.table]
    return OutlineTables(tables, outliner.stages, tail[-1].stop if tail else view.tail_start)


@per_snapshot()
def _prober(view: View, space: Space, model: Model) -> Prober:
    assert model.approximation is not None
    segments = [
        segment._replace(tables=[one for one in segment.tables if one.bucket_bits != PLAIN])
        for segment in view.segments
    ]
    exact = scanner_of(view, space), _bounded(view, space, model, 0)
    return model.approximation.method.prober(
        Indexed(*exact, rows.fixed_width(view, rows.DERIVED), segments)
    )


def _outlines(segment: Segment, outliner: Outliner) -> list[OutlineTable]:
    plain = [table for table in segment.tables if table.bucket_bits == PLAIN]
    spans = table_spans(segment.stop - segment.start, outliner.stages)
    return [
        OutlineTable(table.words, stop - start, segment.start + start)
        for table, (start, stop) in zip(plain[: len(spans)], spans, strict=True)
    ]


def tuned_for(model: Model | None, method: str, user: str) -> Model:
    """The model, if it has this method. `user` names what needs it."""
    if model is not None and method == "bounds" and model.outliner is not None:
        return model
    own = model and (model.approximation.method.name if model.approximation else "exact search")
    if model is not None and model.outliner is None and model.order.method == method != own:
        return model  # The order stands, and searches are exact until it is carried out.
    if model is None or own != method:
        state = (
            "is not tuned"
            if not model or not (model.outliner or model.approximation)
            else f"is tuned for {own}"
        )
        arguments = "" if method == "bounds" else "recall=..., "
        raise InputError(
            f"{user} needs a {method} tuning, and this index {state}; "
            f"call tune({arguments}method={method!r}) first"
        )
    return model
