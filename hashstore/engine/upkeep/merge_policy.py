"""When the tail becomes a segment, and which segments merge with it: a pure function of sizes."""

from __future__ import annotations

from collections.abc import Sequence

from hashstore.storage.tables import MAX_SEGMENT_ROWS

# Every search scans the tail, so the tail must stay short. But every segment costs a commit, so
# segments must not be too short.
SHORTEST_SEGMENT = 4096
LONGEST_TAIL = 32_768
# A search pays for every segment. So each is kept over this many times as large as all later ones.
RATIO = 4
# A write does the upkeep itself that takes in up to this many times the rows that it wrote.
ROWS_PER_ROW_WRITTEN = 4
# Closing merges a large index into one segment, once this share of its rows are outside the first.
_FEWEST_ROWS_SETTLED, _UNSETTLED_SHARE = 1 << 14, 1 / 32


def tail_is_due(tail: int, rows: int, weight: int = 1) -> bool:
    """A row counts as `weight` usual ones."""
    return tail * weight >= max(SHORTEST_SEGMENT, min(rows >> 8, LONGEST_TAIL))


def even_split(rows: int) -> int:
    """The size of the first of the fewest equal segments that hold this many rows."""
    return -(-rows // -(-rows // MAX_SEGMENT_ROWS))


def next_segment(
    sizes: Sequence[int], tail: int, allowed: int, weight: int = 1
) -> tuple[int, int] | None:
    """The rows `(start, stop)` of the segment to build next, in place of any that it covers."""
    indexed, limit = sum(sizes), min(allowed, MAX_SEGMENT_ROWS)
    is_due = tail_is_due(tail, indexed + tail, weight)
    if is_due and tail > limit:
        return (
            (indexed, indexed + min(even_split(tail), limit))
            if limit * weight >= SHORTEST_SEGMENT
            else None
        )
    chosen = later = tail if is_due else 0
    for size in reversed(sizes):
        if later + size + tail * (not is_due) > limit:
            break
        if RATIO * later >= size:
            chosen = later + size
        later += size
    return (indexed + tail * is_due - chosen, indexed + tail) if chosen else None


def is_unsettled(sizes: Sequence[int], rows: int) -> bool:
    """Whether one segment would be noticeably quicker to search."""
    outside = rows - sum(sizes[:1])
    is_large = _FEWEST_ROWS_SETTLED <= rows <= MAX_SEGMENT_ROWS
    return is_large and outside >= max(SHORTEST_SEGMENT, _UNSETTLED_SHARE * rows)
