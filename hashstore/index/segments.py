"""Builds segments from rows. Tables are derived data: no answer waits for them."""

from __future__ import annotations

import logging
import time
from collections.abc import Callable
from contextlib import AbstractContextManager
from typing import Any

from hashstore.errors import BusyError, ClosedError
from hashstore.index import merge_policy
from hashstore.index.keys import KeyMap
from hashstore.index.tables import SegmentPlan, build_table
from hashstore.storage.files import IndexFiles
from hashstore.storage.generation import Generation
from hashstore.storage.segment_writer import SegmentWriter
from hashstore.storage.snapshot import Snapshot

# Plans the segment of some rows, with the given layout or, for None, the best one.
Planner = Callable[[Snapshot, int, int, Any], SegmentPlan]

_log = logging.getLogger("hashstore")
_WAIT_SECONDS_A_ROW = 2e-6


def build_segment(
    snapshot: Snapshot,
    start: int,
    stop: int,
    planner: Planner,
    exclusive: Callable[[], AbstractContextManager[Generation]],
    table_done: Callable[[float], object] = lambda share: None,
) -> None:
    """Index rows `start` to `stop`, one table in memory at a time. Needs the maintenance lock."""
    plan = planner(snapshot, start, stop, None)
    writer = SegmentWriter(snapshot, exclusive)
    for source in plan.sources:
        writer.add_table(build_table(source, stop - start))
        table_done(1 / len(plan.sources))
    key_map = KeyMap.of(snapshot)
    first, last = key_map.listed_before(start), key_map.listed_before(stop)
    if first < last:
        writer.add_key_table(key_map.table(first, last))
    writer.publish(start, stop, plan.layout)


def merge_after_write(files: IndexFiles, planner: Planner, rows_written: int) -> None:
    """Index the tail if it is due. The write has succeeded, so nothing here may fail it."""
    try:
        snapshot = files.snapshot()
        rows = snapshot.manifest.rows
        if merge_policy.tail_is_due(rows - snapshot.tail_start, rows):
            # Whoever holds a lock will see to the tail; only a large write is worth a wait.
            patience = min(rows_written * _WAIT_SECONDS_A_ROW, files.access.timeout)
            with files.maintaining(timeout=patience):
                _merge(files, planner, rows_written, patience)
    except (BusyError, ClosedError):
        pass
    except Exception as error:
        _log.warning(
            "index %r: tables not built, a later write will: %r", files.pointer.name, error
        )


def _merge(files: IndexFiles, planner: Planner, rows_written: int, patience: float) -> None:
    snapshot = files.snapshot()
    entries = snapshot.stored_segments.value.entries
    allowed = merge_policy.budget(rows_written, len(entries[-1].by_database()) if entries else 0)
    rows, began = snapshot.manifest.rows, time.monotonic()

    def exclusive() -> AbstractContextManager[Generation]:
        # The more work there is to lose, the longer it is worth waiting to store it.
        return files.exclusive(timeout=max(patience, 0.25, min(time.monotonic() - began, 1.0)))

    while True:
        sizes = [entry.stop - entry.start for entry in snapshot.stored_segments.value.entries]
        span = merge_policy.next_segment(sizes, rows - snapshot.tail_start, allowed)
        if span is None:
            return
        build_segment(snapshot, *span, planner, exclusive)
        allowed -= span[1] - span[0]
        snapshot = files.snapshot()
