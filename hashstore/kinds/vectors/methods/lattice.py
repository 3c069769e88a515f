"""Lattice hashing: its tables, its search, and the choice of its cell width, lattices and tables.

Each design is judged without building it, by hashing some queries, their true neighbours and a
sample of the other vectors. The tables to probe (l') are then measured on the real thing.
"""

from __future__ import annotations

import dataclasses
import math
from dataclasses import dataclass
from functools import partial
from typing import Any, NamedTuple

import numpy as np

from hashstore import kernels
from hashstore.engine.tables.building import TableSource, hashed_bucket_bits
from hashstore.kernels.memory import struct
from hashstore.kernels.vectors import structs
from hashstore.kernels.vectors.structs import CANDIDATES, DISTANCE_CALLS, LOOKUPS, TABLE_GROUP
from hashstore.kinds.vectors.axes import in_blocks
from hashstore.kinds.vectors.experiment import Experiment
from hashstore.kinds.vectors.methods.base import Design
from hashstore.kinds.vectors.methods.sketches import (
    Filters,
    KernelSettings,
    Sketcher,
    SketchMethod,
    SketchProber,
    empty_rows,
)
from hashstore.kinds.vectors.prober import LOOKUP_COST, Effort, Indexed, Prober
from hashstore.kinds.vectors.scan import Scanner
from hashstore.kinds.vectors.space import Space
from hashstore.memo import memoized_property

_TABLE_COUNTS = (16, 32, 64)
# Each shape is the number of lattices in one table, and of the principal axes that they see.
_SHAPES = ((1, 8), (2, 16), (2, 24), (3, 24), (4, 32))
_QUERIES, _NEIGHBOURS_PER_QUERY, _OTHER_ROWS = 200, 8, 2000
# Widths start at this share of the usual distance to a neighbour.
_NARROWEST, _WIDENING, _MOST_WIDTHS = 0.2, 1.12, 60
_ATTEMPTS = 4
# In nanoseconds, as the other costs. A table costs space and slower appends as well as its hash.
_LATTICE_COST, _TABLE_COST_PER_ROW = 40.0, 0.0005
# A design aims past the goal, and may probe only some of its tables, to leave room for error.
_AIMED_MISSES, _PROBED_SHARE = 0.9, 0.5


@dataclass(frozen=True, eq=False)
class Lattices(SketchMethod):
    """A table for each hash function. A function combines E8 lattices of cell size `width`.

    `offsets[table, lattice]` shifts a lattice, in cells. `views[table, lattice]` says what it
    sees: eight rows of weights on the first axes, or the numbers of eight raw components.
    """

    name = "lattice"
    title, effort_label = "Lattice hashing", "tables probed"

    views: np.ndarray
    offsets: np.ndarray
    width: float

    @classmethod
    def design(cls, experiment: Experiment, ceiling: float) -> Design | None:
        sketcher, dim = Sketcher.fit(experiment), experiment.space.dim
        judge, filters = _Judge(experiment, sketcher), Filters.fit(experiment, sketcher)
        is_raw = experiment.order.projection == "raw"
        shapes = dict.fromkeys((count, 0 if is_raw else min(axes, dim)) for count, axes in _SHAPES)
        drawn = [
            cls(sketcher, filters, *_draw(dim, *shape, experiment.rng), 1.0) for shape in shapes
        ]
        proposals = [proposal for one in drawn for proposal in judge.proposals(one)]
        best = min(proposals, key=lambda proposal: proposal.cost, default=None)
        if best is None or best.cost > ceiling:
            return None
        efforts = [Effort(probes + 1) for probes in range(best.method.tables)]
        for attempt in range(_ATTEMPTS):
            width = best.method.width * _WIDENING ** (2 * attempt)
            method = dataclasses.replace(best.method, width=width)
            prober = method.build(experiment)
            recall = experiment.attempt(prober, efforts[-1], experiment.furthest)[1]
            if recall.mean() >= experiment.goal.recall:
                break
        return Design(method, prober, efforts)

    def parameters(self, effort: Effort) -> dict[str, Any]:
        return {
            "projection": "pca" if self.mixed_axes else "raw",
            "cell_width": self.width,
            "lattices": self.offsets.shape[1],
            "tables": self.tables,
            "tables_probed": effort.probes,
        }

    def prober(self, indexed: Indexed) -> Prober:
        words = 2 + (len(indexed.derived) >> 6)
        search = kernels.vectors.lattice.search
        return _LatticeProber(
            indexed, self, KernelSettings(search, self._floats, words, self.struct)
        )

    def scaled(self, efforts: list[Effort], thinning: float, growth: float) -> list[Effort]:
        more = (round(effort.probes * thinning) for effort in efforts)
        return [Effort(probes) for probes in more if probes <= self.tables]

    @property
    def tables(self) -> int:
        return len(self.offsets)

    @property
    def mixed_axes(self) -> int:
        return self.views.shape[3] if self.views.ndim == 4 else 0

    @property
    def row_bytes(self) -> int:
        return self.sketcher.sketch_bytes + 4 * self.tables

    def first(self, tables: int) -> Lattices:
        return dataclasses.replace(self, views=self.views[:tables], offsets=self.offsets[:tables])

    def derive(
        self, space: Space, vectors: np.ndarray, criteria: np.ndarray | None = None
    ) -> np.ndarray:
        """With `criteria`, also fills it with each vector's relevance criterion for each table."""
        source, derived = Scanner(space, vectors), empty_rows(len(vectors), self.row_bytes)
        criteria = np.empty((1, self.tables), np.float32) if criteria is None else criteria
        floats = np.empty(self._floats, np.float32)
        kernels.vectors.lattice.hash_rows(
            source.struct, self.sketcher.struct, self.struct, floats, derived, criteria
        )
        return derived

    def hashes(self, derived: np.ndarray) -> np.ndarray:
        """Each row's cell in each table."""
        return derived.view(np.int32)[:, self.sketcher.sketch_bytes // 4 : self.row_bytes // 4]

    def sources(self, derived: np.ndarray) -> list[TableSource]:
        hashes, bits = self.hashes(derived), hashed_bucket_bits(len(derived))

        def postings(table: int, start: int, stop: int) -> np.ndarray:
            filed = np.empty(stop - start, np.int64)
            kernels.vectors.lattice.postings_of(hashes[start:stop, table].copy(), bits, filed)
            return filed

        return [TableSource(bits, partial(postings, table)) for table in range(self.tables)]

    @property
    def _floats(self) -> int:
        return self.sketcher.scratch_floats + self.offsets.size

    @memoized_property
    def struct(self) -> np.ndarray:
        offsets, mixing = _by_lane(self.offsets), _by_lane(self.views)
        if self.mixed_axes:
            mixing = in_blocks(mixing.T)
        shape, inverse = (
            (*self.offsets.shape[:2], self.mixed_axes),
            1 / self.width / self.sketcher.scale,
        )
        return struct(structs.LATTICES, *shape, mixing, offsets, inverse)


class _LatticeProber(SketchProber):
    def cost(self, effort: Effort, work: np.ndarray) -> float:
        return float(
            work[LOOKUPS] * LOOKUP_COST
            + work[CANDIDATES] * self.method.sketcher.cost
            + work[DISTANCE_CALLS] * self.verify_cost
        )


def _draw(
    dim: int, lattices: int, mixed_axes: int, rng: np.random.Generator
) -> tuple[np.ndarray, np.ndarray]:
    """Random views and offsets, on rotated axes or, with none, on raw components."""
    seen, tables = 8 * lattices, _TABLE_COUNTS[-1]
    if mixed_axes:
        size = max(seen, mixed_axes)
        rotations = np.linalg.qr(rng.standard_normal((tables, size, size)))[0]
        views = rotations[:, :seen, :mixed_axes].reshape(tables, lattices, 8, -1).astype("f4")
    else:
        drawn = [np.resize(rng.permutation(dim), (lattices, 8)) for _ in range(tables)]
        views = np.array(drawn, np.uint32)
    # E8 repeats every two cells along each coordinate.
    return views, 2 * rng.random((tables, lattices, 8), np.float32)


def _by_lane(values: np.ndarray) -> np.ndarray:
    """Values for each table, lattice and coordinate, flattened with a group's tables adjacent."""
    grouped = values.reshape(-1, TABLE_GROUP, *values.shape[1:])
    return np.ascontiguousarray(np.moveaxis(grouped, 1, 3)).reshape(-1, *values.shape[3:])


class _Proposal(NamedTuple):
    cost: float
    method: Lattices


class _Judge:
    """Estimates the recall and cost of designs from hashed samples, without building tables."""

    def __init__(self, experiment: Experiment, sketcher: Sketcher) -> None:
        self._experiment = experiment
        truth, asked = experiment.truth, experiment.hard[:_QUERIES]
        draws = (
            experiment.rng.random((len(asked), _NEIGHBOURS_PER_QUERY)) * truth.counts[asked, None]
        )
        pairs = (truth.offsets[asked, None] + draws.astype(np.int64)).ravel()
        distinct, self._neighbour_of_pair = np.unique(truth.rows[pairs], return_inverse=True)
        self._queries, self._neighbours = experiment.queries[asked], experiment.vectors[distinct]
        self._others = experiment.sample(_OTHER_ROWS)
        usual = float(np.median(experiment.space.length_of(truth.distances[pairs])))
        self._narrowest = _NARROWEST * max(usual, 0.1 / sketcher.scale)

    def proposals(self, drawn: Lattices) -> list[_Proposal]:
        """Designs of one shape that reach the goal. Cells widen until the cost stops falling."""
        proposals: list[_Proposal] = []
        for width in (self._narrowest * _WIDENING ** np.arange(_MOST_WIDTHS)).tolist():
            least = min((proposal.cost for proposal in proposals), default=math.inf)
            latest = self._at_width(dataclasses.replace(drawn, width=width))
            proposals += latest
            if latest and min(proposal.cost for proposal in latest) >= least:
                break
        return proposals

    def _at_width(self, method: Lattices) -> list[_Proposal]:
        experiment, count = self._experiment, len(self._queries)
        criteria = np.empty((count, method.tables), np.float32)
        cells = method.hashes(method.derive(experiment.space.of_queries, self._queries, criteria))
        near = method.hashes(method.derive(experiment.space, self._neighbours))
        near = near[self._neighbour_of_pair]
        with_neighbours = near.reshape(count, -1, method.tables) == cells[:, None]
        aim = 1 - _AIMED_MISSES * (1 - experiment.goal.recall)
        probed = {}
        for tables in _TABLE_COUNTS:
            order = np.argsort(criteria[:, :tables], axis=1)[:, : int(_PROBED_SHARE * tables)]
            met = np.take_along_axis(with_neighbours, order[:, None], axis=2)
            enough = np.logical_or.accumulate(met, axis=2).mean(axis=(0, 1)) >= aim
            if enough.any():
                probed[tables] = order[:, : enough.argmax() + 1]
        if not probed:
            return []

        others = method.hashes(method.derive(experiment.space, self._others)).T.copy()
        rows, lattices, proposals = len(experiment.vectors), method.offsets.shape[1], []
        for tables, order in probed.items():
            listed = np.zeros((count, len(self._others)), bool)
            for table in order.T:
                listed |= others[table] == cells[np.arange(count), table, None]
            cost = listed.mean() * rows * method.sketcher.cost + order.shape[1] * LOOKUP_COST
            cost += tables * (lattices * _LATTICE_COST + rows * _TABLE_COST_PER_ROW)
            proposals.append(_Proposal(float(cost), method.first(tables)))
        return proposals
