"""The calls that every kind of index has."""

from __future__ import annotations

import contextlib
from typing import TYPE_CHECKING, Any

from hashstore import kernels
from hashstore.arguments import Item
from hashstore.engine.filters import tables as field_tables
from hashstore.engine.frames import FrameCalls
from hashstore.engine.joins.pair_stream import PairStream
from hashstore.engine.kind import LoneSearch
from hashstore.engine.read_calls import ReadCalls
from hashstore.engine.rows import arrays
from hashstore.engine.search_calls import SearchCalls
from hashstore.engine.upkeep import check, info
from hashstore.engine.upkeep.rewrite import Copy, rewrite
from hashstore.engine.upkeep.segments import load_kernels
from hashstore.engine.write_calls import WriteCalls
from hashstore.interrupts import interruptible
from hashstore.reports import CheckReport, IndexInfo, TuneReport
from hashstore.results import Key
from hashstore.storage.catalog import Catalog
from hashstore.storage.snapshot import Snapshot

__all__ = ["Index", "LoneSearch"]


class Index(WriteCalls[Item], ReadCalls, SearchCalls[Item], FrameCalls):
    """A named collection of items with keys and payloads: the base of the three kinds of index.

    Get one from a `Store`. `len(index)`, `key in index` and `iter(index)` go by its keys. It can
    be shared between threads, survives `fork`, and pickles as its path. Every call raises
    `ClosedError` once the store is closed or the index dropped.

    Attributes:
        kind: "codes", "vectors" or "objects".

    Example:
        >>> _ = store.codes("photos", bits=16).add("c0fe", key="a")
        >>> index = store["photos"]
        >>> isinstance(index, hashstore.Index), len(index), "a" in index
        (True, 1, True)
    """

    if TYPE_CHECKING:
        # Declared so that these calls on `store[name]`, which may be of any kind, pass a type
        # checker. An index of objects has only `tune`.
        def tune(self, *arguments: Any, **options: Any) -> TuneReport: ...
        def pairs(self, *arguments: Any, **options: Any) -> PairStream: ...
        def groups(self, *arguments: Any, **options: Any) -> list[list[Key]]: ...
        def add_distinct(self, *arguments: Any, **options: Any) -> Any: ...

    @property
    def name(self) -> str:
        """The index's name in its store."""
        return self._files.pointer.name

    def __repr__(self) -> str:
        return f"<{type(self).__name__} {self.name!r} in {self._store.path}>"

    def __reduce__(self) -> tuple[Any, ...]:
        return type(self._store).__getitem__, (self._store, self.name)

    @interruptible
    def compact(self, progress: bool = False) -> None:
        """Merge the segments, drop deleted rows and give their space back, while others work.

        It also rebuilds damaged tables, and brings the index to the newest format. It needs room on
        the disk for a second copy.

        Args:
            progress: Whether to show progress bars.

        Raises:
            InputError: It was called inside a transaction.
            ReadOnlyError: The store was opened with `readonly` or `immutable`.
            BusyError: Another compaction or tuning outlasted the store's timeout.
            CorruptionError: An item, key or payload is damaged. Nothing was changed.

        Example:
            >>> photos = store.codes("photos", bits=16)
            >>> _ = photos.delete(photos.add("c0fe"))
            >>> photos.compact()
            >>> photos.info().deleted_rows
            0
        """
        self._files.require_writable()
        with contextlib.closing(self._files.reopened()) as fresh:  # Opening checks the file sizes.
            load_kernels(fresh.snapshot(), self._plan_segment)
        with self._files.maintaining():
            rewrite(self._files, self._plan_segment, progress=progress)

    @interruptible
    def index_fields(self, *names: str) -> None:
        """Set which fields of the payloads have an index, while others read and write.

        Any field can be filtered, with the same answer. An indexed one is far quicker, and a filter
        that compares it with a kind of value that it has never held is refused. Changing the set
        copies the index, as `compact` does.

        Args:
            *names: Up to 32 names of top-level entries in `dict` payloads. A field that was
                indexed before, and is not named, loses its index.

        Raises:
            InputError: A name is not acceptable, or this was called inside a transaction.
            ReadOnlyError: The store was opened with `readonly` or `immutable`.
            BusyError: Another compaction or tuning outlasted the store's timeout.
            CorruptionError: An item, key or payload is damaged. Nothing was changed.

        Example:
            >>> photos = store.codes("photos", bits=16)
            >>> photos.index_fields("tenant", "taken")
            >>> photos.info().fields
            ('tenant', 'taken')
        """
        fields = field_tables.checked_names(names)
        self._files.require_writable()
        self._files.require_no_transaction()
        snapshot = self._files.snapshot()
        if set(fields) != set(field_tables.names_of(snapshot)):
            kernels.load("common", "filters")
            load_kernels(snapshot, self._plan_segment)
            with self._files.maintaining():
                rewrite(self._files, self._plan_segment, fields=fields)

    def check(self) -> CheckReport:
        """Verify everything that is committed: sizes, checksums, keys, and tables against rows.

        Returns:
            A `CheckReport`. Damage is listed there, and is not raised.

        Example:
            >>> store.codes("photos", bits=16).check().ok
            True
        """

        def row_bytes(snapshot: Snapshot) -> dict[str, int]:
            return self._row_bytes(snapshot) | {arrays.OWNERS: 8 * self._multi}

        return CheckReport(
            self.name, check.find_problems(self._files, self._plan_segment, row_bytes)
        )

    def info(self) -> IndexInfo:
        """Describe the index, and say whether compacting or tuning would help.

        Returns:
            An `IndexInfo`, which prints as a table.

        Example:
            >>> info = store.codes("photos", bits=16).info()
            >>> info.kind, info.items, info.advice
            ('codes', 0, ())
        """
        snapshot = self._files.snapshot()
        return info.describe(self._files.pointer, snapshot, self._advice(snapshot))

    def _copy_to(self, target: Catalog) -> None:
        """Copy this index, as of its last commit, into another store."""
        with contextlib.closing(self._files.reopened()) as committed:
            snapshot, pointer = committed.snapshot(), committed.pointer
        target.create(
            pointer.name,
            pointer.kind,
            pointer.settings,
            lambda generation: Copy(snapshot, generation, self._plan_segment).fill(),
        )
