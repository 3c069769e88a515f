"""`VectorIndex`: float vectors under Euclidean or cosine distance."""

from __future__ import annotations

from collections.abc import Iterator
from typing import Any

import numpy as np

from hashstore.errors import InputError
from hashstore.index import rows
from hashstore.index.base import Index
from hashstore.index.query import Answers, Request
from hashstore.index.rows import Rows
from hashstore.index.tables import SegmentPlan
from hashstore.storage.files import IndexFiles
from hashstore.storage.snapshot import Snapshot
from hashstore.vectors.scan import Scanner
from hashstore.vectors.space import Space, checked_settings


class VectorIndex(Index):
    """Vectors of one dimension. Get one from `Store.vectors`."""

    kind = "vectors"
    _methods = ("auto", "scan", "qsrank", "lattice")
    _checked_settings = staticmethod(checked_settings)

    def __init__(self, files: IndexFiles, store: Any) -> None:
        super().__init__(files, store)
        self._space = Space(**files.pointer.settings)

    @property
    def dim(self) -> int:
        return self._space.dim

    @property
    def metric(self) -> str:
        return self._space.metric

    @property
    def dtype(self) -> str:
        """What the vectors are stored as."""
        return self._space.dtype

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

    def _scanner(self, snapshot: Snapshot) -> Scanner:
        if Scanner not in snapshot.derived:
            vectors = snapshot.array(rows.ITEMS).bytes.view(self.dtype).reshape(-1, self.dim)
            snapshot.derived[Scanner] = Scanner(self._space, vectors, snapshot.tombstones.value)
        return snapshot.derived[Scanner]

    def _row_bytes(self, snapshot: Snapshot) -> dict[str, int]:
        return {rows.ITEMS: self.dim * np.dtype(self.dtype).itemsize}

    def _plan_segment(self, snapshot: Snapshot, start: int, stop: int, layout: Any) -> SegmentPlan:
        return SegmentPlan()

    def _search(self, snapshot: Snapshot, queries: Any, request: Request, threads: int) -> Answers:
        return self._scanner(snapshot).search(queries, request, threads)
