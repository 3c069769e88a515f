"""The calls of an index that search."""

from __future__ import annotations

import math
from collections.abc import Iterable
from typing import Any, Generic

import numpy as np

from hashstore.arguments import Item, KeyLike, Method, Where
from hashstore.engine import reading
from hashstore.engine.filters import planning
from hashstore.engine.filters.lone import LoneFilteredSearch
from hashstore.engine.filters.parsing import Filter
from hashstore.engine.kind import IndexKind
from hashstore.engine.rows import keys
from hashstore.engine.rows.lookup import Lookup
from hashstore.engine.search import answer_size
from hashstore.engine.search.request import (
    Answers,
    Request,
    parse_request,
    restricted,
    thread_count,
)
from hashstore.errors import Error, InputError
from hashstore.results import BatchHits, Hits
from hashstore.storage.files import Reading
from hashstore.storage.snapshot import Snapshot


class SearchCalls(IndexKind, Generic[Item]):
    """The base class that gives `Index` its calls for searching."""

    _least_share_tested = planning.LEAST_SHARE_TESTED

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
                value}}` with $eq, $ne, $gt, $gte, $lt, $lte, $in, $nin or $exists, combined by
                $and, $or and $not. Like `among` and `exclude`, it applies before `k` is filled.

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
        wanted = None if where is None else Filter.of(where)
        if among is None and exclude is None and not (self._multi and (payloads or wanted)):
            hits = self._search_unpinned(query, k, radius, recall, method, payloads, wanted)
            if hits is not None:
                return hits
        request = parse_request(k, radius, recall, method, self._methods, self._least_radius)
        found, answers, stored = self._answer(
            self._one_query(query), request, among, exclude, wanted, payloads, 1
        )
        return Hits(found, answers.distances, answers.work[0].tolist(), stored)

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
        request = parse_request(k, radius, recall, method, self._methods, self._least_radius)
        threads = thread_count(self._default_threads if threads is None else threads)
        wanted, batch = Filter.of(where), self._many_queries(queries)
        found, answers, stored = self._answer(
            batch, request, among, exclude, wanted, payloads, threads
        )
        return BatchHits(found, answers.distances, answers.offsets, answers.work, stored)

    def _answer(
        self,
        queries: Any,
        request: Request,
        among: Any,
        exclude: Any,
        where: Filter | None,
        payloads: bool,
        threads: int,
    ) -> tuple[np.ndarray, Answers, list[Any] | None]:
        """The keys found, the answers that they come from, and their payloads if asked for."""
        with (pin := Reading(self._files)) as snapshot:
            if among is not None or exclude is not None:
                request = restricted(request, snapshot, among, exclude)
            request = self._filtered(request, snapshot, where)
            if not self._pins_searches:
                pin.__exit__()

            def search(some: Any) -> Answers:
                return self._search(snapshot, some, request, threads)

            try:
                answers = answer_size.within_memory(search, queries, request, snapshot, payloads)
                stored = reading.payloads_of(snapshot, answers.rows) if payloads else None
                return keys.keys_of(snapshot, answers.rows), answers, stored
            except MemoryError as error:
                if isinstance(error, Error):
                    raise
        raise answer_size.too_large(len(queries))  # Out here, the partial answer has been freed.

    def _filtered(self, request: Request, snapshot: Snapshot, where: Filter | None) -> Request:
        if where is None:
            return request
        may_test = self._has_fixed_width and not self._multi
        least_share = self._least_share_tested if may_test else math.inf
        return planning.filtered(request, snapshot, where, least_share)

    def _search_unpinned(
        self,
        query: Any,
        k: Any,
        radius: Any,
        recall: Any,
        method: Any,
        payloads: bool,
        where: Filter | None,
    ) -> Hits | None:
        """A shortcut for one query, which gives None if the caller must use the general search.

        Pinning the snapshot and checking the arguments can take longer than the search. So this
        reuses the last call's checks if its arguments are the same objects, and takes no pin.
        It trusts its answer only if no commit can have overwritten the tables meanwhile.
        """
        snapshot = self._files.unchanged_snapshot()
        if snapshot is None:
            return None
        use = Request if where is None else Filter
        last = snapshot.cache.get(use)
        if not (
            last and last[0] is k and last[1] is radius and last[2] is recall and last[3] is method
        ):
            request = parse_request(k, radius, recall, method, self._methods, self._least_radius)
            search: Any = None
            if where is None:
                search = self._lone_search(snapshot, request)
            elif bits := self._hamming_bits:
                search = LoneFilteredSearch(request, bits, self._lone_search, snapshot).search
            if search is None:
                return None
            # An emptied index of str keys has the offset 0 too, but its keys are not integers.
            has_text = snapshot.manifest.key_type == "str"
            keys_are_rows = not has_text and keys.KeyMap.of(snapshot).offset == 0
            last = snapshot.cache[use] = (k, radius, recall, method, search, keys_are_rows)
        try:
            found = last[4](query) if where is None else last[4](self, snapshot, query, where)
        except InputError:
            if snapshot.has_intact_tables():  # Otherwise an overwritten table may have caused it.
                raise
            return None
        if found is None or not snapshot.has_intact_tables():
            return None
        if last[5] and not payloads:
            return Hits(*found)
        return Lookup.of(snapshot).hits(found, payloads)
