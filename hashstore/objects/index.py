"""`ObjectIndex`: any objects, under the user's own distance function."""

from __future__ import annotations

import itertools
from collections.abc import Callable, Iterator
from typing import Any

import numpy as np

from hashstore.errors import InputError
from hashstore.index import codec, rows
from hashstore.index.base import Index
from hashstore.index.batches import Feed
from hashstore.index.query import NO_LIMIT, Answers, Request, even_spans, in_threads
from hashstore.index.rows import Rows
from hashstore.index.tables import SegmentPlan
from hashstore.objects import samples, stored
from hashstore.objects.distance import Distance
from hashstore.objects.scan import scan
from hashstore.objects.stored import Objects
from hashstore.storage.files import IndexFiles
from hashstore.storage.snapshot import Snapshot

_OBJECTS_A_PIECE = 1 << 14
_BYTES_A_PIECE = 8 << 20
_QUERIES_A_TASK = 256


class ObjectIndex(Index):
    """Objects under a distance function. Get one from `Store.objects`."""

    kind = "objects"
    _methods = ("auto", "scan", "dbh")
    _default_threads = 1

    def __init__(self, files: IndexFiles, store: Any) -> None:
        super().__init__(files, store)
        self._distance: Distance | None = None
        self._agreed: list[samples.Sample] = []

    def __reduce__(self) -> tuple[Any, ...]:
        if self._distance is None:
            return super().__reduce__()
        return _reopen, (self._store, self.name, *self._distance)

    @staticmethod
    def _checked_settings(distance: Any, batched: Any, version: Any) -> dict[str, Any]:
        if not callable(distance):
            raise InputError(
                f"distance must be a function of (query, stored), not {distance!r}; "
                "to open an index without one, use store[name]"
            )
        if not isinstance(batched, bool | np.bool_):
            raise InputError(f"batched must be True or False, not {batched!r}")
        if isinstance(version, np.integer | np.str_):
            version = version.item()
        if version is not None and not (
            (type(version) is str and version.isprintable())
            or (type(version) is int and version.bit_length() < 64)
        ):
            raise InputError(f"version must be printable text or a 64-bit integer, not {version!r}")
        return {"version": version}

    @classmethod
    def _new_settings(cls, name: str, given: dict[str, Any]) -> dict[str, Any]:
        return given

    def _bind(self, distance: Callable[[Any, Any], Any], batched: bool) -> None:
        self._distance = Distance(distance, bool(batched))
        self._require_agreement(self._files.snapshot())

    def _function(self) -> Distance:
        if self._distance is None:
            raise InputError(
                f"this needs the distance function of index {self.name!r}, which is not stored; "
                f"open the index with store.objects({self.name!r}, distance)"
            )
        return self._distance

    def _require_agreement(self, snapshot: Snapshot) -> None:
        """Try the function on the samples that it has not yet been tried on."""
        untried = [sample for sample in samples.noted(snapshot) if sample not in self._agreed]
        samples.require_agreement(snapshot, self._function(), untried, self.name)
        self._agreed += untried

    def _objects(self, snapshot: Snapshot) -> Objects:
        draft = self._files.own_draft()
        return Objects(snapshot, draft.base if draft else snapshot, self._function())

    # Writing.

    def _one_row(self, item: Any) -> Rows:
        return Rows(1, objects=codec.encode_all([item], "item"))

    def _many_rows(self, items: Any) -> Iterator[Rows]:
        feed, count = Feed(items, "items"), 1
        while len(values := feed.take(count)):
            encoded = codec.encode_all(values, "item", feed.taken - len(values))
            yield Rows(len(encoded), objects=encoded)
            count = min(max(_BYTES_A_PIECE // max(map(len, encoded)), 1), _OBJECTS_A_PIECE)

    def _add(self, pieces: Iterator[Rows], given: Any, payloads: Any, replace: bool) -> np.ndarray:
        self._files.require_writable()
        held = list(itertools.islice(pieces, 2))
        if not held or self._distance is None:
            return super()._add(itertools.chain(held, pieces), given, payloads, replace)
        snapshot = self._files.snapshot()
        self._require_agreement(snapshot)
        first = [encoded for new in held for encoded in new.objects or ()]
        measured = samples.measure_more(snapshot, self._distance, first)
        with self._writing() as draft:
            if measured:
                self._agreed += samples.note(draft, measured)
            return super()._add(itertools.chain(held, pieces), given, payloads, replace)

    def _read_items(self, snapshot: Snapshot, wanted: np.ndarray) -> list[Any]:
        return stored.decoded(snapshot, wanted)

    def _row_bytes(self, snapshot: Snapshot) -> dict[str, int]:
        return {rows.DERIVED: 0}

    def _plan_segment(self, snapshot: Snapshot, start: int, stop: int, layout: Any) -> SegmentPlan:
        return SegmentPlan()

    # Searching.

    def _one_query(self, query: Any) -> list[Any]:
        return [query]

    def _many_queries(self, queries: Any) -> list[Any]:
        return list(Feed(queries, "queries").take(NO_LIMIT))

    def _search(self, snapshot: Snapshot, queries: Any, request: Request, threads: int) -> Answers:
        objects = self._objects(snapshot)
        if request.method == "dbh":
            raise InputError(f"method='dbh' needs a tuning; call tune(recall={request.recall})")
        if not queries:
            return Answers.empty(0, np.float64)
        spans = even_spans(len(queries), _QUERIES_A_TASK, threads)
        return Answers.joined(
            in_threads(lambda span: scan(objects, queries[span], request), spans, threads)
        )


def _reopen(store: Any, name: str, distance: Callable[[Any, Any], Any], batched: bool) -> Any:
    index = store[name]
    index._bind(distance, batched)
    return index
