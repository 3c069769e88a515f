"""`VectorIndex`: float vectors under Euclidean distance, cosine distance or inner product."""

from __future__ import annotations

import math
from collections.abc import Iterable, Iterator
from typing import Any, Literal, cast

import numpy as np

from hashstore.arguments import Vector, VectorMetric
from hashstore.engine.joins.joinable import JoinableIndex
from hashstore.engine.rows import keys, rows
from hashstore.engine.rows.rows import Rows
from hashstore.engine.search.request import (
    NO_LIMIT,
    Answers,
    Request,
    checked_method,
    checked_radius,
    whole_number,
)
from hashstore.engine.tables.building import SegmentPlan
from hashstore.engine.tuning.calibration import FORMAT_1_ADVICE
from hashstore.engine.tuning.fitting import Fitted, Goal, sound_tuning, stored_tuning, tune
from hashstore.errors import InputError
from hashstore.index import LoneSearch
from hashstore.kernels.vectors.structs import QSRANK
from hashstore.kinds.vectors import methods, tuner
from hashstore.kinds.vectors.experiment import Options
from hashstore.kinds.vectors.join import VectorJoin
from hashstore.kinds.vectors.methods.qsrank import QsRankProber
from hashstore.kinds.vectors.model import Model
from hashstore.kinds.vectors.searcher import Searcher, tuned_for, verified_derived
from hashstore.kinds.vectors.space import Space, checked_settings
from hashstore.reports import TuneReport
from hashstore.results import Hits
from hashstore.storage.files import IndexFiles, Reading
from hashstore.storage.snapshot import Snapshot

# From this many values on, one scan takes about half a millisecond, and `info` advises tuning.
_VALUES_WORTH_TUNING = 1 << 22


class VectorIndex(JoinableIndex[Vector]):
    """Vectors of one dimension. Get one from `Store.vectors`.

    A vector may be a sequence or an array of numbers, a torch tensor, or an entry of an embedding
    service's reply.

    Example:
        >>> points = store.vectors("points", dim=2)
        >>> _ = points.add_many([[0, 0], [3, 4]], keys=["origin", "corner"])
        >>> points.search([3, 3], k=1).keys.tolist()
        ['corner']
    """

    kind = "vectors"
    _kernel_packages = ("vectors", "bounds")
    _methods = ("auto", "scan", "bounds", *methods.BY_NAME)
    _checked_settings = staticmethod(checked_settings)
    # A filter that passes under this share of the rows is turned into a list of them. The share is
    # high, because bounds can drop a block sooner if they know which of its rows are excluded.
    _least_share_tested = 1 / 3

    def __init__(self, files: IndexFiles, store: Any) -> None:
        super().__init__(files, store)
        self._space = Space(**files.pointer.settings)
        self._least_radius = -math.inf if self.metric == "ip" else 0.0

    @property
    def dim(self) -> int:
        """The number of values in a vector."""
        return self._space.dim

    @property
    def metric(self) -> VectorMetric:
        """How distance is measured."""
        return cast(VectorMetric, self._space.metric)

    @property
    def dtype(self) -> str:
        """What the vectors are stored as."""
        return self._space.dtype

    def tune(
        self,
        *,
        recall: float | None = None,
        radius: float | None = None,
        k: int | None = None,
        queries: Iterable[Vector] | None = None,
        method: Literal["auto", "scan", "bounds", "cells", "qsrank", "lattice"] = "auto",
        seed: int = 0,
        progress: bool = False,
        projection: Literal["pca", "raw"] | None = None,
    ) -> TuneReport:
        """Build tables that speed up searches, while others read and write.

        Every tuning builds the bounds by which exact search skips most vectors, and exact answers
        never change. With a `recall`, it also calibrates an approximate method.

        Args:
            recall: The most that approximate searches will ask for. Without it, only exact search
                is tuned.
            radius: The largest radius that they will ask for.
            k: The most neighbours that they will ask for. It is 10 if there is no `radius`.
            queries: Real queries to measure on. By default, stored vectors stand in.
            method: `"auto"` keeps whichever is fastest, which may be nothing. A named method is
                built even if it is slower, and `"scan"` drops the tables.
            seed: Fixes the samples and the hash functions.
            progress: Whether to show progress bars.
            projection: What lattices see: `"pca"` (the default) for rotated principal axes, or
                `"raw"` for components of the vectors.

        Returns:
            What was built, and the recall and times that were measured.

        Raises:
            InputError: An argument is out of range, or the method cannot serve the metric.
            BusyError: Another tuning or compaction of this index did not end in time.

        Example:
            >>> index = store.vectors("points", 64)
            >>> _ = index.add_many(np.random.default_rng(0).normal(size=(10_000, 64)))
            >>> index.tune().method
            'bounds'
        """
        goal = Goal.parse(recall, k, radius, self._least_radius)
        options = Options(
            None if queries is None else self._many_queries(queries),
            checked_method(method, self._methods),
            whole_number(seed, "seed", 0),
            progress,
            projection,
        )
        tuner.require_possible(options, goal, self._space)
        if method != "scan":
            self._load_every_kernel()

        def fit(snapshot: Snapshot, goal: Goal) -> Fitted:
            return tuner.fit(snapshot, goal, self._searcher(snapshot).scanner, options)

        return tune(self._files, self._plan_segment, goal, fit, progress)

    def rank(self, query: Vector, k: int, *, radius: float | None = None) -> Hits:
        """The `k` items with the best QsRank scores, from their codes alone.

        Args:
            query: One vector.
            k: The most items to return. One whose score is zero is left out.
            radius: QsRank's ε, by default the tuned one.

        Returns:
            Hits whose `distances` are negative log scores.

        Raises:
            InputError: The index is not tuned with `method="qsrank"`, or an argument is bad.

        Example:
            >>> index = store.vectors("corners", 2)
            >>> _ = index.add_many([[9, 4], [-9, 4], [9, -4], [-9, -4]])
            >>> _ = index.tune(recall=0.5, k=1, method="qsrank")
            >>> index.rank([8, 3], 1).keys.tolist()
            [0]
        """
        vector, k = self._one_query(query)[0], min(whole_number(k, "k", 1), NO_LIMIT)
        epsilon = None if radius is None else checked_radius(radius)
        with Reading(self._files) as snapshot:
            model = tuned_for(stored_tuning(snapshot, Model.load), "qsrank", "rank")
            prober = cast(QsRankProber, self._searcher(snapshot).prober(snapshot, model))
            found, costs = prober.rank(vector, k, epsilon)
            work = [QSRANK, 0, snapshot.manifest.rows, 0]
            return Hits(keys.keys_of(snapshot, found), costs, work)

    @classmethod
    def _new_settings(cls, name: str, given: dict[str, Any]) -> dict[str, Any]:
        if given["dim"] is None:
            raise InputError(f"there is no index {name!r} yet; to create it, give its dim")
        return given | {"metric": given["metric"] or "l2", "dtype": given["dtype"] or "float32"}

    def _one_row(self, item: Any) -> Rows:
        return Rows(1, items=self._space.one(item, self.dtype, "vector"))

    def _many_rows(self, items: Any) -> Iterator[Rows]:
        for piece in self._space.pieces(items, self.dtype, "vector"):
            yield Rows(len(piece), items=piece)

    def _one_query(self, query: Any) -> np.ndarray:
        return self._space.one(query, "float32", "query")

    def _many_queries(self, queries: Any) -> np.ndarray:
        return self._space.queries(queries)

    def _read_items(self, snapshot: Snapshot, wanted: np.ndarray) -> list[np.ndarray]:
        return list(rows.verified(snapshot, rows.ITEMS, wanted).view(self.dtype))

    def _unpacked_item(self, packed: memoryview) -> np.ndarray:
        return np.frombuffer(packed, self.dtype).copy()

    def _row_bytes(self, snapshot: Snapshot) -> dict[str, int]:
        model = stored_tuning(snapshot, Model.load)
        return {
            rows.ITEMS: self.dim * np.dtype(self.dtype).itemsize,
            rows.DERIVED: model.row_bytes if model else 0,
        }

    def _derive(self, snapshot: Snapshot, new: Rows) -> None:
        if (model := stored_tuning(snapshot, Model.load)) and new.items is not None:
            new.derived = model.derive(self._space, new.items.view(self.dtype))

    def _plan_segment(self, snapshot: Snapshot, start: int, stop: int, layout: Any) -> SegmentPlan:
        model = stored_tuning(snapshot, Model.load)
        if model is None:
            return SegmentPlan()
        return SegmentPlan(None, model.sources(verified_derived(snapshot, start, stop)))

    def _advice(self, snapshot: Snapshot) -> Iterator[str]:
        model, manifest = sound_tuning(snapshot, Model.load), snapshot.manifest
        if model is not None and model.outliner is None:
            yield FORMAT_1_ADVICE
        elif model is None and manifest.live_keys * self.dim >= _VALUES_WORTH_TUNING:
            yield "tune() would let exact searches skip most of the vectors"

    # Searching.

    def _searcher(self, snapshot: Snapshot) -> Searcher:
        if Searcher not in snapshot.cache:
            is_committed = self._files.own_draft() is None
            snapshot.cache[Searcher] = Searcher(self._space, snapshot, is_committed)
        return snapshot.cache[Searcher]

    def _search(self, snapshot: Snapshot, queries: Any, request: Request, threads: int) -> Answers:
        search = self._searcher(snapshot).route(snapshot, request)
        return search(queries, threads) if len(queries) else Answers.empty(0, np.float64)

    def _lone_search(self, snapshot: Snapshot, request: Request) -> LoneSearch:
        search, check = self._searcher(snapshot).route(snapshot, request), self._space.one

        def answer(query: Any) -> tuple[np.ndarray, np.ndarray, list[int]]:
            found, distances, _, work = search(check(query, "float32", "query"), 1)
            return found, distances, work[0].tolist()

        return answer

    # Duplicates.

    def _items(self, snapshot: Snapshot) -> np.ndarray:
        return snapshot.array(rows.ITEMS).bytes.view(self.dtype).reshape(-1, self.dim)

    def _join(self, radius: Any, threads: int) -> VectorJoin:
        return VectorJoin(self._space, checked_radius(radius, self._least_radius), threads)

    def _require_comparable(self, other: object) -> None:
        if not isinstance(other, VectorIndex):
            raise InputError(f"other must be an index of vectors, not {other!r}")
        if (other.dim, other.metric) != (self.dim, self.metric):
            raise InputError(
                f"other must have dim={self.dim} and metric={self.metric!r}, as this index has, "
                f"not dim={other.dim} and metric={other.metric!r}"
            )

    def _as_queries(self, items: np.ndarray) -> np.ndarray:
        return items.astype(np.float32, copy=False)
