"""How the engine stores, indexes and searches objects."""

from __future__ import annotations

from collections.abc import Callable, Iterable, Iterator
from functools import partial
from typing import Any

import numpy as np

from hashstore.engine.kind import Kind, Search
from hashstore.engine.rows import codec
from hashstore.engine.rows.feeds import Feed
from hashstore.engine.rows.rows import Rows
from hashstore.engine.search.request import NO_LIMIT, Answers, Request, even_spans, in_threads
from hashstore.engine.tables.building import SegmentPlan
from hashstore.engine.tuning.calibration import FORMAT_1_ADVICE
from hashstore.engine.tuning.fitting import sound_tuning, stored_tuning
from hashstore.engine.write.batch import Batch, Piece
from hashstore.errors import InputError
from hashstore.kinds.objects import samples, stored
from hashstore.kinds.objects.distance import Distance
from hashstore.kinds.objects.family import derived_words
from hashstore.kinds.objects.model import Model
from hashstore.kinds.objects.scan import scan
from hashstore.kinds.objects.searcher import Searcher
from hashstore.kinds.objects.stored import Objects
from hashstore.storage.draft import Draft
from hashstore.storage.files import IndexFiles
from hashstore.storage.snapshot import Snapshot, View

_OBJECTS_PER_PIECE = 1 << 14
_BYTES_PER_PIECE = 8 << 20
_QUERIES_PER_TASK = 256


class ObjectKind(Kind):
    calls_user_code = True
    methods = ("auto", "scan", "dbh")

    def __init__(self, files: IndexFiles, distance: Distance | None = None) -> None:
        super().__init__(files)
        self._files, self.name, self.distance = files, files.pointer.name, distance
        self.agreed: list[samples.Sample] = []

    @staticmethod
    def checked_settings(
        distance: Any = None, batched: Any = False, version: Any = None, **_: Any
    ) -> dict[str, Any]:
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
    def new_settings(cls, name: str, given: dict[str, Any]) -> dict[str, Any]:
        return given

    def function(self) -> Distance:
        if self.distance is None:
            raise InputError(
                f"this needs the distance function of index {self.name!r}, which is not stored; "
                f"open the index with store.objects({self.name!r}, distance)"
            )
        return self.distance

    def require_agreement(self, snapshot: Snapshot) -> None:
        """Try the function on the samples that it has not yet been tried on."""
        model = sound_tuning(snapshot, Model.load)
        known = samples.noted(snapshot) + (model.samples if model else [])
        untried = [sample for sample in known if sample not in self.agreed]
        samples.require_agreement(snapshot, self.function(), untried, self.name)
        self.agreed += untried

    # Items.

    def pack(self, item: Any) -> bytes:
        return codec.encode_all([item], "item")[0]

    def pack_many(self, items: Any) -> Iterator[Rows]:
        feed, count = Feed(items, "items"), 1
        while len(values := feed.take(count)):
            encoded = codec.encode_all(values, "item", feed.taken - len(values))
            yield Rows(len(encoded), objects=encoded)
            count = min(max(_BYTES_PER_PIECE // max(map(len, encoded)), 1), _OBJECTS_PER_PIECE)

    def unpack(self, packed: memoryview) -> Any:
        return codec.decode(packed)

    def read_items(self, snapshot: Snapshot, wanted: np.ndarray) -> list[Any]:
        return stored.decoded(snapshot, wanted)

    # Tables.

    def plan_segment(self, snapshot: Snapshot, start: int, stop: int, layout: Any) -> SegmentPlan:
        model = stored_tuning(snapshot, Model.load)
        return model.plan_segment(snapshot, start, stop) if model else SegmentPlan()

    def derived_bytes(self, snapshot: Snapshot) -> int:
        model = stored_tuning(snapshot, Model.load)
        return 8 * derived_words(len(model.pivots)) if model else 0

    def before_lock(self, batch: Batch) -> Callable[[Draft], bool]:
        """Call the distance function. If the index is tuned meanwhile, the calls are made again."""
        batch.hold(2)
        snapshot, measured = self._files.snapshot(), []
        model = stored_tuning(snapshot, Model.load)
        for piece in batch.held:
            piece.rows.derived = None
        if self.distance is not None:
            self.require_agreement(snapshot)
            if model is None:  # A tuning has a sample of its own.
                measured = samples.measure_more(snapshot, self.distance, _encoded(batch.held))
        if model is not None:
            distance = self.function()
            batch.hold()
            for piece in batch.held:  # Bad keys and payloads are refused before the slow part.
                piece.labelled(snapshot.manifest)
            for piece in batch.held:
                name = partial(_item_name, piece)
                distances = model.pivots.measure_each(snapshot, distance, _encoded([piece]), name)
                piece.rows.derived = model.family.derived(distances)

        def is_ready(draft: Draft) -> bool:
            if draft.manifest.tuning_id != snapshot.manifest.tuning_id:
                return False
            if measured:
                self.agreed += samples.note(draft, measured)
            return True

        return is_ready

    def advice(self, snapshot: Snapshot) -> Iterator[str]:
        model = sound_tuning(snapshot, Model.load)
        if model is not None and model.schedule is None:
            yield FORMAT_1_ADVICE

    # Searches.

    def query(self, query: Any) -> list[Any]:
        return [query]

    def queries(self, queries: Any) -> list[Any]:
        return list(Feed(queries, "queries").take(NO_LIMIT))

    def prepare(self, view: View, request: Request) -> Search:
        objects = Objects(view, self.function())
        model = plan = None
        if request.recall < 1 and request.method != "scan":
            model = stored_tuning(view, Model.load)
            if model is None and request.method == "dbh":
                raise InputError(
                    f"method='dbh' needs hash tables, and index {self.name!r} has none; "
                    f"call tune(recall={request.recall}) first"
                )
            plan = model and model.plan_search(request, view)

        def search(queries: list[Any], threads: int) -> Answers:
            if not queries:
                return Answers.empty(0, np.float64)
            if model and plan:
                searcher = Searcher(self._files, objects, model, request, *plan)
                return Answers.joined(in_threads(searcher.search, queries, threads))
            spans = even_spans(len(queries), _QUERIES_PER_TASK, threads)
            return Answers.joined(
                in_threads(lambda span: scan(objects, queries[span], request), spans, threads)
            )

        return search


def _encoded(pieces: Iterable[Piece]) -> list[bytes]:
    return [encoded for piece in pieces for encoded in piece.rows.objects or ()]


def _item_name(piece: Piece, position: int) -> str:
    name, keys = f"item {piece.first + position}", piece.rows.keys
    return name if keys is None else f"{name} (key {repr(keys.key(position))[:200]})"
