"""What calls return. All are copies, and outlive the store."""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, field
from typing import Any, NamedTuple, overload

import numpy as np

from hashstore.io import dataframes
from hashstore.methods import METHODS

Key = int | str


class Record(NamedTuple):
    """A stored item, as `get` and `records` give it.

    Attributes:
        key: Its key.
        item: A code as packed `bytes`, a vector as an array, a `frozenset`, a text or an object.
        payload: What was stored with it, or None.

    Example:
        >>> index = store.codes("hashes", bits=8)
        >>> _ = index.add_many([0b0001, 0b0011], keys=["a", "b"], payloads=[2009, 2019])
        >>> index.get("b").payload
        2019
    """

    key: Key
    item: Any
    payload: Any


class Hit(NamedTuple):
    """One result of a search.

    Attributes:
        key: The item's key.
        distance: Its true distance from the query.
        payload: Its payload if the search asked for payloads, and otherwise None.

    Example:
        >>> index = store.codes("hashes", bits=8)
        >>> _ = index.add_many([0b0001, 0b0011], keys=["a", "b"], payloads=[2009, 2019])
        >>> index.search(0b0011, k=1, payloads=True)[0]
        Hit(key='b', distance=0, payload=2019)
    """

    key: Key
    distance: float
    payload: Any = None


class Pair(NamedTuple):
    """Two keys whose items are close; or, from `chunks`, three arrays of one length.

    Attributes:
        left: The earlier key, or the one in the index whose `pairs` was called.
        right: The other key.
        distance: The distance between their items.

    Example:
        >>> index = store.codes("hashes", bits=8)
        >>> _ = index.add_many([0b0001, 0b0011], keys=["a", "b"], payloads=[2009, 2019])
        >>> next(index.pairs(radius=1))
        Pair(left='a', right='b', distance=1)
    """

    left: Any
    right: Any
    distance: Any


@dataclass(frozen=True, eq=False)
class Match:
    """One result of `CodeIndex.match`. Two codes are partners if they are within its radius.

    Attributes:
        key: The key whose codes matched.
        query_share: The share of the query's codes that have a partner among the key's.
        stored_share: The share of the key's codes that have a partner in the query.
        distance: The mean, over the query's codes that have one, of the distance to the nearest.
        pairs: A row for each two partners, in order: the position in the query, the position
            among the key's codes as `get` lists them, and their distance. The array has integers,
            or under Tanimoto distance floats.
        payload: The key's payload if payloads were asked for, and otherwise None.

    Example:
        >>> videos = store.codes("videos", bits=8, multi=True)
        >>> _ = videos.add_many([0b0001, 0b11110000], keys=["a", "a"])
        >>> videos.match([0b0011], radius=1)
        [Match(key='a', query_share=1.0, stored_share=0.5, distance=1.0, payload=None)]
    """

    key: Key
    query_share: float
    stored_share: float
    distance: float
    pairs: np.ndarray = field(repr=False)
    payload: Any = None

    def __eq__(self, other: object) -> bool:
        if not isinstance(other, Match):
            return NotImplemented
        own, its = (vars(match) | {"pairs": match.pairs.tolist()} for match in (self, other))
        return own == its


@dataclass(frozen=True)
class SearchStats:
    """The work of a search, summed over a batch.

    Attributes:
        method: The method that answered, or in a batch the one that answered most queries.
        lookups: The buckets that were looked up.
        candidates: The postings and rows that were examined.
        distance_calls: The full distances that were computed.

    Example:
        >>> index = store.codes("hashes", bits=8)
        >>> _ = index.add_many([0b0001, 0b0011], keys=["a", "b"], payloads=[2009, 2019])
        >>> index.search(0).stats
        SearchStats(method='scan', lookups=0, candidates=2, distance_calls=2)
    """

    method: str
    lookups: int = 0
    candidates: int = 0
    distance_calls: int = 0


def _hit_columns(keys: np.ndarray, distances: np.ndarray, payloads: Any) -> dict[str, Any]:
    # Copies, so that a change to the table does not change the hits.
    columns: dict[str, Any] = {"key": keys.copy(), "distance": distances.copy()}
    asked = payloads is not None and len(payloads) == len(keys)
    return {**columns, "payload": payloads} if asked else columns


class Hits(Sequence[Hit]):
    """The answer to one query: a sequence of `Hit`, nearest first.

    Attributes:
        keys: An array of the keys.
        distances: An array of the distances.

    Example:
        >>> index = store.codes("hashes", bits=8)
        >>> _ = index.add_many([0b0001, 0b0011], keys=["a", "b"], payloads=[2009, 2019])
        >>> hits = index.search(0b0011)
        >>> hits.keys.tolist(), hits.distances.tolist(), hits[0].key
        (['b', 'a'], [0, 1], 'b')
    """

    __slots__ = ("_payloads", "_work", "distances", "keys")

    def __init__(
        self,
        keys: np.ndarray,
        distances: np.ndarray,
        work: Sequence[int] | np.ndarray,
        payloads: list[Any] | None = None,
    ) -> None:
        self.keys = keys
        self.distances = distances
        self._work = work
        self._payloads = payloads

    @property
    def stats(self) -> SearchStats:
        """The method that answered, and the work that it did."""
        method, *counts = np.ravel(self._work).tolist()
        return SearchStats(METHODS[method], *counts)

    def to_pandas(self) -> Any:
        """The hits as a pandas DataFrame.

        Returns:
            The columns `key` and `distance`, and `payload` if the search asked for payloads.

        Raises:
            Error: pandas is not installed.

        Example:
            >>> index = store.codes("hashes", bits=8)
            >>> _ = index.add_many([0b0001, 0b0011], keys=["a", "b"])
            >>> index.search(0b0011).to_pandas().values.tolist()
            [['b', 0], ['a', 1]]
        """
        return dataframes.to_pandas(self._columns())

    def to_arrow(self) -> Any:
        """The hits as a pyarrow Table.

        Returns:
            The columns of `to_pandas`. Payloads that share no Arrow type are JSON text.

        Raises:
            Error: pyarrow is not installed.

        Example:
            >>> index = store.codes("hashes", bits=8)
            >>> _ = index.add_many([0b0001, 0b0011], keys=["a", "b"], payloads=[2009, 2019])
            >>> index.search(0, payloads=True).to_arrow().column_names
            ['key', 'distance', 'payload']
        """
        return dataframes.to_arrow(self._columns())

    def _columns(self) -> dict[str, Any]:
        return _hit_columns(self.keys, self.distances, self._payloads)

    def __len__(self) -> int:
        return len(self.keys)

    def __iter__(self) -> Iterator[Hit]:
        payloads = self._payloads or [None] * len(self)
        return map(Hit, self.keys.tolist(), self.distances.tolist(), payloads)

    @overload
    def __getitem__(self, position: int) -> Hit: ...
    @overload
    def __getitem__(self, position: slice) -> Hits: ...
    def __getitem__(self, position: int | slice) -> Hit | Hits:
        payloads = self._payloads[position] if self._payloads else None
        if isinstance(position, slice):
            asked = self._payloads if payloads is None else payloads
            return Hits(self.keys[position], self.distances[position], self._work, asked)
        return Hit(self.keys.item(position), self.distances.item(position), payloads)

    def __eq__(self, other: object) -> bool:
        if not isinstance(other, Hits | list | tuple):
            return NotImplemented
        return list(self) == list(other)

    def __repr__(self) -> str:
        more = f" and {len(self) - 10} more" if len(self) > 10 else ""
        return f"Hits({list(self[:10])}{more})"


class BatchHits(Sequence[Hits]):
    """The answers to many queries: a sequence of `Hits`, which also has flat arrays.

    Attributes:
        keys: The keys of all the hits, query after query.
        distances: Their distances.
        offsets: Query i has the hits from `offsets[i]` up to `offsets[i + 1]`.

    Example:
        >>> index = store.codes("hashes", bits=8)
        >>> _ = index.add_many([0b0001, 0b0011], keys=["a", "b"], payloads=[2009, 2019])
        >>> found = index.search_many([0b0011, 0b1100], radius=1)
        >>> found.keys.tolist(), found.offsets.tolist(), len(found[1])
        (['b', 'a'], [0, 2, 2], 0)
    """

    def __init__(
        self,
        keys: np.ndarray,
        distances: np.ndarray,
        offsets: np.ndarray,
        work: np.ndarray,
        payloads: list[Any] | None = None,
    ) -> None:
        self.keys = keys
        self.distances = distances
        self.offsets = offsets
        self._work = work
        self._payloads = payloads

    @property
    def stats(self) -> SearchStats:
        """The method that answered, and the work that it did."""
        commonest = np.bincount(self._work[:, 0], minlength=1).argmax()
        return SearchStats(METHODS[commonest], *self._work[:, 1:].sum(axis=0).tolist())

    def to_arrays(self) -> tuple[np.ndarray, np.ndarray]:
        """The answers as two matrices, with a row for each query.

        Returns:
            `(distances, keys)`, padded to the longest answer. Padding has a distance of -1, and
            a key of -1 or, for string keys, None. If -1 can be real, use `offsets` instead.

        Example:
            >>> index = store.codes("hashes", bits=8)
            >>> _ = index.add_many([0b0001, 0b0011], keys=["a", "b"], payloads=[2009, 2019])
            >>> index.search_many([0b0011, 0b0000], radius=1).to_arrays()[0].tolist()
            [[0, 1], [1, -1]]
        """
        lengths = np.diff(self.offsets)
        filled = np.arange(lengths.max(initial=0)) < lengths[:, None]
        distances = np.full(filled.shape, -1, self.distances.dtype)
        keys = np.full(filled.shape, None if self.keys.dtype == object else -1, self.keys.dtype)
        distances[filled], keys[filled] = self.distances, self.keys
        return distances, keys

    def to_pandas(self) -> Any:
        """The hits of all queries as a pandas DataFrame.

        Returns:
            A row for each hit: `query`, which counts from 0, then the columns of `Hits.to_pandas`.

        Raises:
            Error: pandas is not installed.

        Example:
            >>> index = store.codes("hashes", bits=8)
            >>> _ = index.add_many([0b0001, 0b0011], keys=["a", "b"])
            >>> index.search_many([0b0011, 0b0001], k=1).to_pandas().values.tolist()
            [[0, 'b', 0], [1, 'a', 0]]
        """
        return dataframes.to_pandas(self._columns())

    def to_arrow(self) -> Any:
        """The hits of all queries as a pyarrow Table.

        Returns:
            The columns of `to_pandas`. Payloads that share no Arrow type are JSON text.

        Raises:
            Error: pyarrow is not installed.

        Example:
            >>> index = store.codes("hashes", bits=8)
            >>> _ = index.add_many([0b0001, 0b0011], keys=["a", "b"], payloads=[2009, 2019])
            >>> index.search_many([0, 1]).to_arrow().column_names
            ['query', 'key', 'distance']
        """
        return dataframes.to_arrow(self._columns())

    def _columns(self) -> dict[str, Any]:
        queries = np.repeat(np.arange(len(self)), np.diff(self.offsets))
        return {"query": queries, **_hit_columns(self.keys, self.distances, self._payloads)}

    def __len__(self) -> int:
        return len(self.offsets) - 1

    @overload
    def __getitem__(self, position: int) -> Hits: ...
    @overload
    def __getitem__(self, position: slice) -> list[Hits]: ...
    def __getitem__(self, position: int | slice) -> Hits | list[Hits]:
        if isinstance(position, slice):
            return [self[query] for query in range(len(self))[position]]
        query = range(len(self))[position]
        span = slice(self.offsets[query], self.offsets[query + 1])
        payloads = None if self._payloads is None else self._payloads[span]
        return Hits(self.keys[span], self.distances[span], self._work[query].tolist(), payloads)

    def __eq__(self, other: object) -> bool:
        if not isinstance(other, BatchHits | list | tuple):
            return NotImplemented
        return list(self) == list(other)

    def __repr__(self) -> str:
        return f"BatchHits({len(self)} queries, {len(self.keys)} hits)"
