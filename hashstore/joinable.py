"""The calls that find near-duplicates, for the kinds of index whose items can be joined."""

from __future__ import annotations

from collections.abc import Iterable
from typing import Any, Literal, Self, overload

import numpy as np

from hashstore.arguments import Item, KeyLike, Where
from hashstore.engine.core import Engine
from hashstore.engine.filters.parsing import Filter
from hashstore.engine.joins import calls, distinct
from hashstore.engine.joins.distinct import Matches
from hashstore.engine.joins.pair_stream import PairStream
from hashstore.engine.kind import JoinableKind
from hashstore.index import Index
from hashstore.results import Key


class JoinableIndex(Index[Item]):
    """An index with `pairs`, `groups` and `add_distinct`."""

    _engine: Engine[JoinableKind]

    def pairs(
        self,
        radius: float,
        *,
        other: Self | None = None,
        threads: int | None = None,
        where: Where | None = None,
        involving: Iterable[KeyLike] | None = None,
    ) -> PairStream:
        """Find every pair of keys within `radius` of each other, exactly.

        Args:
            radius: The greatest distance of a pair.
            other: Another index of the same settings. Each pair then has a key here and one there.
            threads: How many to use. By default all cores.
            where: A filter, as in `search`. Only matching keys exist for this call.
            involving: Gives only the pairs with one of these keys. A few keys cost a search each.

        Returns:
            An iterator of `Pair(left, right, distance)`, in any order. Each pair comes once,
            with the earlier key on the left. It works on the index as it is now, in bounded memory.
            Its `chunks()` gives arrays, and `to_pandas()` and `to_arrow()` give tables.

        Raises:
            InputError: An argument is not acceptable, or `other` has other settings.

        Example:
            >>> photos = store.codes("photos", bits=16)
            >>> _ = photos.add_many(["c0fe", "f00d", "c0ff"], keys=["a", "b", "c"])
            >>> list(photos.pairs(radius=2))
            [Pair(left='a', right='c', distance=1)]
        """
        engines = [self._engine]
        if other is not None:
            is_index = isinstance(other, Index)
            self._engine.kind.require_comparable(other._engine.kind if is_index else None, other)
            engines += [other._engine] * (other._files.directory != self._files.directory)
        return calls.pairs(engines, radius, threads, Filter.of(where), involving)

    def groups(
        self,
        radius: float,
        *,
        threads: int | None = None,
        where: Where | None = None,
        involving: Iterable[KeyLike] | None = None,
    ) -> list[list[Key]]:
        """Find the sets of keys that pairs within `radius` connect, exactly.

        A group is a chain, so its ends may be further apart than the radius.

        Args:
            radius: The greatest distance of a pair.
            threads: How many to use. By default all cores.
            where: A filter, as in `search`. Only matching keys exist for this call.
            involving: Gives only the groups with one of these keys.

        Returns:
            Lists of two or more keys. Members and groups are in insertion order.

        Raises:
            InputError: An argument is not acceptable.

        Example:
            >>> photos = store.codes("photos", bits=16)
            >>> _ = photos.add_many(["c0fe", "f00d", "c0ff"], keys=["a", "b", "c"])
            >>> photos.groups(radius=2)
            [['a', 'c']]
        """
        return calls.groups(self._engine, radius, threads, Filter.of(where), involving)

    @overload
    def add_distinct(
        self,
        items: Iterable[Item],
        radius: float,
        keys: Iterable[KeyLike] | None = None,
        payloads: Iterable[Any] | None = None,
        *,
        where: Where | None = None,
        return_matches: Literal[False] = False,
    ) -> np.ndarray: ...
    @overload
    def add_distinct(
        self,
        items: Iterable[Item],
        radius: float,
        keys: Iterable[KeyLike] | None = None,
        payloads: Iterable[Any] | None = None,
        *,
        where: Where | None = None,
        return_matches: Literal[True],
    ) -> tuple[np.ndarray, Matches]: ...
    def add_distinct(
        self,
        items: Iterable[Item],
        radius: float,
        keys: Iterable[KeyLike] | None = None,
        payloads: Iterable[Any] | None = None,
        *,
        where: Where | None = None,
        return_matches: bool = False,
    ) -> np.ndarray | tuple[np.ndarray, Matches]:
        """Add each item unless a stored one, or one that this call added, is within `radius`.

        No writer in any process comes between the search and the add.

        Args:
            items: The items to offer, in order.
            radius: The distance within which an item counts as a duplicate.
            keys: A key for each item, as in `add_many`.
            payloads: A payload for each item.
            where: A filter, as in `search`. Only an item that matches it can keep another out.
            return_matches: Also say what kept each item out.

        Returns:
            An array that says whether each item was added. With `return_matches`, that and
            a list with the nearest `Hit` that kept each item out, or None.

        Raises:
            InputError: An argument is not acceptable.
            DuplicateKeyError: An item that would be added has a key that exists.
            ReadOnlyError: The store was opened with `readonly` or `immutable`.
            BusyError: Another writer held the index for longer than the store's timeout.
            StorageError: The file system refused. The write is then whole or absent.

        Example:
            >>> photos = store.codes("photos", bits=16)
            >>> codes, names = ["c0fe", "c0ff"], ["a", "b"]
            >>> added, matches = photos.add_distinct(codes, 2, names, return_matches=True)
            >>> added.tolist(), matches
            ([True, False], [None, Hit(key='a', distance=1, payload=None)])
        """
        added, matches = distinct.add(
            self._engine, items, radius, keys, payloads, Filter.of(where), return_matches
        )
        return (added, matches) if return_matches else added
