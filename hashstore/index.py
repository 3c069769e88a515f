"""The calls that every kind of index has. The engine does their work."""

from __future__ import annotations

import contextlib
from collections.abc import Iterable, Iterator, Mapping, Sequence
from typing import TYPE_CHECKING, Any, ClassVar, Generic

import numpy as np

from hashstore.arguments import Item, KeyLike, Measure, Method, Where
from hashstore.engine import exporting, reading
from hashstore.engine.core import Engine
from hashstore.engine.filters.parsing import Filter
from hashstore.engine.kind import Kind
from hashstore.engine.search import running
from hashstore.engine.search.request import parse_request, thread_count
from hashstore.engine.upkeep import check, info, rewrite
from hashstore.engine.write import calls as writing
from hashstore.interrupts import interruptible, let_go
from hashstore.io import dataframes
from hashstore.reports import CheckReport, IndexInfo, TuneReport
from hashstore.results import BatchHits, Hits, Key, Record

if TYPE_CHECKING:
    from hashstore.engine.joins.pair_stream import PairStream


class Index(Generic[Item]):
    """A named collection of items with keys and payloads: the base of every kind of index.

    Get one from a `Store`. `len(index)`, `key in index` and `iter(index)` go by its keys. It can
    be shared between threads, survives `fork`, and pickles as its path. Every call raises
    `ClosedError` once the store is closed or the index dropped.

    Attributes:
        kind: "codes", "vectors", "sets" or "objects".

    Example:
        >>> _ = store.codes("photos", bits=16).add("c0fe", key="a")
        >>> index = store["photos"]
        >>> isinstance(index, hashstore.Index), len(index), "a" in index
        (True, 1, True)
    """

    kind: ClassVar[str]
    _kind_class: ClassVar[type[Kind]]

    if TYPE_CHECKING:
        # Declared so that these calls on `store[name]`, which may be of any kind, pass a type
        # checker. An index of objects has only `tune`.
        def tune(self, *arguments: Any, **options: Any) -> TuneReport: ...
        def pairs(self, *arguments: Any, **options: Any) -> PairStream: ...
        def groups(self, *arguments: Any, **options: Any) -> list[list[Key]]: ...
        def add_distinct(self, *arguments: Any, **options: Any) -> Any: ...

    def __init__(self, engine: Engine[Any], store: Any) -> None:
        self._engine, self._files, self._store = engine, engine.files, store

    @property
    def name(self) -> str:
        """The index's name in its store."""
        return self._files.pointer.name

    def __repr__(self) -> str:
        return f"<{type(self).__name__} {self.name!r} in {self._store.path}>"

    def __reduce__(self) -> tuple[Any, ...]:
        return type(self._store).__getitem__, (self._store, self.name)

    # Writing.

    def add(
        self, item: Item, key: KeyLike | None = None, payload: Any = None, *, replace: bool = False
    ) -> Key:
        """Store one item. It is on disk when this returns, unless a transaction is open.

        Args:
            item: A code, a vector, a set, a text or an object, as the index holds.
            key: An `int` or a `str`, of the same type as the index's other keys. A path or a UUID
                stands for its text. By default it is the next integer.
            payload: Anything to keep with the item: None, bools, numbers, text, bytes, dates,
                times, UUIDs, decimals and numpy arrays, nested in lists, tuples and dicts. An enum
                or a subclass of these is stored as its plain value.
            replace: Overwrite the key's item and payload if it exists.

        Returns:
            The key.

        Raises:
            InputError: The item, key or payload is not acceptable.
            DuplicateKeyError: The key exists, and `replace` is false.
            ReadOnlyError: The store was opened with `readonly` or `immutable`.
            BusyError: Another writer held the index for longer than the store's timeout.
            StorageError: The file system refused. The write is then whole or absent.

        Example:
            >>> photos = store.codes("photos", bits=16)
            >>> photos.add("c0fe", key="beach.jpg", payload={"year": 2019})
            'beach.jpg'
        """
        return writing.add(self._engine, item, key, payload, replace)

    def add_many(
        self,
        items: Iterable[Item],
        keys: Iterable[KeyLike] | None = None,
        payloads: Iterable[Any] | None = None,
        *,
        replace: bool = False,
    ) -> np.ndarray:
        """Store many items in one commit: all of them, or none.

        An iterable is streamed to disk, and other writers wait until it ends.

        Args:
            items: An array, a list, a column or any iterable of items.
            keys: A key for each item, as in `add`. By default they are the next integers.
            payloads: A payload for each item. A table gives a dict for each of its rows.
            replace: Overwrite keys that exist. If a key comes twice, its last item is kept.

        Returns:
            The keys: an array of `int64`, or of `str` objects.

        Raises:
            InputError: An item, key or payload is not acceptable, or their numbers differ. The
                message gives its position.
            DuplicateKeyError: A key exists or comes twice, and `replace` is false.
            ReadOnlyError: The store was opened with `readonly` or `immutable`.
            BusyError: Another writer held the index for longer than the store's timeout.
            StorageError: The file system refused. The write is then whole or absent.

        Example:
            >>> store.codes("photos", bits=16).add_many(["c0fe", "f00d"]).tolist()
            [0, 1]
        """
        return writing.add_many(self._engine, items, keys, payloads, replace)

    def add_table(
        self,
        table: Any,
        *,
        item: str | Sequence[str] | None = None,
        key: str | None = None,
        payload: Iterable[str] | None = None,
        replace: bool = False,
    ) -> np.ndarray:
        """Store all the rows of a table or none, in one commit.

        The table is read a part at a time, and other writers wait until it ends. A tuned index of
        objects reads it whole instead, and calls the distance function before it makes them wait.

        Args:
            table: A pandas or polars DataFrame, anything with `__arrow_c_stream__` (a pyarrow
                Table, a DuckDB relation), or the path of a file that `hashstore add` reads.
            item: The column of items, or a list of the columns of a vector's numbers or a code's
                bits. By default it is found by its name or contents, as the command line finds it.
            key: The column of keys, found likewise. "none" gives automatic keys.
            payload: The columns that make up each row's payload, a dict. The default is all the
                others. If the only other column is named "payload", each of its values is a whole
                payload, except in a format without types, such as CSV.
            replace: Overwrite the items whose keys exist.

        Returns:
            The keys, in the order of the rows.

        Raises:
            InputError: A row is not acceptable, or the columns can be read in two ways. The
                message names the row, or the argument to give.
            DuplicateKeyError: A key exists or comes twice, and `replace` is false.
            Error: A library that the table's format needs is not installed.
            ReadOnlyError: The store was opened with `readonly` or `immutable`.
            BusyError: Another writer held the index for longer than the store's timeout.
            StorageError: The file system refused. The write is then whole or absent.

        Example:
            >>> import pandas as pd
            >>> photos = store.codes("photos", bits=16)
            >>> table = pd.DataFrame({"path": ["a.jpg"], "phash": ["c0fe"], "year": [2019]})
            >>> photos.add_table(table).tolist()
            ['a.jpg']
            >>> photos.get("a.jpg").payload
            {'year': 2019}
        """
        return self._store._table_reader().add_table(self, table, item, key, payload, replace)

    def delete(self, key: KeyLike) -> bool:
        """Remove one key, with its item and payload.

        Args:
            key: The key. It need not be there.

        Returns:
            Whether it was there.

        Raises:
            InputError: The key is not of the index's type.
            ReadOnlyError: The store was opened with `readonly` or `immutable`.
            BusyError: Another writer held the index for longer than the store's timeout.
            StorageError: The file system refused. The write is then whole or absent.

        Example:
            >>> photos = store.codes("photos", bits=16)
            >>> key = photos.add("c0fe")
            >>> photos.delete(key), photos.delete(key)
            (True, False)
        """
        return writing.delete(self._engine, key)

    def delete_many(self, keys: Iterable[KeyLike]) -> int:
        """Remove some keys, in one commit.

        Args:
            keys: Any collection of keys. Absent ones are ignored.

        Returns:
            How many were there.

        Raises:
            InputError: A key is not of the index's type.
            ReadOnlyError: The store was opened with `readonly` or `immutable`.
            BusyError: Another writer held the index for longer than the store's timeout.
            StorageError: The file system refused. The write is then whole or absent.

        Example:
            >>> photos = store.codes("photos", bits=16)
            >>> _ = photos.add_many(["c0fe", "f00d"], keys=["a", "b"])
            >>> photos.delete_many(["a", "absent"])
            1
        """
        return writing.delete_many(self._engine, keys)

    def delete_where(self, where: Where) -> int:
        """Remove the keys whose payloads match a filter, in one commit.

        Args:
            where: A filter, as in `search`. It must have a condition.

        Returns:
            How many keys were removed.

        Raises:
            InputError: The filter is empty, or is not acceptable.
            ReadOnlyError: The store was opened with `readonly` or `immutable`.
            BusyError: Another writer held the index for longer than the store's timeout.
            StorageError: The file system refused. The write is then whole or absent.

        Example:
            >>> photos = store.codes("photos", bits=16)
            >>> _ = photos.add_many(["c0fe", "f00d"], payloads=[{"year": 2009}, {"year": 2019}])
            >>> photos.delete_where({"year": {"$lt": 2010}})
            1
        """
        return writing.delete_where(self._engine, Filter.for_deleting(where))

    def set_payload(self, key: KeyLike, payload: Any) -> None:
        """Change the payload of one key. Its item then counts as newly inserted.

        Args:
            key: The key.
            payload: The new payload, as in `add`. None clears it.

        Raises:
            KeyError: The key is not there.
            InputError: The payload cannot be stored.
            ReadOnlyError: The store was opened with `readonly` or `immutable`.
            BusyError: Another writer held the index for longer than the store's timeout.
            StorageError: The file system refused. The write is then whole or absent.

        Example:
            >>> photos = store.codes("photos", bits=16)
            >>> key = photos.add("c0fe")
            >>> photos.set_payload(key, {"seen": True})
            >>> photos.get(key).payload
            {'seen': True}
        """
        self.set_payloads([key], [payload])

    def set_payloads(self, keys: Iterable[KeyLike], payloads: Iterable[Any]) -> None:
        """Change the payloads of many keys in one commit: all of them, or none.

        Their items then count as newly inserted. No distance function is called.

        Args:
            keys: The keys. If one comes twice, its last payload is kept.
            payloads: A payload for each key.

        Raises:
            KeyError: A key is not there.
            InputError: A payload cannot be stored, or their number differs from that of the keys.
            ReadOnlyError: The store was opened with `readonly` or `immutable`.
            BusyError: Another writer held the index for longer than the store's timeout.
            StorageError: The file system refused. The write is then whole or absent.

        Example:
            >>> photos = store.codes("photos", bits=16)
            >>> photos.set_payloads(photos.add_many(["c0fe", "f00d"]), ["one", "two"])
            >>> [record.payload for record in photos.records()]
            ['one', 'two']
        """
        writing.set_payloads(self._engine, keys, payloads)

    def update_payload(self, key: KeyLike, fields: Mapping[str, Any]) -> None:
        """Set some fields of one payload and keep the others, in one commit.

        No other writer's change can come in between. The item then counts as newly inserted.

        Args:
            key: The key. Its payload must be a `dict`, or None.
            fields: The new value of each field, which replaces the old one whole. A name such as
                "meta.lang" sets an entry of a nested dict, and makes the dicts that are missing.

        Raises:
            KeyError: The key is not there.
            InputError: The payload, or a step of a path, is not a dict; or a value cannot be
                stored.
            ReadOnlyError: The store was opened with `readonly` or `immutable`.
            BusyError: Another writer held the index for longer than the store's timeout.
            StorageError: The file system refused. The write is then whole or absent.

        Example:
            >>> photos = store.codes("photos", bits=16)
            >>> key = photos.add("c0fe", payload={"year": 2019, "camera": {"iso": 100}})
            >>> photos.update_payload(key, {"seen": True, "camera.make": "Leica"})
            >>> photos.get(key).payload
            {'year': 2019, 'camera': {'iso': 100, 'make': 'Leica'}, 'seen': True}
        """
        writing.update_payload(self._engine, key, fields)

    @contextlib.contextmanager
    def transaction(self) -> Iterator[None]:
        """Make this thread's writes to this index, inside a `with` block, one atomic commit.

        The thread sees its own writes. Others see none of them until the block ends, and wait to
        write. If the block raises, all are undone. A nested block undoes only its own.
        Under asyncio, tasks that are started inside the block join it. Another task's write raises
        `BusyError` while the block is open.

        Returns:
            A context manager.

        Raises:
            ReadOnlyError: The store was opened with `readonly` or `immutable`.
            BusyError: Another writer held the index for longer than the store's timeout.
            StorageError: The file system refused. The write is then whole or absent.

        Example:
            >>> photos = store.codes("photos", bits=16)
            >>> with photos.transaction():
            ...     _ = photos.add("c0fe", key="new.jpg")
            ...     _ = photos.delete("old.jpg")
            >>> list(photos)
            ['new.jpg']
        """
        try:
            with self._engine.writing() as turn, turn.opened():
                yield
        except BaseException as error:
            let_go(error)
            raise

    # Reading.

    def get(self, key: KeyLike) -> Record:
        """Read what is stored under a key.

        Args:
            key: The key.

        Returns:
            A `Record` of the key, item and payload. A code comes as packed `bytes`, a vector
            as an array, a set as a `frozenset`, and the codes of a key with `multi=True` as a list.

        Raises:
            KeyError: The key is not there.
            CorruptionError: The stored bytes fail their checksum.

        Example:
            >>> photos = store.codes("photos", bits=16)
            >>> photos.get(photos.add("c0fe", payload=2019))
            Record(key=0, item=b'\\xc0\\xfe', payload=2019)
        """
        return self._files.read(reading.record_of, self._engine.kind, key, is_brief=True)

    def get_many(self, keys: Iterable[KeyLike]) -> list[Record | None]:
        """Read what is stored under many keys, all from one state of the index.

        Args:
            keys: The keys, in order. One may come twice.

        Returns:
            For each key, its `Record` as `get` gives it, or None if it is not there.

        Raises:
            InputError: A key is not of the index's type.
            CorruptionError: The stored bytes fail their checksum.

        Example:
            >>> photos = store.codes("photos", bits=16)
            >>> _ = photos.add("c0fe", "a", 2019)
            >>> photos.get_many(["absent", "a"])
            [None, Record(key='a', item=b'\\xc0\\xfe', payload=2019)]
        """
        return reading.get_many(self._engine, keys)

    def __len__(self) -> int:
        return self._files.manifest().live_keys

    def __contains__(self, key: object) -> bool:
        return reading.holds(self._engine, key)

    def __iter__(self) -> Iterator[Key]:
        return self.keys()

    def keys(self, *, where: Where | None = None) -> Iterator[Key]:
        """Iterate over the keys, in insertion order.

        It covers the keys that were there when it was called, and reads a page at a time. The index
        may be changed meanwhile.

        Args:
            where: A filter, as in `search`. Only matching keys are given.

        Returns:
            An iterator of keys.

        Raises:
            InputError: The filter is not acceptable.

        Example:
            >>> photos = store.codes("photos", bits=16)
            >>> _ = photos.add_many(["c0fe", "f00d"], ["a", "b"], [{"year": 2009}, {"year": 2019}])
            >>> list(photos.keys(where={"year": 2019}))
            ['b']
        """
        return reading.all_keys(self._engine, Filter.of(where))

    def records(self, *, where: Where | None = None) -> Iterator[Record]:
        """Iterate over the keys, items and payloads, in insertion order.

        It covers the keys that were there when it was called, and reads a page at a time. The index
        may be changed meanwhile.

        Args:
            where: A filter, as in `search`. Only matching keys are given.

        Returns:
            An iterator of `Record`s, as `get` gives them.

        Raises:
            InputError: The filter is not acceptable.
            CorruptionError: The stored bytes fail their checksum.

        Example:
            >>> photos = store.codes("photos", bits=16)
            >>> _ = photos.add("c0fe", "a", 2019)
            >>> [(key, item.hex(), payload) for key, item, payload in photos.records()]
            [('a', 'c0fe', 2019)]
        """
        return reading.all_records(self._engine, Filter.of(where))

    def count(self, where: Where | None = None) -> int:
        """Count the keys whose payloads match a filter.

        Args:
            where: A filter, as in `search`. Without one, every key counts.

        Returns:
            Their number.

        Raises:
            InputError: The filter is not acceptable.

        Example:
            >>> photos = store.codes("photos", bits=16)
            >>> _ = photos.add_many(["c0fe", "f00d"], payloads=[{"tags": ["sea", "sun"]}, None])
            >>> photos.count({"tags": "sea"})
            1
        """
        wanted = Filter.of(where)
        return len(self) if wanted is None else self._files.read(reading.count, wanted)

    def to_pandas(self, where: Where | None = None) -> Any:
        """The items of the index as a pandas DataFrame, in insertion order.

        Args:
            where: A filter, as in `search`. Only matching items are given.

        Returns:
            The columns `key`, `item` and `payload`, with the values that `records` gives.

        Raises:
            InputError: The filter is not acceptable.
            Error: pandas is not installed.

        Example:
            >>> index = store.codes("hashes", bits=8)
            >>> _ = index.add(0x41, key="a", payload={"year": 2019})
            >>> index.to_pandas().values.tolist()
            [['a', b'A', {'year': 2019}]]
        """
        dataframes.optional("pandas", "to_pandas")
        return dataframes.to_pandas(exporting.columns(self._engine, self.records(where=where)))

    def to_arrow(self, where: Where | None = None) -> Any:
        """The items of the index as a pyarrow Table, in insertion order.

        Args:
            where: A filter, as in `search`. Only matching items are given.

        Returns:
            The columns `key`, `item` and `payload`, which `add_table` reads back. A code is
            fixed-size binary, and a vector a fixed-size list. Payloads or objects that share no
            Arrow type are JSON text.

        Raises:
            InputError: The filter is not acceptable.
            Error: pyarrow is not installed.

        Example:
            >>> index = store.codes("hashes", bits=8)
            >>> _ = index.add_many([0b0001, 0b0011], keys=["a", "b"], payloads=[2009, 2019])
            >>> index.to_arrow().column_names
            ['key', 'item', 'payload']
        """
        dataframes.optional("pyarrow", "to_arrow")
        return dataframes.to_arrow(exporting.arrow_columns(self._engine, self.records(where=where)))

    # Searching.

    def search(
        self,
        query: Item,
        k: int | None = None,
        *,
        radius: float | None = None,
        recall: float = 1.0,
        among: Iterable[KeyLike] | None = None,
        exclude: Iterable[KeyLike] | None = None,
        payloads: bool = False,
        method: Method = "auto",
        where: Where | None = None,
        group_by: str | None = None,
        measure: Measure | None = None,
    ) -> Hits:
        """Find the `k` nearest items, those within `radius`, or the `k` nearest of those.

        Args:
            query: An item of the index's kind.
            k: The most hits to return. With neither this nor `radius`, it is 10.
            radius: The greatest distance of a hit.
            recall: Below 1, lets a tuned index find only that share of the true hits, on average.
                Where its tuning does not reach, the answer is exact.
            among: The only keys that may be found.
            exclude: Keys that must not be found.
            payloads: Whether the hits carry their payloads.
            method: Forces a method, for benchmarks and tests.
            where: A filter on the fields of `dict` payloads: `{"f": value}`, or `{"f": {operator:
                value}}` with $eq, $ne, $gt, $gte, $lt, $lte, $in, $nin, $exists, $contains or
                $startswith, combined by $and, $or and $not. "a.b" is a path into nested dicts.
                Like `among` and `exclude`, it applies before `k` is filled.
            group_by: A field. Only the nearest item for each of its values is a hit, and `k` counts
                values. Items without the field are left out.
            measure: Only for sets. "containment" makes the distance the share of the query's
                members that an item lacks. The default is "jaccard".

        Returns:
            `Hits`, in order of distance and then of insertion. Exact unless `recall` is below 1.

        Raises:
            InputError: The query or an option is not acceptable.
            Error: The answer does not fit in memory. It is also a `MemoryError`.

        Example:
            >>> photos = store.codes("photos", bits=16)
            >>> _ = photos.add_many(["c0fe", "c0fc"], ["a", "b"], [{"year": 2009}, {"year": 2019}])
            >>> photos.search("c0ff", radius=4).keys.tolist()
            ['a', 'b']
            >>> photos.search("c0ff", k=1, where={"year": {"$gte": 2010}}, payloads=True)[0]
            Hit(key='b', distance=2, payload={'year': 2019})
        """
        kind = self._engine.kind
        try:
            request = self._engine.remembered_request(k, radius, recall, method, measure)
        except TypeError:  # An argument cannot be hashed.
            request = parse_request(k, radius, recall, method, kind, measure)
        is_limited = not (where is among is exclude is group_by is None)
        limits = running.limits_of(among, exclude, where, group_by) if is_limited else None
        answers, keys, stored = running.search(
            self._files, kind, kind.query(query), request, limits, payloads, 1
        )
        return Hits(keys, answers.distances, answers.work, stored)

    def search_many(
        self,
        queries: Iterable[Item],
        k: int | None = None,
        *,
        radius: float | None = None,
        recall: float = 1.0,
        among: Iterable[KeyLike] | None = None,
        exclude: Iterable[KeyLike] | None = None,
        payloads: bool = False,
        method: Method = "auto",
        threads: int | None = None,
        where: Where | None = None,
        group_by: str | None = None,
        measure: Measure | None = None,
    ) -> BatchHits:
        """Do a `search` for each of many queries, all on one state of the index.

        Args:
            queries: An array, a list, a column or any iterable of items.
            k: The most hits to return. With neither this nor `radius`, it is 10.
            radius: The greatest distance of a hit.
            recall: Below 1, lets a tuned index find only that share of the true hits, on average.
                Where its tuning does not reach, the answer is exact.
            among: The only keys that may be found.
            exclude: Keys that must not be found.
            payloads: Whether the hits carry their payloads.
            method: Forces a method, for benchmarks and tests.
            threads: How many to use. By default all cores, but one for objects.
            where: A filter, as in `search`.
            group_by: A field, for each value of which there is one hit, as in `search`.
            measure: Only for sets, as in `search`.

        Returns:
            `BatchHits`: a sequence of `Hits`, which also has flat arrays.

        Raises:
            InputError: A query or an option is not acceptable.
            Error: The answer does not fit in memory. It is also a `MemoryError`.

        Example:
            >>> photos = store.codes("photos", bits=16)
            >>> _ = photos.add_many(["c0fe", "f00d"])
            >>> distances, keys = photos.search_many(["f00f", "c0fe"], k=1).to_arrays()
            >>> distances.tolist(), keys.tolist()
            ([[1], [0]], [[1], [0]])
        """
        kind = self._engine.kind
        request = parse_request(k, radius, recall, method, kind, measure)
        threads = 1 if threads is None and kind.calls_user_code else thread_count(threads)
        limits = running.limits_of(among, exclude, where, group_by)
        answers, keys, stored = running.search(
            self._files, kind, kind.queries(queries), request, limits, payloads, threads
        )
        return BatchHits(keys, answers.distances, answers.offsets, answers.work, stored)

    # Maintenance.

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
        rewrite.compact(self._files, self._engine.kind, progress)

    @interruptible
    def index_fields(self, *names: str) -> None:
        """Set which fields of the payloads have an index, while others read and write.

        Any field can be filtered, with the same answer. An indexed one is far quicker, and a filter
        that compares it with a kind of value that it has never held is refused. Changing the set
        copies the index, as `compact` does.

        Args:
            *names: Up to 32 fields of `dict` payloads, such as "year" or "meta.lang". A field that
                was indexed before, and is not named, loses its index.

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
        rewrite.index_fields(self._files, self._engine.kind, names)

    def check(self) -> CheckReport:
        """Verify everything that is committed: sizes, checksums, keys, and tables against rows.

        Returns:
            A `CheckReport`. Damage is listed there, and is not raised.

        Example:
            >>> store.codes("photos", bits=16).check().ok
            True
        """
        return CheckReport(self.name, check.find_problems(self._files, self._engine.kind))

    def info(self) -> IndexInfo:
        """Describe the index, and say whether compacting or tuning would help.

        Returns:
            An `IndexInfo`, which prints as a table.

        Example:
            >>> info = store.codes("photos", bits=16).info()
            >>> info.kind, info.items, info.advice
            ('codes', 0, ())
        """
        files, engine = self._files, self._engine
        return files.read(info.describe, files.pointer, engine.kind, engine.keeper.failure)
