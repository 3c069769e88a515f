"""The calls that find near-duplicates, for the kinds of index whose items can be joined."""

from __future__ import annotations

import contextlib
from abc import abstractmethod
from collections.abc import Iterable
from typing import Any, Self

import numpy as np

from hashstore.arguments import Item, KeyLike, Where
from hashstore.engine.filters import matching
from hashstore.engine.filters.parsing import Filter
from hashstore.engine.joins import duplicates, involved_rows
from hashstore.engine.joins.distinct import DistinctCalls
from hashstore.engine.joins.duplicates import Source
from hashstore.engine.joins.pair_stream import PairStream
from hashstore.engine.rows.feeds import Feed
from hashstore.engine.rows.key_input import plain_key
from hashstore.engine.search import answer_size
from hashstore.engine.search.request import (
    NO_LIMIT,
    Answers,
    Request,
    checked_radius,
    rows_of_keys,
    thread_count,
)
from hashstore.results import Key
from hashstore.storage.files import Reading
from hashstore.storage.snapshot import Snapshot


class JoinableIndex(DistinctCalls[Item]):
    """An index with `pairs`, `groups` and `add_distinct`."""

    @abstractmethod
    def _items(self, snapshot: Snapshot) -> np.ndarray:
        """The stored items as a matrix, one per row, of the type that `_many_rows` gives."""

    @abstractmethod
    def _require_comparable(self, other: object) -> None:
        """Raise `InputError` unless `other` is an index that this one can be joined with."""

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
        sides = [self]
        if other is not None:
            self._require_comparable(other)
            sides += [other] * (other._files.directory != self._files.directory)
        threads, wanted = thread_count(threads), Filter.of(where)
        join = self._join(radius, threads)
        with contextlib.ExitStack() as pins:
            sources = [side._source(pins) for side in sides]
            if involving is not None:
                sources = _with_involved(sources, involving, wanted)
            if all(map(_has_few_involved, sources)):
                searches = [
                    side._search_within(source, radius, wanted, threads)
                    for side, source in zip(sides, sources, strict=True)
                ]
                # If the pairs do not fit in memory, the join is used, since it streams them.
                with contextlib.suppress(answer_size.TooLargeError):
                    found = involved_rows.pairs_of(sources, searches)
                    sources[0] = sources[0]._replace(known_pairs=found)
            if sources[0].known_pairs is None:
                sources = [_with_allowed(source, wanted) for source in sources]
        return PairStream(sources[0], sources[1] if sources[1:] else None, join)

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
        threads, wanted = thread_count(threads), Filter.of(where)
        join = self._join(radius, threads)
        with contextlib.ExitStack() as pins:
            source = self._source(pins)
            if involving is not None:
                (source,) = _with_involved([source], involving, wanted)
            if _has_few_involved(source):
                search = self._search_within(source, radius, wanted, threads)
                with contextlib.suppress(answer_size.TooLargeError):
                    source = source._replace(allowed=involved_rows.connected(source, search, join))
            if source.allowed is None:
                source = _with_allowed(source, wanted)
        return duplicates.groups(source, join)

    def _source(self, pins: contextlib.ExitStack) -> Source:
        """The index as it is now. Its rows stay valid, but its tables only until `pins` closes."""
        draft = self._files.own_draft()
        snapshot = draft.lend() if draft else pins.enter_context(Reading(self._files))
        return Source(self._files, snapshot, self._items(snapshot))

    def _search_within(
        self, source: Source, radius: float, where: Filter | None, threads: int
    ) -> involved_rows.Search:
        snapshot, everything = (
            source.snapshot,
            Request(NO_LIMIT, checked_radius(radius, self._least_radius)),
        )

        def search(items: np.ndarray, excluded: np.ndarray) -> Answers:
            request = self._filtered(everything._replace(listed=excluded), snapshot, where)
            return answer_size.within_memory(
                lambda some: self._search(snapshot, some, request, threads),
                self._as_queries(items),
                request,
                snapshot,
                payloads=False,
            )

        return search


def _with_allowed(source: Source, where: Filter | None) -> Source:
    if where is None:
        return source
    return source._replace(allowed=matching.matching_rows(source.snapshot, where))


def _with_involved(sources: list[Source], given: Any, where: Filter | None) -> list[Source]:
    """Give each source the rows of the caller's `involving` keys that match the filter.

    If one index has int keys and the other str keys, each takes the keys of its own type.
    """
    chosen = Feed(given, "involving", ordered=False).take(NO_LIMIT)
    is_mixed = {source.snapshot.manifest.key_type for source in sources} == {"int", "str"}
    found = []
    for source in sources:
        snapshot, own = source.snapshot, chosen
        if is_mixed:
            has_text = snapshot.manifest.key_type == "str"
            own = [key for key in chosen if isinstance(plain_key(key), str) == has_text]
        rows = rows_of_keys(snapshot, own, "involving")
        if where is not None:
            matching.require_known_kinds(snapshot, where)
            rows = matching.kept(snapshot, where, rows)
        found.append(source._replace(involved=rows))
    return found


def _has_few_involved(source: Source) -> bool:
    return source.involved is not None and len(source.involved) <= involved_rows.most_searches(
        source
    )
