"""How the engine stores, indexes and searches binary codes."""

from __future__ import annotations

from collections.abc import Iterator
from typing import Any, ClassVar

import numpy as np
from numpy import frombuffer

from hashstore import kernels
from hashstore.engine.filters.matching import Spans
from hashstore.engine.filters.parsing import Filter
from hashstore.engine.filters.tables import payloads_of
from hashstore.engine.graphs.items import NO_GRAPH, GraphItems, as_noted
from hashstore.engine.kind import FilterCosts, JoinableKind, Kind, Search
from hashstore.engine.rows import rows
from hashstore.engine.rows.arrays import OWNERS
from hashstore.engine.rows.rows import Rows
from hashstore.engine.search.request import Answers, Request
from hashstore.engine.tables.building import SegmentPlan
from hashstore.engine.tuning.fitting import stored_tuning
from hashstore.errors import FormatVersionError, InputError
from hashstore.forking import load
from hashstore.io import dataframes
from hashstore.kernels.hamming.structs import CANDIDATES, DISTANCE_CALLS, WORK_COLUMNS
from hashstore.kinds.codes import forms, planner
from hashstore.kinds.codes.costs import usual_costs, with_disk
from hashstore.kinds.codes.density import DensityWatch
from hashstore.kinds.codes.directory import Directory, SegmentTables
from hashstore.kinds.codes.join import CodeJoin
from hashstore.kinds.codes.layout import UNTUNED, Tuning, slab_rows_of
from hashstore.kinds.codes.metrics import METRICS, checked_metric
from hashstore.kinds.codes.paged_search import search_cold
from hashstore.kinds.codes.searcher import Plan, Searcher
from hashstore.storage.files import IndexFiles
from hashstore.storage.paging import Pager, uncached_share
from hashstore.storage.snapshot import Snapshot, View, per_segments, per_snapshot

_BYTES_PER_PIECE = 8 << 20
_LEAST_SHARE_TESTED, _LEAST_SHARE_OVERFETCHED = 1 / 32, 1 / 8
# The most codes that are scanned in a field's tables: a fixed number plus a share of the rows, but
# never over the largest share. That takes about as long as a filtered search of the hash tables.
_CODES_ALWAYS_SCANNED, _SHARE_ALSO_SCANNED, _LARGEST_SHARE_SCANNED = 1 << 20, 1 / 32, 1 / 4
_MOST_K_FROM_SPANS = 256
_GRAPHS = "hashstore.kinds.codes.graphs"


class CodeKind(JoinableKind):
    # A pointer does not store a setting that has its default value, since format 1 had no metric.
    default_settings: ClassVar[dict[str, Any]] = {"metric": "hamming"}

    def __init__(self, files: IndexFiles) -> None:
        super().__init__(files)
        self.bits: int = self.settings["bits"]
        if (metric := self.settings["metric"]) not in METRICS:
            raise FormatVersionError(
                f"index {files.pointer.name!r} has a newer metric, {metric!r}; upgrade hashstore"
            )
        self.metric = METRICS[metric](self.bits)
        self.methods, self.multi = self.metric.methods, self.settings["multi"]
        self._bytes, self._words = -(-self.bits // 8), -(-self.bits // 64)
        self.item_bytes = 8 * self._words
        self._padding = bytes(self.item_bytes - self._bytes)
        self._one_row = np.dtype((np.uint64, (self._words,)))
        self._density = DensityWatch(files.pointer.name, self.metric)
        # A filter goes by a key's payload, so with many codes to a key its rows are listed.
        if not self.multi and self.metric.suits_tables:
            shares = _LEAST_SHARE_TESTED, _LEAST_SHARE_OVERFETCHED
            self.filter_costs = FilterCosts(self.bits // 8, *shares)
        elif not self.multi:
            self.filter_costs = FilterCosts(least_share_tested=_LEAST_SHARE_TESTED)

    @staticmethod
    def checked_settings(
        bits: Any = None, multi: Any = None, metric: Any = None, **_: Any
    ) -> dict[str, Any]:
        if multi is not None and not isinstance(multi, bool | np.bool_):
            raise InputError(f"multi must be True or False, not {multi!r}")
        return {
            "bits": None if bits is None else forms.check_bits(bits),
            "multi": None if multi is None else bool(multi),
            "metric": None if metric is None else checked_metric(metric),
        }

    @classmethod
    def new_settings(cls, name: str, given: dict[str, Any]) -> dict[str, Any]:
        if given["bits"] is None:
            raise InputError(f"there is no index {name!r} yet; to create it, give its bits")
        settings = given | {"multi": bool(given["multi"])}
        if settings["metric"] in (None, cls.default_settings["metric"]):
            del settings["metric"]
        return settings

    # Items.

    def pack(self, item: Any) -> bytes:
        packed = forms.pack_code(item, self.bits)
        if self._density.is_watching:
            self._density.note(int.from_bytes(packed).bit_count())
        return packed + self._padding

    def pack_many(self, items: Any) -> Iterator[Rows]:
        for packed in forms.packed_chunks(items, self.bits, _BYTES_PER_PIECE // (8 * self._words)):
            words = self._as_words(packed)
            if self._density.is_watching:
                self._density.note(int(np.bitwise_count(words).sum(1, np.uint16).max(initial=0)))
            yield Rows(len(packed), items=words)

    def _as_words(self, packed: np.ndarray) -> np.ndarray:
        if self._padding:
            packed = np.pad(packed, ((0, 0), (0, len(self._padding))))
        return np.require(np.ascontiguousarray(packed).view(np.uint64), requirements="A")

    def unpack(self, packed: memoryview) -> bytes:
        return packed[: self._bytes].tobytes()

    def read_items(self, snapshot: Snapshot, wanted: np.ndarray) -> list[bytes]:
        packed = rows.verified(snapshot, rows.ITEMS, wanted)[:, : self._bytes].tobytes()
        return [packed[start : start + self._bytes] for start in range(0, len(packed), self._bytes)]

    def exported(self, item: Any) -> list[str]:
        padding, digits = -self.bits % 8, -(-self.bits // 4)
        codes = item if self.multi else [item]
        return [f"{int.from_bytes(code) >> padding:0{digits}x}" for code in codes]

    def arrow_column(self, items: list[Any]) -> Any:
        arrow = dataframes.optional("pyarrow", "to_arrow")
        code = arrow.binary(self._bytes)
        return arrow.array(items, arrow.list_(code) if self.multi else code)

    # Tables.

    def plan_segment(self, snapshot: Snapshot, start: int, stop: int, layout: Any) -> SegmentPlan:
        tuning = _tuning(snapshot)
        if layout is None:
            layout = tuning.describe_segment(
                self.metric, stop - start, snapshot.manifest.format > 1
            )
        codes = self.items(snapshot)[start:stop]
        return SegmentPlan(layout, tuning.layout(layout, stop - start).sources(codes, self.metric))

    @staticmethod
    def require_graphs_possible(settings: dict[str, Any]) -> None:
        if settings["metric"] not in (None, "hamming"):
            Kind.require_graphs_possible(settings)

    def wants_graphs(self, snapshot: Snapshot) -> bool:
        return bool(as_noted(snapshot))

    def graph_items(self, snapshot: Snapshot, start: int, stop: int) -> GraphItems:
        codes = rows.verified_span(snapshot, rows.ITEMS, start, stop).view(np.uint64)
        return load(_GRAPHS).CodeItems(self.metric, codes, _tuning(snapshot).queries)

    def advice(self, snapshot: Snapshot) -> Iterator[str]:
        entries = snapshot.stored_segments.value.entries
        if self.metric.stores_planes and not all(slab_rows_of(own.layout) for own in entries):
            yield "compact() would store bit planes, and speed up single searches"

    # Searches.

    def query(self, query: Any) -> np.ndarray:
        return frombuffer(forms.pack_code(query, self.bits) + self._padding, self._one_row)

    def queries(self, queries: Any) -> np.ndarray:
        return self._as_words(forms.as_codes(queries, self.bits))

    def prepare(self, view: View, request: Request) -> Search:
        if request.recall < 1 and request.method in ("auto", "graph"):
            # Tables find all within a small radius exactly, and sooner.
            is_small = request.method == "auto" and request.radius <= self.bits // 8
            if self.wants_graphs(view) and not is_small:
                exact = self._by_tables(view, request._replace(recall=1.0, method="auto"))
                if search := load(_GRAPHS).prepare(view, request, exact):
                    return search
            elif request.method == "graph":
                raise InputError(NO_GRAPH)
        return self._by_tables(view, request)

    def _by_tables(self, view: View, request: Request) -> Search:
        metric, searcher = self.metric, searcher_of(view, self)
        plan = planner.plan(request, metric, _tuning(view), view)
        if planner.prefers_copying(request, metric, view.manifest.rows):
            searcher, plan = (
                searcher.only(request.selection.listed),
                Plan.exact(plan.k, plan.radius),
            )
        pager = searcher.directory.pager

        def search(queries: np.ndarray, threads: int) -> Answers:
            found = search_cold(searcher, queries, plan, threads) if pager.is_watching else None
            if found is None and len(queries) == threads == 1:
                found = searcher.few_hits(queries, plan)
            return found or searcher.many(queries, plan, threads)

        def with_fractions(queries: np.ndarray, threads: int) -> Answers:
            found, whole, counts, work = search(queries, threads)
            return Answers(found, metric.distances(whole), counts, work)

        return search if metric.distance_type is np.int32 else with_fractions

    def search_spans(
        self, view: View, query: Any, request: Request, where: Filter, spans: Spans
    ) -> Answers | None:
        """A field's table has a copy of each code of one word, which is quick to scan."""
        total = view.manifest.rows
        most = min(
            _CODES_ALWAYS_SCANNED + _SHARE_ALSO_SCANNED * total, _LARGEST_SHARE_SCANNED * total
        )
        if self._words > 1 or self.multi or not self.metric.suits_tables or spans.postings > most:
            return None
        if request.k > _MOST_K_FROM_SPANS or request.method != "auto":
            return None
        found, distances = np.empty(request.k, np.int64), np.empty(request.k, np.int32)
        count = kernels.filters.spans.nearest_codes(
            *(payloads_of(view), spans.described, where.program, not spans.is_exact),
            *(query, int(min(request.radius, 64)), found, distances),
        )
        if count < 0:
            return None
        if count < request.k:
            found, distances = found[:count], distances[:count]
        work = np.zeros((1, WORK_COLUMNS), np.int64)
        work[0, CANDIDATES] = work[0, DISTANCE_CALLS] = spans.postings
        return tuple.__new__(Answers, (found, distances, np.array((count,)), work))

    # Joins.

    def items(self, snapshot: Snapshot) -> np.ndarray:
        return snapshot.array(rows.ITEMS).bytes.view(np.uint64).reshape(-1, self._words)

    def join(self, radius: float, threads: int) -> CodeJoin:
        return CodeJoin(self.metric, self.metric.whole_radius(radius), threads)

    def require_comparable(self, other: Kind | None, given: object) -> None:
        if not isinstance(other, CodeKind) or other.bits != self.bits:
            found = f"one of {other.bits}" if isinstance(other, CodeKind) else repr(given)
            raise InputError(f"other must be a CodeIndex of {self.bits} bits, not {found}")
        if (theirs := other.metric.name) != self.metric.name:
            raise InputError(f"other must have the metric {self.metric.name!r}, not {theirs!r}")


@per_snapshot()
def searcher_of(view: View, kind: CodeKind) -> Searcher:
    directory, owners = _directory(view, kind, view.manifest.tuning_id), view.array(OWNERS).bytes
    return Searcher(kind.items(view), directory, view.tombstones.value, owners.view(np.int64))


@per_segments()
def _directory(view: View, kind: CodeKind, tuning_id: str) -> Directory:
    tuning, codes = _tuning(view), kind.items(view)
    segments = [
        SegmentTables(start, stop, tuning.layout(described, stop - start), tables)
        for start, stop, described, tables in view.segments
    ]
    pager, words = (
        Pager([table.words for own in segments for table in own.tables], codes),
        codes.shape[1],
    )
    costs = tuning.costs_or(usual_costs(words, view.tail_start))
    costs = with_disk(costs, words, pager.uncached, uncached_share(codes.nbytes))
    return Directory(segments, costs, kind.metric, pager, tuning.stopping is not None)


def _tuning(snapshot: Snapshot) -> Tuning:
    return stored_tuning(snapshot, Tuning.from_model) or UNTUNED
