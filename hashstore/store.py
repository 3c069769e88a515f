"""A store: a directory of named indexes."""

from __future__ import annotations

import contextlib
import os
import warnings
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import TYPE_CHECKING, Any, Self

import numpy as np

from hashstore import kinds
from hashstore.arguments import VectorDtype, VectorMetric
from hashstore.engine.core import Engine
from hashstore.engine.graphs import setting
from hashstore.engine.upkeep import rewrite
from hashstore.errors import ClosedError, FormatVersionError, InputError, SchemaError
from hashstore.forking import load
from hashstore.index import Index
from hashstore.storage.catalog import Catalog
from hashstore.storage.files import Access
from hashstore.storage.manifest import Pointer

if TYPE_CHECKING:
    from hashstore.kinds.codes.index import CodeIndex
    from hashstore.kinds.codes.metrics import MetricName
    from hashstore.kinds.objects.index import ObjectIndex
    from hashstore.kinds.sets.index import SetIndex
    from hashstore.kinds.vectors.index import VectorIndex

_NUMBER = (int, float, np.integer, np.floating)


def open(
    path: str | os.PathLike[str],
    *,
    readonly: bool = False,
    immutable: bool = False,
    timeout: float = 30.0,
    auto_compact: bool = True,
) -> Store:
    """Open or create a store.

    Args:
        path: The store's directory. It is created if it is missing or empty, unless the store is
            opened only for reading.
        readonly: Refuse writes. The store still follows other processes' writes.
        immutable: Refuse writes, take no locks and write no file. Only for a store that nobody
            changes, such as one on a read-only disk.
        timeout: The seconds that a write waits for another writer.
        auto_compact: Whether upkeep gives back the space of deleted and replaced items, once
            they take more than the live ones.

    Returns:
        The `Store`. Close it, or use it in a `with` block.

    Raises:
        InputError: The path is a file or holds something else, or the timeout is not acceptable.
        StorageError: The directory cannot be read or made.
        FormatVersionError: The store is of a newer format.

    Example:
        >>> with hashstore.open("library.hs") as library:
        ...     library.codes("photos", bits=64).add("9e3cc1f0f0c3e7c0")
        0
    """
    return Store(
        path, readonly=readonly, immutable=immutable, timeout=timeout, auto_compact=auto_compact
    )


class Store:
    """A directory of named indexes, as `hashstore.open` gives it.

    `store[name]` opens an existing index or raises `KeyError`, and `name in store` says whether
    there is one. A store can be shared between threads, survives `fork`, and pickles as its path.

    Args:
        path: The store's directory. It is created if it is missing or empty, unless the store is
            opened only for reading.
        readonly: Refuse writes. The store still follows other processes' writes.
        immutable: Refuse writes, take no locks and write no file. Only for a store that nobody
            changes, such as one on a read-only disk.
        timeout: The seconds that a write waits for another writer.
        auto_compact: Whether upkeep gives back the space of deleted and replaced items, once
            they take more than the live ones.

    Raises:
        InputError: The path is a file or holds something else, or the timeout is not acceptable.
        StorageError: The directory cannot be read or made.
        FormatVersionError: The store is of a newer format.

    Example:
        >>> _ = store.codes("photos", bits=64)
        >>> "photos" in store, store["photos"].kind
        (True, 'codes')
    """

    def __init__(
        self,
        path: str | os.PathLike[str],
        *,
        readonly: bool = False,
        immutable: bool = False,
        timeout: float = 30.0,
        auto_compact: bool = True,
    ) -> None:
        if isinstance(timeout, bool) or not isinstance(timeout, _NUMBER) or not timeout >= 0:
            raise InputError(f"timeout must be a number of seconds, at least 0, not {timeout!r}")
        access = Access(
            bool(readonly or immutable), bool(immutable), float(timeout), bool(auto_compact)
        )
        folder = _checked_path(path)
        if os.fsdecode(path) == ":memory:":
            warnings.warn(
                'a store is always on disk, so ":memory:" names a folder; for a throwaway store '
                'use tempfile.TemporaryDirectory(), and for this folder "./:memory:"',
                stacklevel=3,
            )
        self._attach(Catalog(folder, access))

    def _attach(self, catalog: Catalog) -> None:
        self._catalog = catalog
        self._engines: dict[str, Engine[Any]] = {}
        self._closed = False

    @property
    def path(self) -> Path:
        """The store's directory, as an absolute path."""
        return self._catalog.given_path

    def codes(
        self,
        name: str,
        bits: int | None = None,
        *,
        multi: bool | None = None,
        metric: MetricName | None = None,
        approximate: bool | None = None,
    ) -> CodeIndex:
        """Open or create an index of binary codes. A setting left out is as stored, or the default.

        Args:
            name: Any text of 1 to 1,024 characters.
            bits: The width of a code, from 1 to 16,384. A new index needs it.
            multi: Whether a key holds many codes, as a video holds frames. The default is False.
            metric: "hamming", the default, counts differing bits. "tanimoto", or "jaccard", divides
                that by the bits that either code has.
            approximate: Whether to keep a graph, so that a search with any `recall` up to 0.99 and
                `k` up to 100 is fast, under any filter. It may be switched for an existing index.
                A search without `recall` stays exact. Only for Hamming distance.

        Returns:
            The `CodeIndex`.

        Raises:
            InputError: A setting is not acceptable, or a new index lacks one that it needs.
            SchemaError: The index exists with other settings, or is of another kind.
            ReadOnlyError: The index does not exist, and the store is open only for reading.

        Example:
            >>> store.codes("photos", bits=64).bits
            64
        """
        return self._open_or_create(
            "codes", name, bits=bits, multi=multi, metric=metric, approximate=approximate
        )

    def vectors(
        self,
        name: str,
        dim: int | None = None,
        *,
        metric: VectorMetric | None = None,
        dtype: VectorDtype | None = None,
        approximate: bool | None = None,
    ) -> VectorIndex:
        """Open or create an index of vectors. A setting left out is as stored, or the default.

        Args:
            name: Any text of 1 to 1,024 characters.
            dim: The length of a vector, from 1 to 65,536. A new index needs it.
            metric: "l2", the default, is Euclidean distance, not squared. "cosine" is 1 minus the
                cosine, and "ip" is 1 minus the inner product.
            dtype: What is stored: "float32", the default, "float16" or "uint8".
            approximate: Whether to keep a graph, so that a search with any `recall` up to 0.99 and
                `k` up to 100 is fast, under any filter. It may be switched for an existing index.
                A search without `recall` stays exact.

        Returns:
            The `VectorIndex`.

        Raises:
            InputError: A setting is not acceptable, or a new index lacks one that it needs.
            SchemaError: The index exists with other settings, or is of another kind.
            ReadOnlyError: The index does not exist, and the store is open only for reading.

        Example:
            >>> store.vectors("passages", dim=384, metric="cosine").dim
            384
        """
        return self._open_or_create(
            "vectors", name, dim=dim, metric=metric, dtype=dtype, approximate=approximate
        )

    def sets(
        self, name: str, *, words: int | None = None, characters: int | None = None
    ) -> SetIndex:
        """Open or create an index of sets or of texts. A setting left out is as stored.

        With neither setting, an item of a new index is a collection of `str`, `bytes` or `int`. An
        item may have up to 10,000,000 members or characters.

        Args:
            name: Any text of 1 to 1,024 characters.
            words: An item is a text, and stands for its runs of this many words, from 1 to 128.
                Case, spacing and common punctuation do not count. A shorter text is one member.
            characters: An item is a text, and stands for its runs of this many characters, from 1
                to 128, with both ends marked. Case does not count.

        Returns:
            The `SetIndex`.

        Raises:
            InputError: A setting is not acceptable, or both are given.
            SchemaError: The index exists with other settings, or is of another kind.
            ReadOnlyError: The index does not exist, and the store is open only for reading.

        Example:
            >>> tags = store.sets("tags")
            >>> _ = tags.add_many([{"sea", "sun", "sand"}, {"snow"}], keys=["beach", "alps"])
            >>> list(tags.search({"sea", "sun", "sand", "surf"}))
            [Hit(key='beach', distance=0.25, payload=None)]
        """
        return self._open_or_create("sets", name, words=words, characters=characters)

    def objects(
        self,
        name: str,
        distance: Callable[[Any, Any], Any],
        *,
        batched: bool = False,
        version: str | int | None = None,
    ) -> ObjectIndex:
        """Open or create an index of any objects, under your own distance function.

        Args:
            name: Any text of 1 to 1,024 characters.
            distance: `distance(query, stored)`, giving a number. It is not stored.
            batched: The function is `distance(query, list of stored)`, and gives an array.
            version: A label that is stored, to guard against reopening with another function.

        Returns:
            The `ObjectIndex`.

        Raises:
            InputError: A setting is not acceptable.
            SchemaError: The index has another version or is of another kind, or the function gives
                other distances than it did before.
            ReadOnlyError: The index does not exist, and the store is open only for reading.

        Example:
            >>> words = store.objects("words", lambda a, b: abs(len(a) - len(b)))
            >>> _ = words.add_many(["fig", "banana"])
            >>> words.search("pear", k=1)[0].key
            0
        """
        given = {"distance": distance, "batched": batched, "version": version}
        index = self._open_or_create("objects", name, **given)
        return load(type(index).__module__).with_distance(index, distance, batched)

    def __getitem__(self, name: str) -> Index:
        pointer = self._pointer(name)
        if pointer is None:
            raise KeyError(name)
        if pointer.kind not in kinds.REGISTERED:
            raise FormatVersionError(
                f"index {name!r} is of a newer kind, {pointer.kind!r}; upgrade hashstore"
            )
        return self._index(pointer)

    def __contains__(self, name: object) -> bool:
        try:
            return isinstance(name, str) and self._pointer(name) is not None
        except InputError:
            return False

    def __iter__(self) -> Iterator[str]:
        return iter(self.names())

    def names(self) -> list[str]:
        """List the indexes.

        Returns:
            Their names, sorted.

        Example:
            >>> _ = store.codes("photos", bits=64)
            >>> store.names()
            ['photos']
        """
        self._require_open()
        return self._catalog.names()

    def drop(self, name: str) -> None:
        """Delete an index and its files, even a damaged one. Its handles then raise `ClosedError`.

        Args:
            name: The index's name.

        Raises:
            KeyError: There is no such index.
            ReadOnlyError: The store is open only for reading.
            BusyError: A writer held the index for longer than the timeout.

        Example:
            >>> _ = store.codes("photos", bits=64)
            >>> store.drop("photos")
            >>> store.names()
            []
        """
        self._require_writable(f"drop index {name!r}")
        own = self._engines.get(name) if isinstance(name, str) else None
        if not self._catalog.drop(name, own.files if own else None):
            raise KeyError(name)

    def backup(self, path: str | os.PathLike[str]) -> None:
        """Copy the store while others read and write.

        Each index is copied as of one commit, verified and compacted. The copy appears whole or not
        at all.

        Args:
            path: A new or empty directory outside the store.

        Raises:
            InputError: The directory is not empty, or is inside the store.
            CorruptionError: An item, key or payload is damaged.
            StorageError: The file system refused.

        Example:
            >>> _ = store.codes("photos", bits=64)
            >>> store.backup("copy.hs")
            >>> hashstore.open("copy.hs", readonly=True).names()
            ['photos']
        """
        names = self.names()
        with self._catalog.new_store(_checked_path(path)) as target:
            for name in names:
                with contextlib.suppress(KeyError, ClosedError):  # Dropped meanwhile.
                    engine = self[name]._engine
                    rewrite.back_up(engine.files, engine.kind, target)
            self._require_open()

    def close(self) -> None:
        """Release the files. Searches under way finish, and later calls raise `ClosedError`.

        It first finishes the upkeep that this process's writes made due, so that a reopened index
        is at full speed. Ctrl-C abandons that work safely. No write depends on it: each is on disk
        when it returns.

        Example:
            >>> hashstore.open("library.hs").close()
        """
        self._closed = True
        try:
            for engine in list(self._engines.values()):
                engine.keeper.finish()
                engine.files.remove_journal()
        finally:
            for engine in list(self._engines.values()):
                engine.files.close()

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        self.close()

    def __reduce__(self) -> tuple[Any, ...]:
        self._require_open()
        return _reopen, (self.path, *self._catalog.access)

    def __repr__(self) -> str:
        return f"<Store {self.path}{', closed' * self._closed}>"

    def _open_or_create(
        self, kind: str, name: str, /, approximate: Any = None, **asked: Any
    ) -> Any:
        """A setting of None is as stored, or else the default."""
        kind_class = kinds.index_class(kind)._kind_class
        given, approximate = kind_class.checked_settings(**asked), setting.checked(approximate)
        if approximate:
            kind_class.require_graphs_possible(given)
        while (pointer := self._pointer(name)) is None:
            self._require_writable(f"create index {name!r}, which does not exist")
            self._catalog.create(name, kind, kind_class.new_settings(name, given))
        if pointer.kind != kind:
            raise SchemaError(
                f"index {name!r} holds {pointer.kind}, not {kind}; "
                f"open it with store.{pointer.kind}(), or choose another name"
            )
        settings = kind_class.default_settings | pointer.settings
        for own, value in given.items():
            if value is not None and value != settings[own]:
                raise SchemaError(
                    f"index {name!r} was created with {own}={settings[own]!r}, "
                    f"not {own}={value!r}; leave {own} out, or choose another name"
                )
        if approximate:
            kind_class.require_graphs_possible(settings)
        index = self._index(pointer)
        setting.switch(index._engine, approximate)
        return index

    def _table_reader(self) -> Any:
        """The module behind `add_table`. It is in a higher layer, so indexes cannot import it."""
        return load("hashstore.io.reading.importing")

    def _pointer(self, name: str) -> Pointer | None:
        self._require_open()
        return self._catalog.pointer(name)

    def _index(self, pointer: Pointer) -> Any:
        """One engine for each index, so that all of a thread's calls join its transaction."""
        index_class, engine = kinds.index_class(pointer.kind), self._engines.get(pointer.name)
        if engine is not None and engine.files.pointer.identity != pointer.identity:
            engine.files.close("it was dropped")
            self._engines.pop(pointer.name, None)
            engine = None
        if engine is None:
            files = self._catalog.open(pointer)
            try:
                opened = Engine(files, index_class._kind_class(files))
                engine = self._engines.setdefault(pointer.name, opened)
            finally:
                if engine is None or engine.files is not files or self._closed:
                    files.close()
        return index_class(engine, self)

    def _require_open(self) -> None:
        if self._closed:
            raise ClosedError(f"the store at {self.path} is closed")

    def _require_writable(self, action: str) -> None:
        self._require_open()
        self._catalog.access.require_writable(action)


def _reopen(path: Path, *access: Any) -> Store:
    """Unpickle a store. One that is gone is an error, and is not made again."""
    store = object.__new__(Store)
    store._attach(Catalog(_checked_path(path), Access(*access), may_create=False))
    return store


def _checked_path(path: Any) -> Path:
    text = os.fsdecode(path) if isinstance(path, str | bytes | os.PathLike) else ""
    if not text or "\0" in text:
        raise InputError(f"a store's path must name a directory, not {path!r}")
    # Absolute, so that handles outlive a change of working directory.
    return Path(os.path.realpath(text))
