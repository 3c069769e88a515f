"""Builds segments from rows. No search waits for one, since rows without tables are scanned."""

from __future__ import annotations

import time
from collections.abc import Callable
from contextlib import AbstractContextManager
from functools import partial
from typing import Any

from hashstore.engine.filters import tables as field_tables
from hashstore.engine.graphs import items
from hashstore.engine.kind import Kind
from hashstore.engine.rows.keys import key_map_of
from hashstore.engine.tables.building import SegmentPlan, build_table
from hashstore.forking import load
from hashstore.storage.files import IndexFiles
from hashstore.storage.generation import Generation
from hashstore.storage.segment_writer import SegmentWriter
from hashstore.storage.snapshot import Snapshot

_LEAST_PATIENCE = 0.25
_GRAPH_TABLES = "hashstore.engine.graphs.tables"


def plan_tables(
    kind: Kind, snapshot: Snapshot, start: int, stop: int, layout: Any, graphs: int
) -> SegmentPlan:
    """The tables that the index searches with, so many graphs, and the tables of its fields."""
    plan = kind.plan_segment(snapshot, start, stop, layout)
    sources = list(plan.sources)
    if graphs:
        tables = load(_GRAPH_TABLES)
        for span in tables.spans(start, stop, graphs):
            sources.append(tables.source(partial(kind.graph_items, snapshot, *span)))
    return SegmentPlan(plan.layout, [*sources, *field_tables.sources(snapshot, start, stop)])


def build_segment(
    snapshot: Snapshot,
    start: int,
    stop: int,
    kind: Kind,
    exclusive: Callable[[], AbstractContextManager[Generation]],
    table_done: Callable[[float], object] = lambda share: None,
) -> None:
    """Index rows `start` to `stop`, one table in memory at a time. Needs the maintenance lock."""
    is_wanted = stop - start >= items.FEWEST_ROWS and kind.wants_graphs(snapshot)
    graphs = load(_GRAPH_TABLES).count_for(stop - start) if is_wanted else 0
    plan = plan_tables(kind, snapshot, start, stop, None, graphs)
    writer = SegmentWriter(snapshot, start, stop, plan.layout, graphs, exclusive)
    key_map = key_map_of(snapshot)
    first, last = key_map.listed_before(start), key_map.listed_before(stop)
    for source in plan.sources:
        writer.add_table(build_table(source, stop - start))
        table_done(1 / len(plan.sources))
    if first < last:
        writer.add_key_table(key_map.table(first, last))
    writer.publish()


def merge(files: IndexFiles, kind: Kind, snapshot: Snapshot, start: int, stop: int) -> None:
    """Build a segment beside the writers. Needs the maintenance lock."""
    began = time.monotonic()

    def exclusive() -> AbstractContextManager[Generation]:
        # The more work there is to lose, the longer it is worth waiting to store it.
        return files.exclusive(timeout=max(_LEAST_PATIENCE, time.monotonic() - began))

    build_segment(snapshot, start, stop, kind, exclusive)
