"""The calls of an index that add and delete."""

from __future__ import annotations

import contextlib
import itertools
from collections.abc import Iterable, Iterator
from typing import Any, Generic

import numpy as np

from hashstore import kernels
from hashstore.arguments import Item, KeyLike, Where
from hashstore.engine.filters import matching
from hashstore.engine.filters.parsing import Filter
from hashstore.engine.kind import IndexKind
from hashstore.engine.rows import codec, records
from hashstore.engine.rows.feeds import Feed
from hashstore.engine.rows.key_input import PlainKey, key_of, parse_key, parse_keys
from hashstore.engine.rows.keys import needs_no_kernel
from hashstore.engine.rows.rows import Rows
from hashstore.engine.upkeep import after_write
from hashstore.engine.write import writes
from hashstore.engine.write.labels import Labels
from hashstore.engine.write.row_writer import RowWriter
from hashstore.errors import InputError
from hashstore.interrupts import interruptible, let_go
from hashstore.results import Key
from hashstore.storage.draft import Draft
from hashstore.storage.group_commit import Job
from hashstore.storage.journal import LARGEST_ENTRY

_KEYS_PER_PIECE = 1 << 20


class WriteCalls(IndexKind, Generic[Item]):
    """The base class that gives `Index` its calls for writing."""

    def add(
        self, item: Item, key: KeyLike | None = None, payload: Any = None, *, replace: bool = False
    ) -> Key:
        """Store one item. It is on disk when this returns, unless a transaction is open.

        Args:
            item: A code, a vector or an object, as the index holds.
            key: An `int` or a `str`, of the same type as the index's other keys. A path or a UUID
                stands for its text. By default it is the next integer.
            payload: Anything to keep with the item: None, bools, numbers, text, bytes, dates,
                times, UUIDs, decimals and numpy arrays, nested in lists, tuples and dicts.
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
        if self._multi or not self._has_fixed_width:
            kernels.load("common")
            given = None if key is None else [key]
            payloads = None if payload is None else [payload]
            return self._add(iter([self._one_row(item)]), given, payloads, replace).item()
        packed = self._packed_item(item)
        plain = None if key is None else parse_key(key)
        encoded = b"" if payload is None else codec.encode_payload(payload)
        if draft := self._files.own_draft():
            stored = self._add_row(draft, packed, plain, encoded, replace)
        else:
            self._load_adding_kernels(packed, has_keys=key is not None)
            stored = self._write_singly(
                lambda draft: self._add_row(draft, packed, plain, encoded, replace),
                rows_added=1,
                size=len(packed) + len(encoded),
            )
        return key if type(key) is str else key_of(stored)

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
        if not self._has_fixed_width:  # `ObjectIndex._add` takes the lock before it calls ours.
            kernels.load("common")
        return self._add(self._many_rows(items), keys, payloads, replace)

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
        if self._multi:
            return self.delete_many([key]) == 1
        plain = parse_key(key)
        if draft := self._files.own_draft():
            return RowWriter.of(draft).delete(draft, plain)
        kernels.load("common")
        return self._write_singly(lambda draft: RowWriter.of(draft).delete(draft, plain))

    @interruptible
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
        feed = Feed(keys, "keys", ordered=False)
        kernels.load("common")
        with self._writing() as draft:
            return sum(
                writes.delete(draft, parse_keys(values, draft.manifest.key_type, first))
                for first, values in feed.pieces(_KEYS_PER_PIECE)
            )

    @interruptible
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
        wanted = Filter.for_deleting(where)
        self._files.require_writable()
        kernels.load("common", "filters")
        with self._writing() as draft:
            snapshot = draft.snapshot()
            # Damage must not delete the wrong item. So each row that a field's table gives is
            # tested again on its payload, and the payloads are verified.
            found = matching.kept(snapshot, wanted, matching.matching_rows(snapshot, wanted))
            spans = records.spans(snapshot, found, records.PAYLOAD)
            snapshot.array(records.BYTES).verify_spans(*spans)
            return writes.delete_rows(draft, found)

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

    @interruptible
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
        self._files.require_writable()
        if payloads is None:
            raise InputError("payloads must be a collection; to clear one, give [None]")
        feed, labels = Feed(keys, "keys"), Labels(None, payloads)
        kernels.load("common")
        with self._writing() as draft:
            for first, values in feed.pieces(_KEYS_PER_PIECE):
                given = parse_keys(values, draft.manifest.key_type, first)
                new = Rows(len(values))
                labels.attach(new, draft.manifest)
                writes.set_payloads(draft, given, new.payloads or [], self._multi)
            labels.require_used_up()

    @contextlib.contextmanager
    def transaction(self) -> Iterator[None]:
        """Make this thread's writes to this index, inside a `with` block, one atomic commit.

        The thread sees its own writes. Others see none of them until the block ends, and wait to
        write. If the block raises, all are undone. A nested block undoes only its own.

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
            self._files.require_writable()
            self._load_every_kernel()  # The block may make any call.
            with self._writing():
                yield
        except BaseException as error:
            let_go(error)
            raise

    @contextlib.contextmanager
    def _writing(self) -> Iterator[Draft]:
        outermost = self._files.own_draft() is None
        with self._files.writing() as draft:
            yield draft
        if outermost:
            rows_added = draft.manifest.rows - draft.base.manifest.rows
            after_write.after_write(self._files, self._plan_segment, rows_added)

    @interruptible
    def _write_singly(self, job: Job, rows_added: int = 0, size: int = 0) -> Any:
        """Commit a write of one row, perhaps together with those of other threads.

        A large row gets a commit of its own, since it could make a shared commit fail for them all.
        """
        result = self._files.write(job, may_share=size <= LARGEST_ENTRY // 4)
        after_write.after_write(self._files, self._plan_segment, rows_added)
        return result

    def _add_row(
        self, draft: Draft, packed: bytes, key: PlainKey | None, payload: bytes, replace: bool
    ) -> PlainKey:
        writer, derived = RowWriter.of(draft), b""
        if draft.manifest.tuning_id:
            new = _row_of(packed)
            self._derive(writer.snapshot, new)
            derived = b"" if new.derived is None else new.derived.tobytes()
        return writer.add(draft, packed, derived, key, payload, replace)

    @interruptible
    def _add(self, pieces: Iterator[Rows], given: Any, payloads: Any, replace: bool) -> np.ndarray:
        self._files.require_writable()
        labels = Labels(given, payloads)
        first = list(itertools.islice(pieces, 1))  # Most bad input is refused without the lock.
        if not first:
            labels.require_used_up()
            return labels.all_keys(self._files.snapshot().manifest.key_type)
        items = first[0].items
        # A few text keys are found without kernels, so a short program need not import numba.
        is_few_texts = (
            isinstance(given, list)
            and needs_no_kernel(self._files.snapshot().manifest.rows, len(given))
            and all(isinstance(key, str) for key in given)
        )
        packed = b"" if items is None else items[0].tobytes()
        self._load_adding_kernels(packed, has_keys=given is not None and not is_few_texts)
        with self._writing() as draft:
            adder = writes.Adder(draft, replace, self._multi)
            for new in itertools.chain(first, pieces):
                labels.attach(new, draft.manifest)
                if draft.manifest.tuning_id:
                    self._derive(draft.snapshot(), new)
                adder.add(new)
            labels.require_used_up()
        return labels.all_keys(draft.manifest.key_type)

    def _load_adding_kernels(self, packed: bytes, has_keys: bool) -> None:
        """Load the kernels that adding needs, so that none compiles under the writer lock."""
        self._files.require_writable()
        if has_keys:
            kernels.load("common")
        snapshot = self._files.last_snapshot()
        if snapshot.manifest.tuning_id and WriteCalls not in snapshot.tuning.cache:
            self._derive(snapshot, _row_of(packed))
            snapshot.tuning.cache[WriteCalls] = True


def _row_of(packed: bytes) -> Rows:
    return Rows(1, items=np.frombuffer(packed, np.uint8)[None])
