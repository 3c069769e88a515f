"""Which upkeep an index needs next: a compaction, a new fit of its tuning, or a merge."""

from __future__ import annotations

from collections.abc import Callable
from functools import partial
from typing import NamedTuple

from hashstore.engine.graphs import items
from hashstore.engine.kind import Kind
from hashstore.engine.rows import records
from hashstore.engine.tuning.fitting import fit_and_install
from hashstore.engine.upkeep import merge_policy
from hashstore.engine.upkeep.rewrite import rewrite
from hashstore.engine.upkeep.segments import merge
from hashstore.storage.files import IndexFiles
from hashstore.storage.snapshot import Snapshot, per_segments
from hashstore.storage.tables import MAX_SEGMENT_ROWS

LEAST_DEAD_BYTES = 16 << 20
# Copying this much takes a few hundredths of a second.
QUICK_BYTES = 8 << 20
# A fit takes some time however few the rows, so only a write of this many does one itself.
_FEWEST_ROWS_TO_FIT = 1000


class Job(NamedTuple):
    """`name` says what it is, in the log. `run` needs the maintenance lock."""

    name: str
    rows: int
    run: Callable[[], object]


def is_due(snapshot: Snapshot, kind: Kind, auto_compact: bool) -> bool:
    """Whether there may be a job. Every commit asks."""
    manifest = snapshot.manifest
    tail_start, is_untidy = _state(snapshot, kind.wants_graphs(snapshot))
    return (
        is_untidy
        or merge_policy.tail_is_due(
            manifest.rows - tail_start, manifest.rows, kind.row_weight(snapshot)
        )
        or (auto_compact and manifest.dead_rows > 0 and _wants_compacting(snapshot))
        or kind.refit(snapshot, False) is not None
    )


def next_job(
    files: IndexFiles, kind: Kind, written: int | None, may_compact: bool, settles: bool = False
) -> Job | None:
    """What is most due, of the work that is quick or in proportion to the rows `written`.

    With None, any work will do. One that `settles` also merges what would otherwise wait for
    growth.
    """
    snapshot = files.snapshot()
    manifest, sizes = snapshot.manifest, _sizes(snapshot)
    live = manifest.rows - manifest.dead_rows
    in_proportion = (
        manifest.rows if written is None else int(merge_policy.ROWS_PER_ROW_WRITTEN * written)
    )
    quick = kind.quick_rows(snapshot)
    if kind.wants_graphs(snapshot):
        quick = min(quick, items.FEWEST_ROWS - 1)
    allowed = MAX_SEGMENT_ROWS if written is None else max(in_proportion, quick)
    if may_compact and manifest.dead_rows and _wants_compacting(snapshot):
        is_quick = live <= allowed and dead_and_live_bytes(snapshot)[1] <= QUICK_BYTES
        if is_quick or live <= in_proportion:
            return Job("compaction", live, partial(rewrite, files, kind, upgrade=False))
    span = merge_policy.next_segment(
        sizes, manifest.rows - snapshot.tail_start, allowed, kind.row_weight(snapshot)
    )
    if settles and merge_policy.is_unsettled(sizes, manifest.rows):
        span = 0, manifest.rows
    start = _first_outdated_row(snapshot, kind.wants_graphs(snapshot))
    if start is not None and manifest.rows - start <= allowed:
        span = min(start, span[0]) if span else start, manifest.rows
    may_fit = written is None or (written >= _FEWEST_ROWS_TO_FIT and live <= in_proportion)
    if may_fit and (refit := kind.refit(snapshot, span == (0, manifest.rows))):
        return Job("fit", live, partial(fit_and_install, files, kind, *refit))
    if span is None:
        return None
    return Job("merge", span[1] - span[0], partial(merge, files, kind, snapshot, *span))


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
    return dead > max(LEAST_DEAD_BYTES, live)


def _sizes(snapshot: Snapshot) -> list[int]:
    return [entry.stop - entry.start for entry in snapshot.stored_segments.value.entries]


def _first_outdated_row(snapshot: Snapshot, wants_graphs: bool) -> int | None:
    """Where the first segment starts that lacks graphs which are wanted, or has unwanted ones."""
    entries, total = snapshot.stored_segments.value.entries, snapshot.manifest.rows
    for entry in entries:
        is_wanted = wants_graphs and entry.stop - entry.start >= items.FEWEST_ROWS
        if bool(entry.graphs) != is_wanted and total - entry.start <= MAX_SEGMENT_ROWS:
            return entry.start
    return None


@per_segments()
def _state(snapshot: Snapshot, wants_graphs: bool) -> tuple[int, bool]:
    """Where the tail starts, and whether the segments need work whatever its length."""
    is_unmerged = merge_policy.next_segment(_sizes(snapshot), 0, MAX_SEGMENT_ROWS) is not None
    return snapshot.tail_start, is_unmerged or _first_outdated_row(
        snapshot, wants_graphs
    ) is not None
