"""Exact search by bounds, which reads few of the vectors, and the search of the nearest cells."""

from __future__ import annotations

import math
from typing import NamedTuple

import numpy as np

from hashstore import kernels
from hashstore.engine.search.request import NO_LIMIT, Answers, Request, even_spans, in_threads
from hashstore.engine.search.workspaces import Pool
from hashstore.kernels.bounds import structs
from hashstore.kernels.memory import struct
from hashstore.kernels.vectors.structs import HITS, METHOD, NEAREST, SCAN, WORK_COLUMNS
from hashstore.kinds.vectors.outline_tables import OutlineTables
from hashstore.kinds.vectors.outliner import Outliner
from hashstore.kinds.vectors.scan import NO_FLOORS, Scanner, floors_of

# A scan of fewer values than this takes no longer than a search by bounds.
FEWEST_VALUES = 1 << 19
_MOST_QUERIES, _FEWEST_QUERIES = 256, 8
# Ctrl-C waits for a kernel, so a call is cut to a fraction of a second.
_PAIRS_PER_CALL = 1 << 28
_ROOM_FOR_HITS = 1 << 20
# Measuring one row costs about as much as scanning this many, for a lone query and in a batch. A
# query is handed to the scan once the rows that bounds failed to rule out have cost a tenth of one.
_SCANNED_ROWS_ALONE, _SCANNED_ROWS_IN_A_BATCH, _LEAST_PATIENCE = 3, 20, 256
# The scan is quicker if a filter allows under this share of the rows, for a lone query and in a
# batch. It is also quicker if k is over the last share.
_SHORT_LIST_ALONE, _SHORT_LIST_IN_A_BATCH, _LARGE_K = 1 / 24, 1 / 4, 1 / 40
_NO_FLAGS = np.zeros(0, np.uint8)
# This share of the cells is searched first. The k-th distance found there lets the sweep over all
# the rows rule most of them out from its start.
_SEEDED_SHARE = 1 / 128


class CellPlan(NamedTuple):
    """How many cells a search has probed at each rung, and the limits at which it stops.

    `engine.tuning.calibration` explains rungs and limits. `rank` says which neighbour's distance is
    compared with the limits, and `shares` is as in `kernels/bounds/search.py`.
    """

    rank: int
    probes: np.ndarray
    limits: np.ndarray
    shares: np.ndarray


class _Workspace:
    """A kernel's memory. All indexes share these, and pages that are not reached cost nothing."""

    def __init__(self, floats: int, blocks: int, hits: int) -> None:
        self.sizes = floats, blocks, hits
        self.floats, self.stamps = np.empty(floats, np.float32), np.zeros(blocks + 1, np.int64)
        self.distances, self.rows = np.empty(hits), np.empty(hits, np.int64)
        queries, heaps = np.zeros(_MOST_QUERIES, structs.QUERY), np.zeros(_MOST_QUERIES, NEAREST)
        self.outputs = queries, heaps, self.distances, self.rows

    def answers(self, work: np.ndarray) -> Answers:
        hits = work.item(0, HITS) if len(work) == 1 else work[:, HITS].sum()
        found = self.rows[:hits].copy(), self.distances[:hits].copy()
        return Answers(*found, work[:, HITS], work[:, :HITS])


_WORKSPACES = Pool(_Workspace)


class Bounded:
    """Vectors with the tables of their outlines. It answers as their `scanner` would."""

    def __init__(
        self,
        scanner: Scanner,
        outliner: Outliner,
        tables: OutlineTables,
        serves_batches: bool = True,
    ) -> None:
        self._serves_batches = serves_batches
        self.scanner, self.outliner, self.tables = scanner, outliner, tables
        self._rows = rows = len(scanner.vectors)
        listed = (tables.structs, len(tables.structs), min(tables.covered, rows))
        self._struct = struct(structs.BOUNDED, scanner.struct, outliner.struct, *listed)
        stage_words = _MOST_QUERIES * outliner.stages * structs.QUERY_STAGE_WORDS
        floats = outliner.scratch_floats + max(stage_words, outliner.cells)
        self._sizes = floats, tables.blocks, rows + min(_MOST_QUERIES * rows, _ROOM_FOR_HITS)

    def search(
        self,
        queries: np.ndarray,
        request: Request,
        threads: int = 1,
        floors: np.ndarray = NO_FLOORS,
        radii: np.ndarray = NO_FLOORS,
    ) -> Answers:
        """As `Scanner.search`."""
        short = _SHORT_LIST_ALONE if len(queries) < _FEWEST_QUERIES else _SHORT_LIST_IN_A_BATCH
        selection = request.selection
        few_allowed = selection.only_listed and len(selection.listed) < short * (
            self._rows - self.scanner.first_row
        )
        many_wanted = request.radius == math.inf and request.k > _LARGE_K * self._rows + 64
        is_small = self.scanner.vectors.size < FEWEST_VALUES
        is_unhelpful = len(queries) >= _FEWEST_QUERIES and not self._serves_batches
        prefers_scan = (
            few_allowed or many_wanted or is_small or is_unhelpful
        ) and request.method != "bounds"
        if prefers_scan or not len(queries):
            return self.scanner.search(queries, request, threads, floors, radii)

        def answer(span: slice) -> Answers:
            return self.sweep(queries[span], request, floors[span], radii=radii[span])

        if len(queries) == 1:
            answers = self.sweep(queries, request, floors, 0, radii)
            if answers.work.item(METHOD) != SCAN:
                return answers
        else:
            longest = min(
                max(_PAIRS_PER_CALL // max(self._rows, 1), _FEWEST_QUERIES), _MOST_QUERIES
            )
            spans = even_spans(len(queries), longest, threads)
            answers = Answers.joined(in_threads(answer, spans, threads))
        given_up = answers.work[:, METHOD] == SCAN
        if not given_up.any():
            return answers
        scanned = self.scanner.search(
            queries[given_up],
            request,
            threads,
            floors_of(floors, given_up),
            floors_of(radii, given_up),
        )
        return answers.replaced(given_up, scanned)

    def sweep(
        self,
        queries: np.ndarray,
        request: Request,
        floors: np.ndarray,
        first_block: int = 0,
        radii: np.ndarray = NO_FLOORS,
    ) -> Answers:
        """Exact answers to at most 256 queries, from the blocks numbered `first_block` and up.

        A query that bounds cannot serve gets no rows and the method SCAN. The caller must scan it.
        """
        is_seeded = len(radii) > 0
        radii = radii if is_seeded else np.full(len(queries), request.radius, np.float64)
        if request.k < NO_LIMIT and self.outliner.cells and not is_seeded:
            # Any k rows show that the k nearest are no further than the furthest of them.
            seeds = self.probe(queries, request, self._seed_plan(request.k), floors)
            is_full = seeds.counts == request.k
            radii[is_full] = seeds.distances[seeds.counts.cumsum()[is_full] - 1]
        allowed = _NO_FLAGS
        if request.selection.only_listed:
            allowed = np.zeros(self._rows + 1, np.uint8)
            allowed[request.selection.listed] = 1
        cost = _SCANNED_ROWS_ALONE if len(queries) < _FEWEST_QUERIES else _SCANNED_ROWS_IN_A_BATCH
        patience = _LEAST_PATIENCE + self.tables.blocks * structs.BLOCK_ROWS // (10 * cost)
        space, work = (
            _WORKSPACES.take(self._sizes),
            np.empty((len(queries), WORK_COLUMNS), np.int64),
        )
        kernels.bounds.search.sweep(
            *(self._struct, queries, floors, radii, request.selection.struct),
            *(allowed, request.k, first_block, patience, space.floats, *space.outputs, work),
        )
        answers = space.answers(work)
        _WORKSPACES.give_back(space)
        return answers

    def probe(
        self, queries: np.ndarray, request: Request, plan: CellPlan, floors: np.ndarray = NO_FLOORS
    ) -> Answers:
        """The best rows of the nearest cells. A query that meets no limit has the method BOUNDS."""
        space, parts = _WORKSPACES.take(self._sizes), []
        wanted = (request.selection.struct, request.k, request.radius, *plan)
        memory = (space.floats, space.stamps, *space.outputs)
        while True:  # The kernel stops when another answer might not fit.
            work = np.empty((len(queries), WORK_COLUMNS), np.int64)
            done = kernels.bounds.search.probe(
                self._struct, queries, floors, *wanted, *memory, work
            )
            parts.append(space.answers(work[:done]))
            if done == len(queries):
                _WORKSPACES.give_back(space)
                return Answers.joined(parts)
            queries, floors = queries[done:], floors[done:]

    def _seed_plan(self, k: int) -> CellPlan:
        cells = self.outliner.cells
        probes = min(math.ceil(cells * (_SEEDED_SHARE + 2 * k / max(self._rows, 1))) + 1, cells)
        limits = np.array([-np.inf, np.inf])
        return CellPlan(k, np.array([2, probes]), limits, np.ones(self.outliner.stages))
