"""`add_distinct`: adds the items that are far from all the others."""

from __future__ import annotations

from abc import abstractmethod
from collections.abc import Iterable
from typing import Any, Literal, overload

import numpy as np

from hashstore.arguments import Item, KeyLike, Where
from hashstore.engine.filters import matching
from hashstore.engine.filters.lone import LoneFilteredSearch
from hashstore.engine.filters.parsing import Filter
from hashstore.engine.filters.tables import Payloads
from hashstore.engine.joins import duplicates
from hashstore.engine.joins.join import Join, Side
from hashstore.engine.rows import codec
from hashstore.engine.rows.key_input import PlainKey, parse_key, require_key_type
from hashstore.engine.rows.keys import keys_of
from hashstore.engine.rows.rows import Rows
from hashstore.engine.search.request import Answers, Request, checked_radius, thread_count
from hashstore.engine.write.labels import Labels
from hashstore.engine.write.writes import Adder
from hashstore.errors import InputError
from hashstore.index import Index
from hashstore.interrupts import interruptible
from hashstore.results import Hit
from hashstore.storage.draft import Draft
from hashstore.storage.snapshot import Snapshot

Matches = list[Hit | None]


class DistinctCalls(Index[Item]):
    """The base class that gives `JoinableIndex` its `add_distinct`."""

    @abstractmethod
    def _join(self, radius: Any, threads: int) -> Join:
        """The join at a caller's radius. Raises `InputError` unless the radius suits the metric."""

    def _as_queries(self, items: np.ndarray) -> Any:
        """Convert items from their stored form to the form that `_search` takes."""
        return items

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
        self._files.require_writable()
        request, wanted = Request(1, checked_radius(radius, self._least_radius)), Filter.of(where)
        self._load_every_kernel()
        if (lone := self._lone_row(items, keys, payloads)) is not None:
            matches = [self._add_distinct_row(*lone, request, wanted)]
            added = np.array([matches[0] is None])
        else:
            added, matches = self._add_distinct_batch(
                items, Labels(keys, payloads), request, wanted, return_matches
            )
        return (added, matches) if return_matches else added

    @interruptible
    def _add_distinct_batch(
        self, items: Any, labels: Labels, request: Request, where: Filter | None, explain: bool
    ) -> tuple[np.ndarray, Matches]:
        threads = thread_count(None)
        join = self._join(request.radius, threads)
        pieces: list[Any] = [piece.items for piece in self._many_rows(items)]
        if not pieces:
            labels.require_used_up()
            return np.zeros(0, bool), []
        offered = np.concatenate(pieces)
        everything, matches = np.arange(len(offered)), []
        with self._writing() as draft:
            given, snapshot = Rows(len(offered)), draft.snapshot()
            labels.attach(given, draft.manifest)
            labels.require_used_up()
            request = self._filtered(request, snapshot, where)
            stored = self._search(snapshot, self._as_queries(offered), request, threads)
            passes = np.ones(len(offered), bool)
            if where is not None:
                encoded = Payloads.given(given.payloads or [b""] * len(offered))
                passes = matching.marks(encoded, where, everything)
            kept = _chosen(offered, stored.counts == 0, passes, join)
            new = Rows(len(kept), offered[kept], positions=kept)
            new.keys = given.keys and given.keys.at(kept)
            new.payloads = given.payloads and [given.payloads[i] for i in kept.tolist()]
            if explain:
                matches = _stored_matches(snapshot, stored)
                first_key = draft.manifest.next_key
                for position, earlier, distance in _batch_matches(offered, kept, passes, join):
                    match = matches[position]
                    if match is None or distance < match.distance:
                        key = new.keys.key(earlier) if new.keys else first_key + earlier
                        matches[position] = Hit(key, distance)
            if len(kept):
                if draft.manifest.tuning_id:
                    self._derive(snapshot, new)
                Adder(draft, replace=False, multi=self._multi).add(new)
        return np.isin(everything, kept), matches

    def _lone_row(
        self, items: Any, keys: Any, payloads: Any
    ) -> tuple[bytes, PlainKey | None, bytes] | None:
        """The item, key and payload as they are stored, if the batch is one valid row."""
        if self._multi or not _holds_one(items):
            return None
        if not ((keys is None or _holds_one(keys)) and (payloads is None or _holds_one(payloads))):
            return None
        try:
            return (
                self._packed_item(items[0]),
                None if keys is None else parse_key(keys[0]),
                b"" if payloads is None else codec.encode_payload(payloads[0]),
            )
        except InputError:
            return (
                None  # The path for batches will raise it, with the message that it always gives.
            )

    def _add_distinct_row(
        self,
        packed: bytes,
        key: PlainKey | None,
        payload: bytes,
        request: Request,
        where: Filter | None,
    ) -> Hit | None:
        """What kept the item out, or None if it was added."""
        query = self._unpacked_item(memoryview(packed))

        def job(draft: Draft) -> Hit | None:
            snapshot, found = draft.snapshot(), None
            if key is not None:
                require_key_type(key, snapshot.manifest.key_type)
            if where is None and (search := self._lone_search(snapshot, request)):
                found = search(query)
            elif where is not None and (bits := self._hamming_bits):
                filtered = LoneFilteredSearch(request, bits, self._lone_search, snapshot)
                found = filtered.search(self, snapshot, query, where)
            if found is None:
                own = self._filtered(request, snapshot, where)
                rows, distances, *_ = self._search(snapshot, self._one_query(query), own, 1)
            else:
                rows, distances, _ = found
            if len(rows):
                return Hit(keys_of(snapshot, rows).item(), distances.item())
            self._add_row(draft, packed, key, payload, replace=False)
            return None

        if draft := self._files.own_draft():
            return job(draft)
        return self._write_singly(job, 1, len(packed) + len(payload))


def _holds_one(values: Any) -> bool:
    if type(values) is np.ndarray:
        return values.shape[:1] == (1,)
    return type(values) in (list, tuple) and len(values) == 1


def _chosen(offered: np.ndarray, is_free: np.ndarray, passes: np.ndarray, join: Join) -> np.ndarray:
    """The positions to add. Only an item that `passes` the filter can keep a later one out."""
    kept = duplicates.spread_out(Side(offered, np.flatnonzero(is_free & passes)), join)
    others = np.flatnonzero(is_free & ~passes)
    return np.union1d(kept, others[_nearest_earlier(offered, kept, others, join)[0] < 0])


def _stored_matches(snapshot: Snapshot, stored: Answers) -> Matches:
    hits = map(Hit, keys_of(snapshot, stored.rows).tolist(), stored.distances.tolist())
    return [next(hits) if count else None for count in stored.counts.tolist()]


def _batch_matches(
    offered: np.ndarray, kept: np.ndarray, passes: np.ndarray, join: Join
) -> Iterable[tuple[int, int, float]]:
    """Find the items that an earlier item of the same batch kept out.

    Each gives its position, the place in `kept` of the nearest such item, and their distance.
    """
    left_out = np.setdiff1d(np.arange(len(offered)), kept)
    nearest, distances = _nearest_earlier(offered, kept[passes[kept]], left_out, join)
    has_one = nearest >= 0
    places, distances = kept.searchsorted(nearest[has_one]), distances[has_one]
    columns = (left_out[has_one], places, distances.astype(join.distance_type))
    return zip(*(column.tolist() for column in columns), strict=True)


def _nearest_earlier(
    offered: np.ndarray, kept: np.ndarray, asked: np.ndarray, join: Join
) -> tuple[np.ndarray, np.ndarray]:
    """For each position `asked`, the nearest of those `kept` before it, or -1, and its distance."""
    nearest, distances = np.full(len(offered), -1), np.full(len(offered), np.inf)
    for pairs in (
        join.pairs(Side(offered, kept), Side(offered, asked)) if len(kept) * len(asked) else ()
    ):
        pairs = pairs.where(pairs.left < pairs.right)
        pairs = pairs.where(np.lexsort((pairs.left, pairs.distances, pairs.right)))
        left, right, found = pairs.where(np.diff(pairs.right, prepend=-1) > 0)
        is_tie = (found == distances[right]) & (left < nearest[right])
        is_better = (found < distances[right]) | is_tie
        nearest[right[is_better]], distances[right[is_better]] = left[is_better], found[is_better]
    return nearest[asked], distances[asked]
