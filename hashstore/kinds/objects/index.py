"""`ObjectIndex`: any objects, under the user's own distance function."""

from __future__ import annotations

import functools
import itertools
from collections.abc import Callable, Iterable, Iterator
from typing import Any, Literal

import numpy as np

from hashstore.engine.rows import codec, rows
from hashstore.engine.rows.feeds import Feed
from hashstore.engine.rows.rows import Rows
from hashstore.engine.search.request import (
    NO_LIMIT,
    Answers,
    Request,
    checked_method,
    even_spans,
    in_threads,
)
from hashstore.engine.tables.building import SegmentPlan
from hashstore.engine.tuning.calibration import FORMAT_1_ADVICE
from hashstore.engine.tuning.fitting import Fitted, Goal, sound_tuning, stored_tuning, tune
from hashstore.engine.write.labels import Labels
from hashstore.errors import InputError
from hashstore.index import Index
from hashstore.interrupts import interruptible
from hashstore.kinds.objects import samples, stored
from hashstore.kinds.objects.distance import Distance
from hashstore.kinds.objects.family import derived_words
from hashstore.kinds.objects.model import Model
from hashstore.kinds.objects.scan import scan
from hashstore.kinds.objects.searcher import Searcher
from hashstore.kinds.objects.stored import Objects
from hashstore.kinds.objects.tuner import Options, Tuner, no_tables
from hashstore.reports import TuneReport
from hashstore.storage.files import IndexFiles
from hashstore.storage.snapshot import Snapshot

_OBJECTS_PER_PIECE = 1 << 14
_BYTES_PER_PIECE = 8 << 20
_QUERIES_PER_TASK = 256


class ObjectIndex(Index):
    """Objects under a distance function. Get one from `Store.objects`.

    An object may be anything that a payload may be.

    Example:
        >>> words = store.objects("words", lambda a, b: len(set(a) ^ set(b)))
        >>> _ = words.add_many(["listen", "quiet"], keys=["first", "second"])
        >>> words.search("silent", k=1).keys.tolist()
        ['first']
    """

    kind = "objects"
    _kernel_packages = ("objects",)
    _methods = ("auto", "scan", "dbh")
    _default_threads = 1
    _pins_searches = False
    _has_fixed_width = False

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
        model = sound_tuning(snapshot, Model.load)
        known = samples.noted(snapshot) + (model.samples if model else [])
        untried = [sample for sample in known if sample not in self._agreed]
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
            count = min(max(_BYTES_PER_PIECE // max(map(len, encoded)), 1), _OBJECTS_PER_PIECE)

    @interruptible
    def _add(self, pieces: Iterator[Rows], given: Any, payloads: Any, replace: bool) -> np.ndarray:
        """Call the distance function before taking the writer lock, so that no writer waits for it.

        If the index is tuned in between, the pivots have changed, and the calls are made again.
        """
        self._files.require_writable()
        held = list(itertools.islice(pieces, 2))
        while held:
            snapshot = self._files.snapshot()
            model = stored_tuning(snapshot, Model.load)
            measured = []
            if self._distance is not None:
                self._require_agreement(snapshot)
                if model is None:  # A tuning has a sample of its own.
                    measured = samples.measure_more(snapshot, self._distance, _encoded(held))
            if model is not None:
                held += pieces
                given, payloads = self._hash(snapshot, model, held, given, payloads)
            with self._writing() as draft:
                if draft.manifest.tuning_id == snapshot.manifest.tuning_id:
                    if measured:
                        self._agreed += samples.note(draft, measured)
                    return super()._add(itertools.chain(held, pieces), given, payloads, replace)
            for new in held:
                new.derived = None
        return super()._add(pieces, given, payloads, replace)

    def _hash(
        self, snapshot: Snapshot, model: Model, held: list[Rows], given: Any, payloads: Any
    ) -> tuple[Any, Any]:
        """Give a whole batch its derived values.

        Returns its keys and payloads as sequences, since iterators would be used up by now.
        """
        distance, count = self._function(), sum(new.count for new in held)
        given = None if given is None else Feed(given, "keys").take(count + 1)
        payloads = None if payloads is None else Feed(payloads, "payloads").take(count + 1)
        labels = Labels(given, payloads)  # Bad ones are refused before the slow part.
        labels.attach(Rows(count), snapshot.manifest)
        labels.require_used_up()

        def name(first: int, position: int) -> str:
            position += first
            if given is None:
                return f"item {position}"
            key = labels.all_keys(None if isinstance(given[0], int | np.integer) else "str")
            return f"item {position} (key {repr(key.item(position))[:200]})"

        first = 0
        for new in held:
            source = functools.partial(name, first)
            distances = model.pivots.measure_each(snapshot, distance, _encoded([new]), source)
            new.derived = model.family.derived(distances)
            first += new.count
        return given, payloads

    def _read_items(self, snapshot: Snapshot, wanted: np.ndarray) -> list[Any]:
        return stored.decoded(snapshot, wanted)

    def _unpacked_item(self, packed: memoryview) -> Any:
        return codec.decode(packed)

    def _row_bytes(self, snapshot: Snapshot) -> dict[str, int]:
        model = stored_tuning(snapshot, Model.load)
        return {rows.DERIVED: 8 * derived_words(len(model.pivots)) if model else 0}

    def _advice(self, snapshot: Snapshot) -> Iterator[str]:
        model = sound_tuning(snapshot, Model.load)
        if model is not None and model.schedule is None:
            yield FORMAT_1_ADVICE

    def _plan_segment(self, snapshot: Snapshot, start: int, stop: int, layout: Any) -> SegmentPlan:
        model = stored_tuning(snapshot, Model.load)
        return model.plan_segment(snapshot, start, stop) if model else SegmentPlan()

    # Searching.

    def _one_query(self, query: Any) -> list[Any]:
        return [query]

    def _many_queries(self, queries: Any) -> list[Any]:
        return list(Feed(queries, "queries").take(NO_LIMIT))

    def _search(self, snapshot: Snapshot, queries: Any, request: Request, threads: int) -> Answers:
        objects = self._objects(snapshot)
        model = plan = None
        if request.recall < 1 and request.method != "scan":
            model = stored_tuning(snapshot, Model.load)
            if model is None and request.method == "dbh":
                raise InputError(
                    f"method='dbh' needs hash tables, and index {self.name!r} has none; "
                    f"call tune(recall={request.recall}) first"
                )
            plan = model and model.plan_search(request, snapshot)
        if not queries:
            return Answers.empty(0, np.float64)
        if model and plan:
            searcher = Searcher(self._files, objects, model, request, *plan)
            return Answers.joined(in_threads(searcher.search, queries, threads))
        spans = even_spans(len(queries), _QUERIES_PER_TASK, threads)
        return Answers.joined(
            in_threads(lambda span: scan(objects, queries[span], request), spans, threads)
        )

    # Tuning.

    def tune(
        self,
        *,
        recall: float | None = None,
        radius: float | None = None,
        k: int | None = None,
        queries: Iterable[Any] | None = None,
        method: Literal["auto", "scan", "dbh"] = "auto",
        seed: int = 0,
        progress: bool = False,
        pivots: int | None = None,
        levels: int | None = None,
        max_calls: int | None = None,
    ) -> TuneReport:
        """Build hash tables for approximate searches, while others read and write.

        With no recall, or where hashing does not beat the scan, any tables are dropped.

        Args:
            recall: The most that searches will ask for.
            radius: The largest radius that they will ask for.
            k: The most neighbours that they will ask for. It is 10 if there is no `radius`.
            queries: Real queries to measure on. By default, stored objects stand in.
            method: `"auto"` builds tables if they save 30% of a scan's calls, and `"dbh"` if they
                save any. `"scan"` drops them.
            seed: Fixes the samples and the hash functions.
            progress: Whether to show progress bars.
            pivots: How many stored objects every query is compared with. By default it is chosen.
            levels: The most levels of tables, by default 5. A query with close neighbours uses only
                the first few.
            max_calls: The most calls of the distance function; by default 600 for each object.

        Returns:
            What was built, and the recall and calls that were measured.

        Raises:
            InputError: An argument is out of range, or the index was opened without its function.
            BusyError: Another tuning or compaction of this index did not end in time.

        Example:
            >>> numbers = store.objects("numbers", lambda a, b: abs(a - b))
            >>> _ = numbers.add_many(np.random.default_rng(0).random(2000).tolist())
            >>> numbers.tune(recall=0.9, k=1).method
            'dbh'
        """
        goal = Goal.parse(recall, k, radius)
        checked_method(method, self._methods)
        options = Options.parse(queries, method, seed, progress, pivots, levels, max_calls)
        if method == "dbh" and goal.recall == 1:
            raise InputError("method='dbh' is approximate, so it needs a recall below 1")
        if method != "scan" and goal.recall < 1:
            self._load_every_kernel()

        def fit(snapshot: Snapshot, goal: Goal) -> Fitted:
            if method == "scan" or goal.recall == 1:
                return no_tables("Exact answers were asked for")
            self._require_agreement(snapshot)
            earlier = sound_tuning(snapshot, Model.load)
            fitted = Tuner(self._objects(snapshot), goal, options, earlier).fit()
            if fitted.model is not None:
                self._agreed += Model.load(goal, fitted.model).samples
            return fitted

        return tune(self._files, self._plan_segment, goal, fit, options.progress)


def _encoded(pieces: list[Rows]) -> list[bytes]:
    return [encoded for piece in pieces for encoded in piece.objects or ()]


def _reopen(store: Any, name: str, distance: Callable[[Any, Any], Any], batched: bool) -> Any:
    index = store[name]
    index._bind(distance, batched)
    return index
