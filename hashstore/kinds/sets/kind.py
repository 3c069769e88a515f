"""How the engine stores, indexes and searches sets."""

from __future__ import annotations

from collections.abc import Iterator
from functools import partial
from operator import add
from typing import Any, ClassVar

import numpy as np

from hashstore.engine.kind import FilterCosts, JoinableKind, Kind, Search
from hashstore.engine.rows import records
from hashstore.engine.rows.rows import Rows
from hashstore.engine.search.request import Request, whole_number
from hashstore.engine.tables.building import PlainSource, SegmentPlan
from hashstore.engine.tables.tail import tail_runs
from hashstore.errors import CorruptionError, InputError
from hashstore.kinds.sets import parts
from hashstore.kinds.sets.forms import LONGEST_RUN, form_of
from hashstore.kinds.sets.join import SetJoin
from hashstore.kinds.sets.packed import PackedSets, after_hashes
from hashstore.kinds.sets.parts import Part, Shape
from hashstore.kinds.sets.searcher import Searcher
from hashstore.storage.files import IndexFiles
from hashstore.storage.snapshot import Snapshot, View, per_segments, per_snapshot

# Each table of a segment is a sub-database. A huge segment gets larger parts, and not more of them.
_USUAL_PARTS = 48
# Measuring this many new rows is quicker than building a table for them.
_MOST_ROWS_SCANNED = 32
# Records of this size hold at most two million members.
_QUICK_RECORD_BYTES, _USUAL_RECORD_BYTES = 16 << 20, 2048


class SetKind(JoinableKind):
    default_settings: ClassVar[dict[str, Any]] = {"words": None, "characters": None}
    methods = ("auto", "scan", "prefix")
    measures = ("jaccard", "containment")
    # A search meets few rows, so testing those beats listing all that match.
    filter_costs = FilterCosts(least_share_tested=1 / 1024)

    def __init__(self, files: IndexFiles) -> None:
        super().__init__(files)
        self.form = form_of(self.settings["words"], self.settings["characters"])

    @staticmethod
    def checked_settings(words: Any = None, characters: Any = None, **_: Any) -> dict[str, Any]:
        if words is not None and characters is not None:
            raise InputError("a text is split by words or by characters, so give only one of them")
        given = {"words": words, "characters": characters}
        for name, run in given.items():
            if run is not None and whole_number(run, name, 1) > LONGEST_RUN:
                raise InputError(f"{name} must be at most {LONGEST_RUN}, not {run}")
        return {name: run and int(run) for name, run in given.items()}

    @classmethod
    def new_settings(cls, name: str, given: dict[str, Any]) -> dict[str, Any]:
        return {setting: run for setting, run in given.items() if run is not None}

    # Items.

    def pack(self, item: Any) -> bytes:
        return b"".join(self.form.one(item, "item"))

    def pack_many(self, items: Any) -> Iterator[Rows]:
        for packed, kept in self.form.pieces(items, "item", "items"):
            yield Rows(len(packed), objects=list(map(add, packed, kept)))

    def unpack(self, packed: bytes | memoryview) -> Any:
        return self.form.decoded(after_hashes(packed))

    def read_items(self, snapshot: Snapshot, wanted: np.ndarray) -> list[Any]:
        return list(map(self.unpack, records.read(snapshot, wanted, records.OBJECT)))

    def exported(self, item: Any) -> list[Any]:
        return [_plain(item)]

    def arrow_column(self, items: list[Any]) -> list[Any]:
        return list(map(_plain, items))

    # Tables.

    def plan_segment(self, snapshot: Snapshot, start: int, stop: int, layout: Any) -> SegmentPlan:
        sets = self.items(snapshot)
        if layout is None:
            planned = list(parts.split(sets, start, stop, parts.POSTINGS_PER_PART))
            if len(planned) > _USUAL_PARTS:
                postings = sum(part.shape.postings for part in planned)
                planned = list(parts.split(sets, start, stop, postings // _USUAL_PARTS))
            layout = [list(part.shape) for part in planned]
        builders = (partial(parts.table_of, sets, part) for part in _laid_out(start, layout))
        return SegmentPlan(layout, list(map(PlainSource, builders)))

    def row_weight(self, snapshot: Snapshot) -> int:
        """Each process builds the tail's table for itself, so a few long texts make a long tail."""
        size = snapshot.array(records.BYTES).size
        return max(size // (_USUAL_RECORD_BYTES * max(snapshot.manifest.rows, 1)), 1)

    def quick_rows(self, snapshot: Snapshot) -> int:
        size = max(snapshot.array(records.BYTES).size, 1)
        return _QUICK_RECORD_BYTES * snapshot.manifest.rows // size

    # Searches.

    def query(self, query: Any) -> PackedSets:
        return PackedSets.joined(self.form.one(query, "query")[:1])

    def queries(self, queries: Any) -> PackedSets:
        pieces = self.form.pieces(queries, "query", "queries")
        return PackedSets.joined([own for packed, _ in pieces for own in packed])

    def prepare(self, view: View, request: Request) -> Search:
        everything = [Part(0, Shape(view.manifest.rows, 0))]
        searched = everything if request.method == "scan" else _all_parts(view)
        return Searcher(self.items(view), searched, request, view.tombstones.value).search

    # Joins.

    def items(self, snapshot: Snapshot) -> PackedSets:
        return PackedSets.stored(snapshot)

    def offered(self, rows: Rows) -> PackedSets:
        return PackedSets.joined(rows.objects or [])

    def join(self, radius: float, threads: int) -> SetJoin:
        return SetJoin(radius, threads)

    def require_comparable(self, other: Kind | None, given: object) -> None:
        if not isinstance(other, SetKind):
            raise InputError(f"other must be an index of sets, not {given!r}")
        if other.settings != self.settings:
            own, theirs = (
                " and ".join(f"{name}={run}" for name, run in kind.settings.items())
                for kind in (self, other)
            )
            raise InputError(f"other must have {own}, as this index has, not {theirs}")


def _plain(item: Any) -> Any:
    """A text, or a list of members in a fixed order."""
    if isinstance(item, str):
        return item
    return sorted(item, key=lambda member: (type(member).__name__, member))


def _laid_out(start: int, layout: list[list[int]]) -> Iterator[Part]:
    for rows, postings in layout:
        yield Part(start, Shape(rows, postings))
        start += rows


@per_segments()
def _stored_parts(view: View) -> list[Part]:
    found = []
    for start, stop, layout, tables in view.segments:
        laid_out = list(_laid_out(start, layout))
        if [part.shape.words for part in laid_out] != [len(table.words) for table in tables]:
            raise CorruptionError(
                f"{view.directory}: the tables of rows {start} to {stop} are of the wrong sizes; "
                "compact() will rebuild them"
            )
        found += [own._replace(table=t.words) for own, t in zip(laid_out, tables, strict=True)]
    return found


@per_snapshot()
def _all_parts(view: View) -> list[Part]:
    sets, first, rows = PackedSets.stored(view), view.tail_start, view.manifest.rows

    def build(start: int, stop: int) -> list[Part]:
        return list(parts.with_tables(sets, start, stop))

    runs = tail_runs(view, "sets", first, rows, build, _MOST_ROWS_SCANNED)
    covered = runs[-1].stop if runs else first
    newest = Part(covered, Shape(rows - covered, 0))
    return [*_stored_parts(view), *(part for run in runs for part in run.table), newest]
