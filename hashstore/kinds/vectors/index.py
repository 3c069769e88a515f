"""`VectorIndex`: float vectors under Euclidean distance, cosine distance or inner product."""

from __future__ import annotations

from collections.abc import Iterable
from typing import Literal, cast

from hashstore.arguments import Vector, VectorMetric
from hashstore.engine.core import Engine
from hashstore.engine.graphs import setting
from hashstore.engine.search.request import NO_LIMIT, checked_method, checked_radius, whole_number
from hashstore.engine.tuning.fitting import Goal, tune
from hashstore.forking import load
from hashstore.joinable import JoinableIndex
from hashstore.kinds.vectors import searcher
from hashstore.kinds.vectors.kind import VectorKind
from hashstore.kinds.vectors.orders import Order
from hashstore.reports import TuneReport
from hashstore.results import Hits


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
    _kind_class = VectorKind
    _engine: Engine[VectorKind]

    @property
    def dim(self) -> int:
        """The number of values in a vector."""
        return self._engine.kind.space.dim

    @property
    def metric(self) -> VectorMetric:
        """How distance is measured."""
        return cast(VectorMetric, self._engine.kind.space.metric)

    @property
    def dtype(self) -> str:
        """What the vectors are stored as."""
        return self._engine.kind.space.dtype

    def tune(
        self,
        *,
        recall: float | None = None,
        radius: float | None = None,
        k: int | None = None,
        queries: Iterable[Vector] | None = None,
        method: Literal["auto", "scan", "bounds", "cells", "graph", "qsrank", "lattice"] = "auto",
        seed: int = 0,
        progress: bool = False,
        projection: Literal["pca", "raw"] | None = None,
    ) -> TuneReport:
        """Say which approximate searches should be fast, and calibrate a method for them.

        This is a standing order. It may be given on an empty index, and is carried out again as the
        index grows or drifts. Exact search needs no call: it gets its bounds by itself.

        Args:
            recall: The most that approximate searches will ask for. Without it, only the bounds of
                exact search are fitted, at once.
            radius: The largest radius that they will ask for.
            k: The most neighbours that they will ask for. It is 10 if there is no `radius`.
            queries: Real queries to measure on. By default, stored vectors stand in.
            method: `"graph"` switches `approximate` on. `"auto"` keeps whichever is fastest, which
            may be nothing. A named method is
                built even if it is slower, and `"scan"` drops the tables and keeps them off.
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
            >>> index, rng = store.vectors("points", 128), np.random.default_rng(0)
            >>> _ = index.add_many(rng.normal(size=(20_000, 8)) @ rng.normal(size=(8, 128)))
            >>> index.tune().method
            'bounds'
        """
        kind = self._engine.kind
        goal = Goal.parse(recall, k, radius, kind.least_radius)
        order = Order(
            checked_method(method, kind.methods),
            whole_number(seed, "seed", 0),
            projection,
            None if queries is None else kind.queries(queries),
        )
        load("hashstore.kinds.vectors.tuner").require_possible(order, goal, kind.space)
        self._files.require_no_transaction()
        if method == "graph" or (method == "scan" and kind.wants_graphs(self._files.snapshot())):
            setting.switch(self._engine, method == "graph", starts_upkeep=False)
        return tune(self._files, kind, goal, kind.fitter(order, progress), progress)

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
        kind = self._engine.kind
        vector, k = kind.query(query)[0], min(whole_number(k, "k", 1), NO_LIMIT)
        epsilon = None if radius is None else checked_radius(radius)
        return self._files.read(searcher.rank, kind.space, vector, k, epsilon)
