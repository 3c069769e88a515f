"""What a kind of index provides to the calls that all kinds share."""

from __future__ import annotations

from abc import ABC, abstractmethod
from collections.abc import Callable, Iterator
from typing import Any, ClassVar

import numpy as np

from hashstore import kernels
from hashstore.engine.rows.rows import Rows
from hashstore.engine.search.request import Answers, Request
from hashstore.engine.tables.building import SegmentPlan
from hashstore.storage.files import IndexFiles
from hashstore.storage.snapshot import Snapshot

# Takes a query as the caller gave it. Gives the rows found, their distances and the work done; or
# None if the caller must use the general search.
LoneSearch = Callable[[Any], tuple[np.ndarray, np.ndarray, list[int]] | None]


class IndexKind(ABC):
    """A kind of index says how to store an item, which tables a segment has, and how to search."""

    kind: ClassVar[str]
    _methods: ClassVar[tuple[str, ...]]
    # The packages under `kernels` that this index uses, besides `common`.
    _kernel_packages: tuple[str, ...]
    # Settings that are not stored when they have these values.
    _default_settings: ClassVar[dict[str, Any]] = {}
    _least_radius = 0.0
    _multi = False
    # The width of the items if they are codes under Hamming distance, and otherwise 0.
    _hamming_bits = 0
    # Whether an item is some bytes of a fixed width, so that one can be stored without arrays.
    _has_fixed_width: ClassVar[bool] = True
    # Whether the snapshot stays pinned (see `Reading`) for a whole search. A long pin makes LMDB's
    # file grow, so a kind with slow searches pins the tables itself, only while it reads them.
    _pins_searches: ClassVar[bool] = True
    _default_threads: ClassVar[int | None] = None

    def __init__(self, files: IndexFiles, store: Any) -> None:
        self._files = files
        self._store = store

    @classmethod
    @abstractmethod
    def _new_settings(cls, name: str, given: dict[str, Any]) -> dict[str, Any]:
        """The settings of a new index: those given, and defaults for the ones that are None."""

    @abstractmethod
    def _one_row(self, item: Any) -> Rows:
        """One item, checked and ready to store."""

    @abstractmethod
    def _many_rows(self, items: Any) -> Iterator[Rows]:
        """A batch, checked, in pieces of bounded size."""

    @abstractmethod
    def _read_items(self, snapshot: Snapshot, wanted: np.ndarray) -> list[Any]:
        """The items of rows, as `get` returns them."""

    @abstractmethod
    def _row_bytes(self, snapshot: Snapshot) -> dict[str, int]:
        """The bytes that a row takes in each array of fixed width."""

    @abstractmethod
    def _plan_segment(self, snapshot: Snapshot, start: int, stop: int, layout: Any) -> SegmentPlan:
        """The tables for some rows. The same rows and layout must give the same tables."""

    @abstractmethod
    def _one_query(self, query: Any) -> Any:
        """One query, checked, as a batch of one."""

    @abstractmethod
    def _many_queries(self, queries: Any) -> Any:
        """A batch of queries, checked."""

    @abstractmethod
    def _search(self, snapshot: Snapshot, queries: Any, request: Request, threads: int) -> Answers:
        """The rows that answer each query."""

    def _packed_item(self, item: Any) -> bytes:
        """The stored bytes of one item of a fixed width, checked."""
        items = self._one_row(item).items
        assert items is not None
        return items.tobytes()

    @abstractmethod
    def _unpacked_item(self, packed: memoryview) -> Any:
        """One item as `get` returns it, from its stored bytes."""

    def _derive(self, snapshot: Snapshot, new: Rows) -> None:  # noqa: B027
        """Give rows what the snapshot's tuning stores for each. Runs under the writer lock."""

    def _lone_search(self, snapshot: Snapshot, request: Request) -> LoneSearch | None:
        """A shortcut for one query at a time, kept for as long as the snapshot and request last.

        It runs without a pin, so it must stay in bounds whatever bytes the tables hold.
        """
        return None

    def _advice(self, snapshot: Snapshot) -> Iterator[str]:
        """What `info` should advise for this kind in particular."""
        return iter(())

    def _load_every_kernel(self) -> None:
        """Call this before taking a lock, so that nobody waits while a kernel compiles."""
        kernels.load("common", "filters", *self._kernel_packages)
