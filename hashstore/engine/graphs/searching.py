"""Answers a request from a snapshot's graphs, where their calibration covers it."""

from __future__ import annotations

import contextlib
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np

from hashstore.engine.graphs import walking
from hashstore.engine.graphs.calibrating import SAMPLES
from hashstore.engine.graphs.items import HIGHEST_RECALL
from hashstore.engine.graphs.stored import Graph
from hashstore.engine.graphs.tables import spans
from hashstore.engine.kind import Search
from hashstore.engine.search.request import NO_LIMIT, Answers, Request, even_spans, in_threads
from hashstore.engine.search.selection import EVERY_ROW
from hashstore.engine.tuning.calibration import first_rung
from hashstore.errors import CorruptionError
from hashstore.kernels.graph.structs import GRAPH_METHOD, MOST_K
from hashstore.storage.mapping import Advice, advise
from hashstore.storage.snapshot import View, per_segments

_QUERIES_PER_TASK = 256
_MET_PER_WIDTH = 25
# With more copies, the nearest distinct row often makes up the whole answer.
_MANY_COPIES = 0.1


class Context(NamedTuple):
    """What a kind gives to a search.

    `items` is the VECTORS struct of all rows, and `exact_cost` the rough nanoseconds of an exact
    search of one row. `add_later_rows` completes
    answers with the rows that are in no graph; without it the kernel scans them as binary codes.
    With `owners`, each row stands for its key.
    """

    items: np.ndarray
    exact_cost: float
    exact: Search
    add_later_rows: Callable[[np.ndarray, Answers, int], Answers] | None = None
    owners: np.ndarray | None = None


@per_segments()
def graphs_of(view: View, codes_of: Callable[[View], np.ndarray] | None) -> list[Graph]:
    """The graphs over the first rows, up to the first segment that has none or a damaged one."""
    found: list[Graph] = []
    with contextlib.suppress(CorruptionError):
        for entry in view.stored_segments.value.entries:
            tables = view.graph_tables(entry)
            if not tables:
                break
            starts = (start for start, _ in spans(entry.start, entry.stop, entry.graphs))
            found += [
                Graph.load(table.words, start, codes_of and codes_of(view)[start:])
                for table, start in zip(tables, starts, strict=True)
            ]
            advise([table.words for table in tables], Advice.HUGE)
    return found


def covered_rows(graphs: list[Graph]) -> int:
    return graphs[-1].first_row + graphs[-1].count if graphs else 0


def prepare(view: View, graphs: list[Graph], request: Request, context: Context) -> Search | None:
    """None if the answer must be exact.

    A search for every row within a radius, or for distinct keys, may need more neighbours than it
    first looks for. It then looks for more, and in the end searches exactly.
    """
    manifest, k = view.manifest, request.k
    if (
        request.recall > HIGHEST_RECALL
        or MOST_K < k < NO_LIMIT
        or 2 * covered_rows(graphs) <= manifest.rows
    ):
        return None
    is_open = k == NO_LIMIT or context.owners is not None
    ranks = [rank for rank in SAMPLES if rank >= k or k == NO_LIMIT][:: 3 if k == NO_LIMIT else 1]
    search = None
    for rank in reversed(ranks if is_open else ranks[:1]):
        asked = request._replace(k=rank) if is_open else request
        parts = _parts(view, graphs, asked, rank, context, min(k, rank))
        if parts is None:
            search = None
            continue
        is_filtering = request.selection is not EVERY_ROW or manifest.dead_rows > 0
        first_scanned = manifest.rows if context.add_later_rows else covered_rows(graphs)
        walker = walking.Walker(
            context.items, manifest.rows, parts, asked, rank, is_filtering, first_scanned
        )
        search = _Step(
            walker, asked.k, k if is_open else 0, context, search or context.exact
        ).search
    return search


def _parts(
    view: View, graphs: list[Graph], request: Request, rank: int, context: Context, k: int
) -> list[tuple[Any, ...]] | None:
    """How to search each graph, the largest first. None if any cannot keep the recall."""
    selection, parts = request.selection, []
    live = view.manifest.rows - view.manifest.dead_rows
    excluded, exact_cost = live - selection.eligible(live), context.exact_cost * view.manifest.rows
    for graph in sorted(graphs, key=lambda graph: -graph.count):
        calibration = next((own for own in graph.calibrations if own.rank == rank), None)
        limits = calibration and calibration.schedule.limits_at(request.recall, excluded)
        if calibration is None or limits is None:
            return None
        if calibration.of_nearest and (
            k < rank or graph.facts["distinct"] < (1 - _MANY_COPIES) * graph.count
        ):
            if (stricter := calibration.of_nearest.limits_at(request.recall, excluded)) is None:
                return None
            limits = np.minimum(limits, stricter)
        # Beyond the last rise of the limits, a wider beam serves nobody.
        rungs = slice(first_rung(limits), int(limits.argmax()) + 1)
        part = walking.walked(
            graph, calibration.widths[rungs], calibration.margins[rungs], limits[rungs], exact_cost
        )
        if selection.only_listed:
            start, stop = selection.listed.searchsorted(
                (graph.first_row, covered_rows([graph]))
            ).tolist()
            listed, usual = (
                stop - start,
                calibration.widths.item((rungs.start + rungs.stop - 1) // 2),
            )
            met = _MET_PER_WIDTH * usual * graph.count / max(listed, 1)
            if listed * walking.SCANNED_COST < met * walking.MET_COST:
                if context.add_later_rows is None:
                    return None  # A scan of binary codes is an exact search.
                part = walking.scanned(graph, 8 * rank + 48)
        parts.append(part)
    return parts


class _Step:
    """A search for `asked` neighbours, and the search for the queries that this does not settle.

    If `wanted` is not 0, an answer is settled only if it has so many keys, or is short.
    """

    def __init__(
        self, walker: walking.Walker, asked: int, wanted: int, context: Context, otherwise: Search
    ) -> None:
        self._walk, self._asked, self._wanted = walker.search, asked, wanted
        self._context, self._otherwise = context, otherwise

    def search(self, queries: np.ndarray, threads: int) -> Answers:
        if len(queries) == 1:
            answers = self._block(queries)
            if answers.work.item(0) == GRAPH_METHOD:
                return answers
        elif not len(queries):
            return self._otherwise(queries, threads)
        else:
            tasks = even_spans(len(queries), _QUERIES_PER_TASK, threads)
            answers = Answers.joined(
                in_threads(lambda span: self._block(queries[span]), tasks, threads)
            )
        unsettled = answers.work[:, 0] != GRAPH_METHOD
        if not unsettled.any():
            return answers
        return answers.replaced(unsettled, self._otherwise(queries[unsettled], threads))

    def _block(self, queries: np.ndarray) -> Answers:
        answers, context = self._walk(queries)[0], self._context
        if context.add_later_rows is not None:
            answers = context.add_later_rows(queries, answers, self._asked)
        if self._wanted:
            is_full = answers.counts == self._asked
            if context.owners is not None:
                answers = Answers.merged(
                    [answers._replace(rows=context.owners[answers.rows])], self._wanted
                )
            answers.work[is_full & (answers.counts < self._wanted), 0] = 0
        return answers
