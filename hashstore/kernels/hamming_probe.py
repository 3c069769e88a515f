"""Probes the buckets of one table that lie at a given distance from a query's own.

Nearly every read is a cache miss, so the work goes through queues: each stage prefetches what the
next will read, and the misses overlap.
"""

from __future__ import annotations

from typing import Any, NamedTuple

import numpy as np

from hashstore.kernels.hamming_scan import Codes, distance
from hashstore.kernels.intrinsics import (
    LANES,
    lanes_within,
    popcount,
    prefetch,
    stack_array,
    trailing_zeros,
)
from hashstore.kernels.jit import routine, step
from hashstore.kernels.shortlist import Shortlists, offer, radius_of
from hashstore.kernels.tables import TableView, bucket_span

_BUCKETS = 128
_LINES = 512
_LINES_AHEAD = 20
_LINE_ROOM = _LINES + _LINES_AHEAD
_SURVIVORS = 96
_SURVIVOR_ROOM = _SURVIVORS + LANES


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


class Effort(NamedTuple):
    finished: bool
    lookups: int
    postings: int
    lines: int
    verified: int


@step
def _next_mask(mask: int) -> int:
    """The next larger number with as many bits set (Gosper)."""
    carried = mask + (mask & -mask)
    return carried | ((mask ^ carried) >> (trailing_zeros(mask) + 2))


@routine
def probe_buckets(
    probe: Probe, most_postings: int, codes: Codes, queries: Any, query: int, found: Shortlists
) -> Effort:
    """Offer what the buckets hold, but give up rather than read more than `most_postings`."""
    table = probe.table
    starts = stack_array(_BUCKETS, np.int64)
    stops = stack_array(_BUCKETS, np.int64)
    lines = stack_array(_LINE_ROOM, np.int64)
    survivors = stack_array(_SURVIVOR_ROOM, np.int64)
    lookups = postings = lines_read = verified = queued = surviving = np.int64(0)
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
                return Effort(False, lookups, 0, lines_read, verified)

        # Queue cache lines of check words, each with a mask of the lanes that are in its bucket.
        while position < batch and queued < _LINES:
            start, stop = starts[position], stops[position]
            line = ((start + probe.skew) & -LANES) - probe.skew
            lanes = -1 << (start - line)
            while line + LANES < stop and queued < _LINES - 1:
                lines[queued] = line << LANES | (lanes & 0xFFFF)
                queued, line, lanes = queued + 1, line + LANES, -1
            lines[queued] = line << LANES | (lanes & ((1 << min(stop - line, LANES)) - 1))
            queued += 1
            starts[position] = line + LANES
            position += line + LANES >= stop
        done = position == batch and mask >= end
        if queued < _LINES and not done:
            continue

        for i in range(_test_lines(table.checks, lines, queued, probe.posting, probe.budget)):
            line, passed = lines[np.uint64(i)] >> LANES, lines[np.uint64(i)] & 0xFFFF
            while passed:
                place = line + trailing_zeros(passed)
                passed &= passed - 1
                differing = (table.checks[np.uint64(place)] ^ probe.posting) & probe.near_bits
                if popcount(differing) <= probe.near_budget:
                    prefetch(table.rows, place)
                    survivors[surviving] = place
                    surviving += 1
            if surviving >= _SURVIVORS:
                _verify(table, probe.first_row, survivors, surviving, codes, queries, query, found)
                verified, surviving = verified + surviving, 0
        lines_read, queued = lines_read + queued, 0
        if done:
            if surviving:
                _verify(table, probe.first_row, survivors, surviving, codes, queries, query, found)
            return Effort(True, lookups, postings, lines_read, verified + surviving)


@step
def _test_lines(checks: Any, lines: Any, count: int, check: int, budget: int) -> int:
    """Keep, and count, the lines with a check word within the budget, masked to those lanes."""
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


@routine
def _verify(
    table: TableView,
    first_row: int,
    places: Any,
    count: int,
    codes: Codes,
    queries: Any,
    query: int,
    found: Shortlists,
) -> None:
    last_row = len(table.rows) - 1  # Keeps a damaged table's rows inside its segment.
    for i in range(count):
        places[i] = first_row + min(np.int64(table.rows[np.uint64(places[i])]), last_row)
        prefetch(codes.data, places[i] * codes.words)
    for i in range(count):
        measured = distance(codes.data, places[i], queries, query, codes.words)
        if measured <= radius_of(found, query):
            offer(found, query, places[i], measured)
