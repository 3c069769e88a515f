"""Runs the search kernel on some graphs."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any

import numpy as np

from hashstore import kernels
from hashstore.engine.graphs.stored import Graph
from hashstore.engine.search.request import Answers, Request
from hashstore.engine.search.workspaces import Pool
from hashstore.kernels.graph.structs import MOST_MET, PART, RUNG, SEARCH, SEEN_AT, WORK_COLUMNS
from hashstore.kernels.memory import on_cache_lines, struct, structs
from hashstore.kernels.vectors.structs import HITS

# Rough nanoseconds for each node that a walk meets, and that a scan does.
MET_COST, SCANNED_COST = 22.0, 5.0
_FEWEST_MET = 4096
_NONE_BLOCKED = np.zeros((0, 0), np.int32)
_COUNTS, _WORK = np.s_[:, HITS], np.s_[:, :HITS]


class _Workspace:
    def __init__(self, words: int) -> None:
        self.sizes = (words,)
        self.memory = on_cache_lines(np.zeros(words + 8, np.int64))


_WORKSPACES = Pool(_Workspace)


def budget(exact_cost: float) -> int:
    """The nodes that a walk may meet before exact search would have been quicker."""
    return int(min(max(exact_cost / MET_COST, _FEWEST_MET), MOST_MET - _FEWEST_MET))


def walked(
    graph: Graph, widths: Any, margins: Any, limits: Any, exact_cost: float
) -> tuple[Any, ...]:
    """The fields of a PART."""
    rungs = np.empty(len(limits), RUNG)
    rungs["width"], rungs["margin"], rungs["limit"] = widths, margins, limits
    return graph.struct, rungs, len(rungs), budget(exact_cost), 0


def scanned(graph: Graph, width: int) -> tuple[Any, ...]:
    return graph.struct, 0, 0, 0, width


class Walker:
    """One request on some graphs. `items` is the VECTORS struct of `rows` rows."""

    def __init__(
        self,
        items: np.ndarray,
        rows: int,
        parts: Sequence[tuple[Any, ...]],
        request: Request,
        rank: int,
        is_filtering: bool,
        first_scanned: int,
    ) -> None:
        self._k, self._sizes = min(request.k, rank), (SEEN_AT + rows // 64 + 1,)
        self._kernel = kernels.graph.search.search
        self._struct = struct(
            SEARCH,
            *(items, structs(PART, parts), len(parts), request.selection.struct, is_filtering),
            *(rank, self._k, first_scanned, request.radius),
        )

    def search(
        self, queries: np.ndarray, blocked: np.ndarray = _NONE_BLOCKED
    ) -> tuple[Answers, np.ndarray]:
        """The answers, and the kernel's whole record of work. Distances are floats."""
        most, space = len(queries) * self._k, _WORKSPACES.take(self._sizes)
        distances, rows = np.empty(most), np.empty(most, np.int64)
        work = np.empty((len(queries), WORK_COLUMNS), np.int64)
        hits = self._kernel(
            self._struct, queries.view(np.int32), blocked, space.memory, distances, rows, work
        )
        _WORKSPACES.give_back(space)
        if hits < most:
            rows, distances = rows[:hits], distances[:hits]
        return tuple.__new__(Answers, (rows, distances, work[_COUNTS], work[_WORK])), work
