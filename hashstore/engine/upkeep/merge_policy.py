"""When the tail becomes a segment, and which segments merge with it: a pure function of sizes."""

from __future__ import annotations

import math
from collections.abc import Sequence

from hashstore.storage.tables import MAX_SEGMENT_ROWS

# Every search scans the tail, so the tail must stay short. But every segment costs a commit, so
# segments must not be too short.
SHORTEST_SEGMENT = 4096
LONGEST_TAIL = 32_768
FAN_IN = 6
# The largest merge that a small write may start.
MERGE_ROWS = 1 << 22
MERGE_POSTINGS = 1 << 24
MERGE_ROWS_PER_ROW_WRITTEN = 16
# A small write builds at least one table, and stops before it passes this many postings. Later
# writes build the segment's other tables.
POSTINGS_PER_SMALL_WRITE = 1 << 20


def budget(rows_written: int, tables: int) -> int:
    """The most rows that a call may index, so that a small append never pays for a huge merge."""
    least = min(MERGE_ROWS, MERGE_POSTINGS // max(tables, 1))
    return max(least, MERGE_ROWS_PER_ROW_WRITTEN * rows_written)


def postings_before_pausing(rows_written: int) -> float:
    return POSTINGS_PER_SMALL_WRITE if rows_written < SHORTEST_SEGMENT else math.inf


def tail_is_due(tail: int, rows: int) -> bool:
    return tail >= max(SHORTEST_SEGMENT, min(rows >> 8, LONGEST_TAIL))


def even_split(rows: int) -> int:
    """The size of the first of the fewest equal segments that hold this many rows."""
    return -(-rows // -(-rows // MAX_SEGMENT_ROWS))


def next_segment(sizes: Sequence[int], tail: int, allowed: int) -> tuple[int, int] | None:
    """The rows `(start, stop)` of the segment to build next, in place of any that it covers."""
    indexed = sum(sizes)
    if not tail_is_due(tail, indexed + tail) or allowed < SHORTEST_SEGMENT:
        return None
    limit = min(allowed, MAX_SEGMENT_ROWS)
    if tail > limit:
        return indexed, indexed + min(even_split(tail), limit)
    chosen = total = tail
    largest = 0
    for size in reversed(sizes):
        total, largest = total + size, max(largest, size)
        if total > limit:
            break
        # A row is indexed again only when its segment grows FAN_IN times, or nears the limit.
        if total >= FAN_IN * largest or (total >= 2 * largest and total >= 0.75 * limit):
            chosen = total
    return indexed + tail - chosen, indexed + tail
