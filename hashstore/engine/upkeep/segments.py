"""Builds segments from rows. No search waits for one, since rows without tables are scanned."""

from __future__ import annotations

import math
import time
from collections.abc import Callable
from contextlib import AbstractContextManager
from typing import Any

from hashstore.engine.filters import tables as field_tables
from hashstore.engine.kind import Kind
from hashstore.engine.rows.keys import key_map_of
from hashstore.engine.tables.building import SegmentPlan, build_table
from hashstore.engine.upkeep import merge_policy
from hashstore.storage.files import IndexFiles
from hashstore.storage.generation import Generation
from hashstore.storage.segment_writer import SegmentWriter, unfinished_segment
from hashstore.storage.snapshot import Snapshot


def plan_tables(kind: Kind, snapshot: Snapshot, start: int, stop: int, layout: Any) -> SegmentPlan:
    """The tables that the index searches with, and then those of its indexed fields."""
    plan = kind.plan_segment(snapshot, start, stop, layout)
    return SegmentPlan(plan.layout, [*plan.sources, *field_tables.sources(snapshot, start, stop)])


def build_segment(
    snapshot: Snapshot,
    start: int,
    stop: int,
    kind: Kind,
    exclusive: Callable[[], AbstractContextManager[Generation]],
    table_done: Callable[[float], object] = lambda share: None,
    most_postings: float = math.inf,
) -> bool:
    """Index rows `start` to `stop`, one table in memory at a time. Needs the maintenance lock.

    It builds at least one table, and pauses before it would pass `most_postings`. Returns whether
    the segment is finished.
    """
    unfinished = unfinished_segment(snapshot)
    plan = plan_tables(kind, snapshot, start, stop, unfinished and unfinished.layout)
    writer = SegmentWriter(snapshot, start, stop, plan.layout, exclusive)
    key_map = key_map_of(snapshot)
    first, last = key_map.listed_before(start), key_map.listed_before(stop)
    remaining = plan.sources[len(writer.entry.tables) :]
    for built, source in enumerate(remaining, 1):
        writer.add_table(build_table(source, stop - start))
        table_done(1 / len(plan.sources))
        has_more = built < len(remaining) or first < last
        if has_more and (built + 1) * (stop - start) > most_postings:
            writer.pause()
            return False
    if first < last:
        writer.add_key_table(key_map.table(first, last))
    writer.publish()
    return True


def merge(files: IndexFiles, kind: Kind, rows_written: int, patience: float) -> None:
    """Index the tail, as far as a write of this size should. Needs the maintenance lock."""
    snapshot = files.snapshot()
    entries = snapshot.stored_segments.value.entries
    allowed = merge_policy.budget(rows_written, len(entries[-1].by_database()) if entries else 0)
    rows, began = snapshot.manifest.rows, time.monotonic()
    most_postings = math.inf
    if snapshot.manifest.format > 1:
        most_postings = merge_policy.postings_before_pausing(rows_written)

    def exclusive() -> AbstractContextManager[Generation]:
        # The more work there is to lose, the longer it is worth waiting to store it.
        return files.exclusive(timeout=max(patience, 0.25, min(time.monotonic() - began, 1.0)))

    while True:
        if unfinished := unfinished_segment(snapshot):
            span: tuple[int, int] | None = unfinished.start, unfinished.stop
        else:
            sizes = [entry.stop - entry.start for entry in snapshot.stored_segments.value.entries]
            span = merge_policy.next_segment(sizes, rows - snapshot.tail_start, allowed)
        if span is None or not build_segment(
            snapshot, *span, kind, exclusive, most_postings=most_postings
        ):
            return
        if not unfinished:
            allowed -= span[1] - span[0]
        snapshot = files.snapshot()
