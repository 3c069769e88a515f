"""What follows a commit: indexing the tail, and giving back the space of deleted rows.

The write has succeeded by then, so nothing here may fail it.
"""

from __future__ import annotations

import logging
import time

from hashstore.engine.kind import Kind
from hashstore.engine.rows import records
from hashstore.engine.upkeep import merge_policy
from hashstore.engine.upkeep.rewrite import rewrite
from hashstore.engine.upkeep.segments import merge
from hashstore.errors import BusyError, ClosedError
from hashstore.storage.files import IndexFiles
from hashstore.storage.snapshot import Snapshot

LEAST_DEAD_BYTES = 16 << 20
# Copying more than this would hold a write up for over about two seconds.
MOST_LIVE_BYTES = 200 << 20
_SECONDS_BETWEEN_FAILED_COMPACTIONS = 60
_WAIT_SECONDS_PER_ROW = 2e-6

_log = logging.getLogger("hashstore")


def after_write(files: IndexFiles, kind: Kind, rows_written: int) -> None:
    task = "tables not built"
    try:
        snapshot = files.snapshot()
        manifest = snapshot.manifest
        if manifest.dead_rows and files.access.auto_compact and _wants_compacting(snapshot):
            task = "not compacted"
            if _compact(files, kind, snapshot):
                return
        task = "tables not built"
        if rows_written and merge_policy.tail_is_due(
            manifest.rows - snapshot.tail_start, manifest.rows
        ):
            # If the lock is taken, its holder or a later write will index the tail. So the wait for
            # it is in proportion to the size of this write.
            patience = min(rows_written * _WAIT_SECONDS_PER_ROW, files.access.timeout)
            with files.maintaining(timeout=patience):
                merge(files, kind, rows_written, patience)
    except (BusyError, ClosedError):
        pass
    except Exception as error:
        # As text: a handler that keeps its records would keep the error's frames, and their maps.
        cause = repr(error)
        _log.warning("index %r: %s, a later write will try: %s", files.pointer.name, task, cause)


def dead_and_live_bytes(snapshot: Snapshot) -> tuple[float, float]:
    """An estimate of the bytes that deleted rows take, and of those that live rows take."""
    manifest = snapshot.manifest
    total = snapshot.stored_segments.value.data_bytes
    for size, _ in manifest.arrays.values():
        total += size
    in_records = snapshot.array(records.BYTES).size + snapshot.array(records.ENTRIES).size
    counted_rows, dead = manifest.dead_records
    # Some deleted rows had no record size counted. Their records are taken to be of average size.
    other_share = (manifest.dead_rows - counted_rows) / max(manifest.rows - counted_rows, 1)
    estimate = dead + (in_records - dead) * other_share
    estimate += (total - in_records) * manifest.dead_rows / max(manifest.rows, 1)
    return estimate, total - estimate


def _wants_compacting(snapshot: Snapshot) -> bool:
    dead, live = dead_and_live_bytes(snapshot)
    return dead > LEAST_DEAD_BYTES and live < dead and live <= MOST_LIVE_BYTES


def _compact(files: IndexFiles, kind: Kind, snapshot: Snapshot) -> bool:
    # Wait after a failure. If there is no room for a copy, every write would fill the disk again.
    if time.monotonic() < files.next_compaction:
        return False
    with files.maintaining(timeout=0):
        if not _wants_compacting(files.snapshot()):
            return False
        files.next_compaction = time.monotonic() + _SECONDS_BETWEEN_FAILED_COMPACTIONS
        rewrite(files, kind, upgrade=False)
        files.next_compaction = 0.0
    return True
