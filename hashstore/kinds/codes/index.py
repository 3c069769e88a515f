"""`CodeIndex`: binary codes under Hamming or Tanimoto distance."""

from __future__ import annotations

from collections.abc import Iterable, Iterator
from typing import Any, ClassVar, Literal

import numpy as np

from hashstore.arguments import Code
from hashstore.engine.joins.joinable import JoinableIndex
from hashstore.engine.rows import rows
from hashstore.engine.rows.keys import OWNERS
from hashstore.engine.rows.rows import Rows
from hashstore.engine.search.request import (
    Answers,
    Request,
    checked_method,
    checked_radius,
    whole_number,
)
from hashstore.engine.tables.building import SegmentPlan
from hashstore.engine.tuning.fitting import Fitted, Goal, stored_tuning, tune
from hashstore.errors import FormatVersionError, InputError
from hashstore.index import LoneSearch
from hashstore.kernels.hamming.structs import LOOKUPS
from hashstore.kinds.codes import forms, planner
from hashstore.kinds.codes.costs import usual_costs, with_disk
from hashstore.kinds.codes.directory import Directory, SegmentTables
from hashstore.kinds.codes.join import CodeJoin
from hashstore.kinds.codes.layout import UNTUNED, Tuning, slab_rows_of
from hashstore.kinds.codes.metrics import METRICS, checked_metric
from hashstore.kinds.codes.paged_search import search_by_tables
from hashstore.kinds.codes.searcher import Plan, Searcher
from hashstore.kinds.codes.tuning import tuner
from hashstore.reports import TuneReport
from hashstore.storage.files import IndexFiles
from hashstore.storage.paging import Pager, uncached_share
from hashstore.storage.snapshot import Snapshot

_BYTES_PER_PIECE = 8 << 20


class CodeIndex(JoinableIndex[Code]):
    """Binary codes of one width, under Hamming or Tanimoto distance. Get one from `Store.codes`.

    A code may be hex, an integer, packed bytes, an array of bits, an ImageHash or an RDKit bit
    vector. `as_codes` converts other forms.

    Example:
        >>> photos = store.codes("photos", bits=16)
        >>> _ = photos.add_many(["c0fe", 0xF00D, b"\\xc0\\xff"])
        >>> photos.search("c0fe", radius=1).keys.tolist()
        [0, 2]
    """

    kind = "codes"
    # A pointer does not store a setting that has its default value, since format 1 had no metric.
    _default_settings: ClassVar[dict[str, Any]] = {"metric": "hamming"}

    def __init__(self, files: IndexFiles, store: Any) -> None:
        super().__init__(files, store)
        self._bits: int = files.pointer.settings["bits"]
        metric = (self._default_settings | files.pointer.settings)["metric"]
        if metric not in METRICS:
            raise FormatVersionError(
                f"index {self.name!r} has a newer metric, {metric!r}; upgrade hashstore"
            )
        self._metric = METRICS[metric](self._bits)
        self._methods = self._metric.methods  # type: ignore[misc]
        self._kernel_packages = self._metric.kernel_packages
        self._hamming_bits = self._bits if self._metric.name == "hamming" else 0
        self._multi = files.pointer.settings["multi"]
        self._bytes, self._words = -(-self._bits // 8), -(-self._bits // 64)
        self._padding = bytes(8 * self._words - self._bytes)

    @property
    def bits(self) -> int:
        """The width of each code."""
        return self._bits

    @property
    def metric(self) -> Literal["hamming", "tanimoto"]:
        """The distance between codes."""
        return self._metric.name

    @property
    def multi(self) -> bool:
        """Whether a key holds many codes."""
        return self._multi

    def tune(
        self,
        *,
        recall: float | None = None,
        radius: float | None = None,
        k: int | None = None,
        queries: Iterable[Code] | None = None,
        method: Literal["auto", "scan", "mih", "varlen"] = "auto",
        seed: int = 0,
        progress: bool = False,
    ) -> TuneReport:
        """Fit the tables to the data and to these searches, while others read and write.

        Exact answers never change. A Tanimoto index has nothing to tune, and says so.

        Args:
            recall: The share of true neighbours that searches passing `recall=` must find. With a
                `radius` this builds variable-length keys, and otherwise it measures where a search
                may stop. Nothing is built for it unless that beats exact search.
            radius: The largest radius that will be searched.
            k: The most neighbours that will be asked for; 10 if there is no `radius`. If `k` is
                given alone for codes of over 64 bits, the tables are dropped unless they speed up
                that search. Radius searches then scan, at the cost that the report states.
            queries: Typical queries. By default stored codes serve, each left out of its answer.
            method: "mih" or "varlen" builds for that method even if it is no faster, and keeps the
                tables. "scan" drops the tuning.
            seed: Decides the samples and the candidates. Timing decides between candidates.
            progress: Whether to show progress bars.

        Returns:
            What was chosen, with the time, recall and size before and after.

        Raises:
            InputError: An argument is out of range, or the method does not suit the others.
            ReadOnlyError: The store is read-only.
            BusyError: Another tuning or compaction outlasted the store's timeout.

        Example:
            >>> index = store.codes("hashes", bits=64)
            >>> _ = index.add_many(np.random.default_rng(0).integers(1 << 62, size=5000))
            >>> index.tune(radius=4).method
            'mih'
        """
        goal = Goal.parse(recall, k, radius)
        options = tuner.Options(
            self._metric,
            None if queries is None else self._many_queries(queries),
            checked_method(method, self._methods),
            whole_number(seed, "seed", 0),
            progress,
            may_drop_tables=k is not None and radius is None and method == "auto",
        )
        options.require_possible(goal)
        self._load_every_kernel()

        def fit(snapshot: Snapshot, goal: Goal) -> Fitted:
            return tuner.fit(snapshot, goal, self._items(snapshot), options)

        return tune(self._files, self._plan_segment, goal, fit, progress)

    def _advice(self, snapshot: Snapshot) -> Iterator[str]:
        entries = snapshot.stored_segments.value.entries
        if self._metric.stores_planes and not all(slab_rows_of(own.layout) for own in entries):
            yield "compact() would store bit planes, and speed up single searches"

    def _join(self, radius: Any, threads: int) -> CodeJoin:
        return CodeJoin(self._metric, self._metric.whole_radius(checked_radius(radius)), threads)

    def _require_comparable(self, other: object) -> None:
        if not isinstance(other, CodeIndex) or other.bits != self._bits:
            found = f"one of {other.bits}" if isinstance(other, CodeIndex) else repr(other)
            raise InputError(f"other must be a CodeIndex of {self._bits} bits, not {found}")
        if other.metric != self.metric:
            raise InputError(f"other must have the metric {self.metric!r}, not {other.metric!r}")

    @staticmethod
    def _checked_settings(bits: Any, multi: Any, metric: Any = None) -> dict[str, Any]:
        if multi is not None and not isinstance(multi, bool | np.bool_):
            raise InputError(f"multi must be True or False, not {multi!r}")
        return {
            "bits": None if bits is None else forms.check_bits(bits),
            "multi": None if multi is None else bool(multi),
            "metric": None if metric is None else checked_metric(metric),
        }

    @classmethod
    def _new_settings(cls, name: str, given: dict[str, Any]) -> dict[str, Any]:
        if given["bits"] is None:
            raise InputError(f"there is no index {name!r} yet; to create it, give its bits")
        settings = given | {"multi": bool(given["multi"])}
        if settings["metric"] in (None, cls._default_settings["metric"]):
            del settings["metric"]
        return settings

    def _one_row(self, item: Any) -> Rows:
        return Rows(1, items=self._one_query(item))

    def _packed_item(self, item: Any) -> bytes:
        return forms.pack_code(item, self._bits) + self._padding

    def _unpacked_item(self, packed: memoryview) -> bytes:
        return packed[: self._bytes].tobytes()

    def _many_rows(self, items: Any) -> Iterator[Rows]:
        for packed in forms.packed_chunks(items, self._bits, _BYTES_PER_PIECE // (8 * self._words)):
            yield Rows(len(packed), items=self._as_words(packed))

    def _one_query(self, query: Any) -> np.ndarray:
        return np.frombuffer(forms.pack_code(query, self._bits) + self._padding, np.uint64)[None]

    def _many_queries(self, queries: Any) -> np.ndarray:
        return self._as_words(forms.as_codes(queries, self._bits))

    def _as_words(self, packed: np.ndarray) -> np.ndarray:
        if self._padding:
            packed = np.pad(packed, ((0, 0), (0, len(self._padding))))
        return np.require(np.ascontiguousarray(packed).view(np.uint64), requirements="A")

    def _read_items(self, snapshot: Snapshot, wanted: np.ndarray) -> list[bytes]:
        packed = rows.verified(snapshot, rows.ITEMS, wanted)[:, : self._bytes].tobytes()
        return [packed[start : start + self._bytes] for start in range(0, len(packed), self._bytes)]

    def _row_bytes(self, snapshot: Snapshot) -> dict[str, int]:
        return {rows.ITEMS: 8 * self._words}

    def _items(self, snapshot: Snapshot) -> np.ndarray:
        return snapshot.array(rows.ITEMS).bytes.view(np.uint64).reshape(-1, self._words)

    def _plan_segment(self, snapshot: Snapshot, start: int, stop: int, layout: Any) -> SegmentPlan:
        tuning = _tuning(snapshot)
        if layout is None:
            layout = tuning.describe_segment(
                self._metric, stop - start, snapshot.manifest.format > 1
            )
        codes = self._items(snapshot)[start:stop]
        return SegmentPlan(layout, tuning.layout(layout, stop - start).sources(codes, self._metric))

    def _searcher(self, snapshot: Snapshot) -> Searcher:
        searcher = snapshot.cache.get(Searcher)
        if searcher is None:
            items, owners, dead = (
                snapshot.array(rows.ITEMS),
                snapshot.array(OWNERS),
                snapshot.tombstones,
            )
            if Searcher not in dead.cache:
                dead.cache[Searcher] = dead.value.ctypes.data
            searcher = snapshot.cache[Searcher] = Searcher(
                self._items(snapshot),
                self._directory(snapshot),
                dead.value,
                owners.bytes.view(np.int64),
                addresses=(items.address, dead.cache[Searcher], owners.address),
            )
        return searcher

    def _directory(self, snapshot: Snapshot) -> Directory:
        kept, name = snapshot.stored_segments.cache, (Directory, snapshot.manifest.tuning_id)
        if name not in kept:
            tuning = _tuning(snapshot)
            segments = [
                SegmentTables(start, stop, tuning.layout(described, stop - start), tables)
                for start, stop, described, tables, _ in snapshot.segments
            ]
            tables = [table.words for segment in segments for table in segment.tables]
            codes = self._items(snapshot)
            pager = Pager(tables, codes)
            costs = tuning.costs_or(usual_costs(self._words, snapshot.tail_start))
            costs = with_disk(costs, self._words, pager.uncached, uncached_share(codes.nbytes))
            kept[name] = Directory(
                segments, costs, self._metric, pager, tuning.stopping is not None
            )
        return kept[name]

    def _plan(self, snapshot: Snapshot, request: Request) -> tuple[Any, ...]:
        if request.recall == 1:
            return planner.exact_plan(request, self._metric, _tuning(snapshot))
        return planner.approximate_plan(request, self._metric, _tuning(snapshot), snapshot)

    def _lone_search(self, snapshot: Snapshot, request: Request) -> LoneSearch | None:
        searcher, plan = self._searcher(snapshot), self._plan(snapshot, request)
        if searcher.directory.pager.is_watching:
            return None
        one, pack, bits, padding = searcher.one, forms.pack_code, self._bits, self._padding
        distances = self._metric.distances

        def search(query: Any) -> tuple[np.ndarray, np.ndarray, list[int]] | None:
            found = one(np.frombuffer(pack(query, bits) + padding, np.uint64), plan)
            return found and (found[0], distances(found[1]), found[2])

        return search

    def _search(self, snapshot: Snapshot, queries: Any, request: Request, threads: int) -> Answers:
        found = self._search_by_whole_numbers(snapshot, queries, request, threads)
        return found._replace(distances=self._metric.distances(found.distances))

    def _search_by_whole_numbers(
        self, snapshot: Snapshot, queries: np.ndarray, request: Request, threads: int
    ) -> Answers:
        searcher, plan = self._searcher(snapshot), Plan(*self._plan(snapshot, request))
        if planner.prefers_copying(request, self._metric, snapshot.manifest.rows):
            searcher, plan = searcher.only(request.listed), Plan.exact(plan.k, plan.radius)
        pager = searcher.directory.pager
        # A large index that may not be in memory yet is probed with reads of single pages. If the
        # search needs a scan, it starts again below, with the usual read-ahead.
        if pager.is_watching and pager.begin_sparse(searcher.codes, len(queries)):
            answers = None
            try:
                probe = search_by_tables if pager.uncached else Searcher.by_tables_alone
                answers = probe(searcher, queries, plan, threads)
            finally:
                pager.end_sparse(searcher.codes, answers and int(answers.work[:, LOOKUPS].sum()))
            if answers is not None:
                return answers
        return searcher.many(queries, plan, threads)


def _tuning(snapshot: Snapshot) -> Tuning:
    return stored_tuning(snapshot, Tuning.from_model) or UNTUNED
