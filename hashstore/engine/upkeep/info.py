"""Describes an index, and says when maintenance would help."""

from __future__ import annotations

from collections.abc import Iterator
from typing import Any

from hashstore.engine.filters.tables import names_of, outdated
from hashstore.engine.kind import Kind
from hashstore.engine.rows import codec
from hashstore.engine.tuning.fitting import Goal
from hashstore.engine.upkeep import due
from hashstore.reports import IndexInfo
from hashstore.storage.manifest import Pointer
from hashstore.storage.snapshot import View
from hashstore.storage.tables import MAX_SEGMENT_ROWS, SegmentEntry

_DEAD_SHARE = 0.2
_SPARE_SEGMENTS = 8
_OUTGROWN = 3


def describe(snapshot: View, pointer: Pointer, kind: Kind, failure: str) -> IndexInfo:
    manifest = snapshot.manifest
    entries = snapshot.stored_segments.value.entries
    tuning = codec.decode(snapshot.tuning.value or b"")
    return IndexInfo(
        name=pointer.name,
        kind=pointer.kind,
        settings=dict(pointer.settings),
        format=manifest.format,
        key_type=manifest.key_type,
        items=manifest.live_keys,
        rows=manifest.rows,
        deleted_rows=manifest.dead_rows,
        segments=len(entries),
        tail_rows=manifest.rows - snapshot.tail_start,
        tables=max(map(_hash_tables, entries), default=0),
        size_bytes=snapshot.size_on_disk(),
        tuning=tuning and tuning["summary"],
        advice=(
            *filter(None, [failure]),
            *_advice(snapshot, None if kind.keeps_tuning else tuning),
            *kind.advice(snapshot),
        ),
        fields=tuple(names_of(snapshot)),
        approximate=kind.wants_graphs(snapshot),
    )


def _hash_tables(entry: SegmentEntry) -> int:
    return sum(table.bucket_bits >= 0 for table in entry.tables)


def _advice(snapshot: View, tuning: dict[str, Any] | None) -> Iterator[str]:
    manifest = snapshot.manifest
    segments = sum(bool(entry.by_database()) for entry in snapshot.stored_segments.value.entries)
    dead, live = due.dead_and_live_bytes(snapshot)
    if manifest.dead_rows > _DEAD_SHARE * manifest.rows or dead > max(live, due.LEAST_DEAD_BYTES):
        yield f"compact() would drop {manifest.dead_rows:,} deleted rows"
    if segments > _SPARE_SEGMENTS + manifest.rows // MAX_SEGMENT_ROWS:
        yield f"compact() would merge {segments} segments, and speed up searches"
    for field in outdated(snapshot):
        yield f"compact() would rebuild the index of field {field!r}, which filters cannot use"
    live_rows = manifest.rows - manifest.dead_rows
    if tuning:
        goal = Goal(*tuning["goal"])
        if live_rows > _OUTGROWN * goal.rows:
            yield f"the index has outgrown its tuning, made at {goal.rows:,} rows: tune() again"
        elif goal.recall < 1 and not goal.covers(goal.request(), snapshot):
            yield f"searches are exact, as the tuning was for {goal.rows:,} rows: tune() again"
