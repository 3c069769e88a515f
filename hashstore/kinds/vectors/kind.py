"""How the engine stores, indexes and searches vectors."""

from __future__ import annotations

import math
from collections.abc import Iterator
from typing import Any

import numpy as np

from hashstore.engine.graphs.items import GraphItems, as_noted
from hashstore.engine.kind import FilterCosts, JoinableKind, Kind, Search
from hashstore.engine.rows import rows
from hashstore.engine.rows.rows import Rows
from hashstore.engine.search.request import Request
from hashstore.engine.tables.building import SegmentPlan
from hashstore.engine.tuning.fitting import Fit, Fitted, Goal, sound_tuning, stored_tuning
from hashstore.errors import InputError
from hashstore.forking import load
from hashstore.kinds.vectors import methods, orders, searcher
from hashstore.kinds.vectors.join import VectorJoin
from hashstore.kinds.vectors.model import Model
from hashstore.kinds.vectors.space import Space, checked_settings
from hashstore.storage.files import IndexFiles
from hashstore.storage.snapshot import Snapshot, View

# Outlining this many takes a few hundredths of a second.
_QUICK_VALUES = 3 << 20
_TUNER = "hashstore.kinds.vectors.tuner"


class VectorKind(JoinableKind):
    keeps_tuning = True
    methods = ("auto", "scan", "bounds", "graph", *methods.BY_NAME)
    # The share is high, because bounds can drop a block sooner if they know which of its rows are
    # excluded.
    filter_costs = FilterCosts(least_share_tested=1 / 3)

    def __init__(self, files: IndexFiles) -> None:
        super().__init__(files)
        self.space = space = Space(**self.settings)
        self.least_radius = -math.inf if space.metric == "ip" else 0.0
        self.item_bytes = space.dim * np.dtype(space.dtype).itemsize

    @staticmethod
    def checked_settings(
        dim: Any = None, metric: Any = None, dtype: Any = None, **_: Any
    ) -> dict[str, Any]:
        return checked_settings(dim, metric, dtype)

    @classmethod
    def new_settings(cls, name: str, given: dict[str, Any]) -> dict[str, Any]:
        if given["dim"] is None:
            raise InputError(f"there is no index {name!r} yet; to create it, give its dim")
        return given | {"metric": given["metric"] or "l2", "dtype": given["dtype"] or "float32"}

    # Items.

    def pack(self, item: Any) -> bytes:
        return self.space.one(item, self.space.dtype, "vector").tobytes()

    def pack_many(self, items: Any) -> Iterator[Rows]:
        for piece in self.space.pieces(items, self.space.dtype, "vector"):
            yield Rows(len(piece), items=piece)

    def unpack(self, packed: memoryview) -> np.ndarray:
        return np.frombuffer(packed, self.space.dtype).copy()

    def read_items(self, snapshot: Snapshot, wanted: np.ndarray) -> list[np.ndarray]:
        return list(rows.verified(snapshot, rows.ITEMS, wanted).view(self.space.dtype))

    def exported(self, item: Any) -> list[Any]:
        return [item.tolist()]

    def arrow_column(self, items: list[Any]) -> np.ndarray:
        return np.array(items, self.space.dtype).reshape(-1, self.space.dim)

    # Tables.

    def plan_segment(self, snapshot: Snapshot, start: int, stop: int, layout: Any) -> SegmentPlan:
        model = stored_tuning(snapshot, Model.load)
        if model is None:
            return SegmentPlan()
        return SegmentPlan(None, model.sources(snapshot, self.space, start, stop))

    def derived_bytes(self, snapshot: Snapshot) -> int:
        model = stored_tuning(snapshot, Model.load)
        return model.row_bytes if model else 0

    def derive(self, snapshot: Snapshot, new: Rows) -> None:
        model = stored_tuning(snapshot, Model.load)
        if model and model.row_bytes and new.items is not None:
            new.derived = model.derive(self.space, new.items.view(self.space.dtype))

    def quick_rows(self, snapshot: Snapshot) -> int:
        usual = super().quick_rows(snapshot)
        model = sound_tuning(snapshot, Model.load)
        return min(usual, _QUICK_VALUES // self.space.dim) if model and model.outliner else usual

    @staticmethod
    def require_graphs_possible(settings: dict[str, Any]) -> None:
        """They always are."""

    def wants_graphs(self, snapshot: Snapshot) -> bool:
        noted = as_noted(snapshot)
        if noted is not None or not snapshot.manifest.tuning_id:
            return bool(noted)
        model = sound_tuning(snapshot, Model.load)
        return bool(model and model.uses_graph)

    def graph_items(self, snapshot: Snapshot, start: int, stop: int) -> GraphItems:
        vectors = rows.verified_span(snapshot, rows.ITEMS, start, stop).view(self.space.dtype)
        model = stored_tuning(snapshot, Model.load)
        graphs = load("hashstore.kinds.vectors.graphs")
        return graphs.VectorItems(self.space, vectors, model and model.order.queries)

    def refit(self, snapshot: Snapshot, is_merging_all: bool) -> tuple[Goal, Fit] | None:
        manifest = snapshot.manifest
        if not manifest.tuning_id:
            if not orders.pays(self.space, manifest.rows - manifest.dead_rows):
                return None
            return Goal.parse(None, None, None), self.fitter(orders.Order())
        model = sound_tuning(snapshot, Model.load)
        if model is None or not orders.is_due(snapshot, self.space, model, is_merging_all):
            return None
        return model.goal, self.fitter(model.next_order())

    def fitter(self, order: orders.Order, progress: bool = False) -> Fit:
        def fit(snapshot: Snapshot, goal: Goal) -> Fitted:
            whole, tuner = searcher.scanner_of(snapshot, self.space), load(_TUNER)
            return tuner.fit(snapshot, goal, whole, order, progress)

        return fit

    def advice(self, snapshot: Snapshot) -> Iterator[str]:
        if self.refit(snapshot, False):
            yield "a fit to the vectors is due: a write will start it, and tune() would do it now"

    # Searches.

    def query(self, query: Any) -> np.ndarray:
        return self.space.one(query, "float32", "query")

    def queries(self, queries: Any) -> np.ndarray:
        return self.space.queries(queries)

    def prepare(self, view: View, request: Request) -> Search:
        return searcher.prepare(view, self.space, request, self.wants_graphs(view))

    # Joins.

    def items(self, snapshot: Snapshot) -> np.ndarray:
        return snapshot.array(rows.ITEMS).bytes.view(self.space.dtype).reshape(-1, self.space.dim)

    def as_queries(self, items: np.ndarray) -> np.ndarray:
        return items.astype(np.float32, copy=False)

    def join(self, radius: float, threads: int) -> VectorJoin:
        return VectorJoin(self.space, radius, threads)

    def require_comparable(self, other: Kind | None, given: object) -> None:
        if not isinstance(other, VectorKind):
            raise InputError(f"other must be an index of vectors, not {given!r}")
        (dim, metric, _), theirs = self.space, other.space
        if (theirs.dim, theirs.metric) != (dim, metric):
            raise InputError(
                f"other must have dim={dim} and metric={metric!r}, as this index has, "
                f"not dim={theirs.dim} and metric={theirs.metric!r}"
            )
