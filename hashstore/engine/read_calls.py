"""The calls of an index that read what is stored."""

from __future__ import annotations

from collections.abc import Iterator

import numpy as np

from hashstore.arguments import KeyLike, Where
from hashstore.engine import reading
from hashstore.engine.filters import matching
from hashstore.engine.filters.parsing import Filter
from hashstore.engine.kind import IndexKind
from hashstore.engine.rows import keys
from hashstore.engine.rows.key_input import (
    PlainKey,
    UnusableKeyError,
    key_of,
    parse_key,
    parse_keys,
    require_key_type,
)
from hashstore.engine.rows.lookup import Lookup, Place
from hashstore.engine.write.row_writer import RowWriter
from hashstore.results import Key, Record
from hashstore.storage.files import Reading
from hashstore.storage.snapshot import Snapshot


class ReadCalls(IndexKind):
    """The base class that gives `Index` its calls for reading."""

    def get(self, key: KeyLike) -> Record:
        """Read what is stored under a key.

        Args:
            key: The key.

        Returns:
            A `Record` of the key, item and payload. A code comes as packed `bytes`, a vector
            as an array, and the codes of a key with `multi=True` as a list.

        Raises:
            KeyError: The key is not there.
            CorruptionError: The stored bytes fail their checksum.

        Example:
            >>> photos = store.codes("photos", bits=16)
            >>> photos.get(photos.add("c0fe", payload=2019))
            Record(key=0, item=b'\\xc0\\xfe', payload=2019)
        """
        if self._multi:
            with Reading(self._files) as snapshot:
                found = _rows_of(snapshot, key)
                if not len(found):
                    raise KeyError(key)
                return reading.records_of(snapshot, found.min(keepdims=True), self._read_items)[0]
        plain = parse_key(key)
        lookup, place = self._find(plain)
        if place is None:
            raise KeyError(key)
        key = key if type(key) is str else key_of(plain)
        item = self._unpacked_item(lookup.item(place))
        return tuple.__new__(Record, (key, item, lookup.payload(place)))

    def __len__(self) -> int:
        files = self._files
        state = files.own_draft() or files.unchanged_snapshot() or files.snapshot()
        return state.manifest.live_keys

    def __contains__(self, key: object) -> bool:
        try:
            if self._multi:
                with Reading(self._files) as snapshot:
                    return len(_rows_of(snapshot, key)) > 0
            plain = parse_key(key)
            if draft := self._files.own_draft():
                require_key_type(plain, draft.manifest.key_type)
                return RowWriter.of(draft).find(plain) is not None
            return self._find(plain)[1] is not None
        except UnusableKeyError:
            return False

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
        return reading.pages(
            self._files,
            lambda snapshot, page: keys.keys_of(snapshot, page).tolist(),
            Filter.of(where),
        )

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
        return reading.pages(
            self._files,
            lambda snapshot, page: reading.records_of(snapshot, page, self._read_items),
            Filter.of(where),
        )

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
        if wanted is None:
            return len(self)
        with Reading(self._files) as snapshot:
            found = matching.matching_rows(snapshot, wanted)
            return len(keys.KeyMap.of(snapshot).first_rows(found))

    def _find(self, key: PlainKey) -> tuple[Lookup, Place | None]:
        """Find a key. Pinning the snapshot takes longer than that, so first try without a pin."""
        snapshot = self._files.unchanged_snapshot()
        if snapshot is not None:
            require_key_type(key, snapshot.manifest.key_type)
            lookup = Lookup.of(snapshot)
            place = lookup.find(key)
            if snapshot.has_intact_tables():
                return lookup, place
        with Reading(self._files) as snapshot:
            require_key_type(key, snapshot.manifest.key_type)
            lookup = Lookup.of(snapshot)
            return lookup, lookup.find(key)


def _rows_of(snapshot: Snapshot, key: object) -> np.ndarray:
    return keys.find(snapshot, parse_keys([key], snapshot.manifest.key_type))[1]
