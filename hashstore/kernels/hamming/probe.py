"""Probes the buckets of one table that lie at a given distance from a query's own.

Nearly every read is a cache miss, so the work goes through queues: each stage prefetches what the
next will read, and the misses overlap.
"""

from __future__ import annotations

from typing import Any, NamedTuple

import numpy as np

from hashstore.kernels.common.tables import TableView, bucket_span
from hashstore.kernels.hamming.metric import Codes
from hashstore.kernels.hamming.shortlist import Shortlists
from hashstore.kernels.hamming.verify import enqueue, is_full, verify
from hashstore.kernels.runtime.intrinsics import (
    LANES,
    lanes_within,
    popcount,
    prefetch,
    stack_array,
    trailing_zeros,
    without_lowest_bit,
)
from hashstore.kernels.runtime.jit import inlined, routine

_BUCKETS = 512
_LINES = 2048
_LINES_AHEAD = 64
_LINES_AT_ONCE = 16
_LINE_ROOM = _LINES + _LINES_AT_ONCE + _LINES_AHEAD


class Probe(NamedTuple):
    """One step of a search. A posting is dropped unless its check word is within both budgets."""

    table: TableView
    bucket_bits: int
    skew: int  # Words from the start of a cache line to the first check word.
    first_row: int
    posting: int  # The query's own bucket and check word.
    flips: int
    budget: int  # For the whole check word.
    near_bits: int  # A mask of the part of it that has a budget of its own.
    near_budget: int


class Tally(NamedTuple):
    finished: bool
    lookups: int
    postings: int
    lines: int
    verified: int


@inlined
def _next_mask(mask: int) -> int:
    """The next larger number with as many bits set (Gosper)."""
    carried = mask + (mask & -mask)
    return carried | ((mask ^ carried) >> (trailing_zeros(mask) + 2))


@routine
def probe_buckets(
    probe: Probe,
    most_postings: int,
    survivors: Any,
    codes: Codes,
    queries: Any,
    query: int,
    found: Shortlists,
) -> Tally:
    """Offer what the buckets hold, but give up rather than read more than `most_postings`.

    Some postings may be left waiting in `survivors`. The caller must `verify` them.
    """
    table = probe.table
    starts = stack_array(_BUCKETS, np.int64)
    stops = stack_array(_BUCKETS, np.int64)
    lines = stack_array(_LINE_ROOM, np.int64)
    lookups = postings = lines_read = verified = queued = np.int64(0)
    mask, end = (1 << probe.flips) - 1, 1 << probe.bucket_bits
    batch = position = 0

    while True:
        if position == batch and mask < end:
            batch = position = 0
            while batch < _BUCKETS and mask < end:
                starts[batch] = (probe.posting >> 32) ^ mask
                prefetch(table.offsets, starts[batch])
                mask = _next_mask(mask) if mask else end
                batch += 1
            lookups += batch
            filled = 0
            for i in range(batch):
                start, stop = bucket_span(table, starts[i])
                starts[filled], stops[filled] = start, stop
                filled += start < stop
                postings += stop - start
            batch = filled
            if postings > most_postings:
                return Tally(False, lookups, 0, lines_read, verified)

        while position < batch and queued < _LINES:
            start, stop = starts[np.uint64(position)], stops[np.uint64(position)]
            queued, reached = _queue_lines(lines, queued, start, stop, probe.skew)
            if reached < stop:
                starts[np.uint64(position)] = reached
            else:
                position += 1
        done = position == batch and mask >= end
        if queued < _LINES and not done:
            continue

        for i in range(_test_lines(table.checks, lines, queued, probe.posting, probe.budget)):
            line, passed = lines[np.uint64(i)] >> LANES, lines[np.uint64(i)] & 0xFFFF
            while passed:
                place = line + trailing_zeros(passed)
                passed = without_lowest_bit(passed)
                differing = (table.checks[np.uint64(place)] ^ probe.posting) & probe.near_bits
                if popcount(differing) <= probe.near_budget:
                    enqueue(survivors, table, place, probe.first_row)
                    verified += 1
            if is_full(survivors):
                verify(survivors, codes, queries, query, found)
        lines_read, queued = lines_read + queued, 0
        if done:
            return Tally(True, lookups, postings, lines_read, verified)


@inlined
def _queue_lines(lines: Any, queued: int, start: int, stop: int, skew: int) -> tuple[int, int]:
    """Queue a bucket's next cache lines of check words, each with a mask of the bucket's lanes.

    An entry is the line's first posting, shifted left by LANES, with the mask in the low bits.
    Returns the queue's new length, and the first posting that was not queued.
    """
    first = ((start + skew) & -LANES) - skew
    for i in range(_LINES_AT_ONCE):  # A fixed count avoids a branch that would be mispredicted.
        lines[np.uint64(queued + i)] = (first << LANES | 0xFFFF) + (i * LANES << LANES)
    count = min((stop - first + LANES - 1) // LANES, _LINES_AT_ONCE)
    reached = first + count * LANES
    lines[np.uint64(queued)] &= -1 << (start - first)
    lines[np.uint64(queued + count - 1)] &= 0xFFFF >> max(reached - stop, 0) | -0x10000
    return queued + count, reached


@inlined
def _test_lines(checks: Any, lines: Any, count: int, check: int, budget: int) -> int:
    """Keep only the lines that have a check word within the budget, and return their number.

    Each kept line's mask is narrowed to the lanes that passed.
    """
    for i in range(min(_LINES_AHEAD, count)):
        prefetch(checks, lines[i] >> LANES)
    for i in range(_LINES_AHEAD):
        lines[count + i] = 0
    kept = 0
    for i in range(count):  # Without a branch, since which lines pass cannot be predicted.
        prefetch(checks, lines[np.uint64(i + _LINES_AHEAD)] >> LANES)
        entry = lines[np.uint64(i)]
        entry &= lanes_within(checks, entry >> LANES, check, budget) | -0x10000
        lines[np.uint64(kept)] = entry
        kept += entry & 0xFFFF != 0
    return kept
