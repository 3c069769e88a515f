"""Probes the segments for one query, and gives up on a segment when a scan would be cheaper.

This is multi-index hashing (Norouzi, Punjani and Fleet) with m substrings. Step s probes table
`s % m` at distance `s // m`. After step R, table j has been probed to `t[j] = (R - j) // m`, and
every code within R has been seen (their Proposition 2). The k nearest are found by going on until
the step passes the k-th best distance.

Check words rest on a stronger fact. Picture the substrings in a ring, and give substring j a share
of `t[j] + 1` bits. The shares sum to R + 1, so a code within R differs in fewer bits than all the
shares together. By the cycle lemma there is then a table from which, going round the ring, the
running sum of differing bits always stays below the running sum of shares. A check word holds the
substrings that follow its table's. If it breaks such a sum, the posting is dropped without reading
its code. If that code is a true neighbour, another table finds it.
"""

from __future__ import annotations

from typing import Any, NamedTuple

import numpy as np

from hashstore.kernels.common.tables import TableView, bucket_span, table_at
from hashstore.kernels.hamming.bit_hashing import posting_of
from hashstore.kernels.hamming.metric import Codes
from hashstore.kernels.hamming.probe import Probe, Tally, probe_buckets
from hashstore.kernels.hamming.shortlist import (
    Shortlists,
    radius_from,
    radius_of,
    tighten,
)
from hashstore.kernels.hamming.stopping import estimated_recall, likely_stop
from hashstore.kernels.hamming.structs import (
    CANDIDATES,
    DISTANCE_CALLS,
    FORCED,
    LOOKUPS,
    MOST_K_THAT_SHRINKS,
)
from hashstore.kernels.hamming.verify import MEASURED, SURVIVOR_ROOM, reset, verify
from hashstore.kernels.runtime.intrinsics import LANES, array_at, prefetch, stack_array
from hashstore.kernels.runtime.jit import inlined, routine

PROGRESS = np.dtype([("spent", np.float64), ("lookups", np.int64), ("active", np.int64)])

_UNBOUNDED = 1 << 62


class Planning(NamedTuple):
    segments: Any
    tables: Any
    costs: Any
    row_cost: float  # Of scanning, for this query.
    # A search for the k nearest may spend this share of a scan's cost on probing, in the hope of
    # finding near codes that shrink its radius.
    speculation: float
    recall: float  # These two are as in `codes.searcher.Plan`.
    gains: Any
    progress: Any  # Scratch: one for each segment.
    postings: Any  # Scratch: the query's own, for each table.


@inlined
def _view(planning: Planning, segment: Any, number: int) -> TableView:
    table = planning.tables[number]
    return table_at(table.address, table.bucket_bits, segment.stop - segment.start)


@routine
def _hash_query(
    planning: Planning, segment: Any, first: int, count: int, queries: Any, first_word: int
) -> None:
    """Work out the query's posting for each table, and prefetch its own buckets all together."""
    for number in range(first, first + count):
        table = planning.tables[number]
        terms = array_at(table.terms_address, table.terms_length, np.int64)
        planning.postings[number] = posting_of(queries, first_word, terms)
        prefetch(_view(planning, segment, number).offsets, planning.postings[number] >> 32)
    for number in range(first, first + count):
        view = _view(planning, segment, number)
        start, stop = bucket_span(view, planning.postings[number] >> 32)
        for place in range(start, min(stop + LANES - 1, start + 16 * LANES), LANES):
            prefetch(view.checks, place)


@inlined
def _probe_of(
    planning: Planning, segment: Any, number: int, flips: int, budget: int, near_budget: int
) -> Probe:
    table = planning.tables[number]
    return Probe(
        _view(planning, segment, number),
        table.bucket_bits,
        (table.address // 4 + (1 << table.bucket_bits) + 1) % LANES,
        segment.start,
        planning.postings[number],
        flips,
        budget,
        table.near_bits,
        near_budget,
    )


@inlined
def _ring_budget(radius: int, substrings: int, first: int, count: int) -> int:
    """The most bits in which `count` substrings from `first` on may differ, all together."""
    share, with_one_more = divmod(radius + 1, substrings)
    wrapped = max(first + count - substrings, 0)
    extra = max(min(first + count, with_one_more) - first, 0) + min(wrapped, with_one_more)
    return count * share + extra - 1


@inlined
def _account(costs: Any, tally: Tally, work: Any) -> float:
    """Add a probe's counts to the query's work, and return its estimated cost."""
    work[LOOKUPS] += tally.lookups
    work[CANDIDATES] += tally.postings
    reading = tally.lines * costs.line + tally.verified * costs.verify
    return costs.step + tally.lookups * costs.lookup + reading


@inlined
def _allowance(
    planning: Planning, segment: Any, progress: Any, step: int, last: int, may_shrink: bool
) -> float:
    """What the next step may cost before it is abandoned; negative if it is not worth starting."""
    costs = planning.costs
    rows = segment.stop - segment.start
    scan_cost = rows * planning.row_cost
    before = array_at(segment.lookups_address, segment.indexed_bits + 2, np.float64)
    # Buckets near a query are fuller than the mean, but less so at each step outwards.
    mean_postings = rows / (1 << planning.tables[segment.first_table].bucket_bits)
    usual = costs.lookup + costs.line * (min(mean_postings, 1.0) + mean_postings / LANES)
    seen = (progress.spent - step * costs.step + 16 * usual) / (progress.lookups + 16)
    rate = usual + 0.6 * (seen - usual)

    # If the radius may shrink, assume that a quarter of the remaining steps will not be needed.
    hoped = last - (last - step) // 4 if may_shrink else last
    lookups, overhead = before[hoped + 1] - before[step], (hoped + 1 - step) * costs.step
    if lookups * rate + overhead <= scan_cost:
        return scan_cost
    if may_shrink or lookups * usual + overhead <= scan_cost:
        spare = planning.speculation * scan_cost - progress.spent - costs.step
        if (before[step + 1] - before[step]) * rate <= spare:
            return spare + planning.speculation * scan_cost
    return -1.0


@routine
def probe_substrings(
    planning: Planning,
    options: int,
    last_step: int,
    codes: Codes,
    queries: Any,
    query: int,
    found: Shortlists,
    to_scan: Any,
    work: Any,
) -> None:
    """Search by multi-index hashing, and mark in `to_scan` the segments that it gives up on.

    All segments advance together, so that what one finds can shrink the radius for all. In a search
    for the k nearest, the last step costs the most and can only find ties with the k-th result.
    Ties go to the earlier row, so segments that start after the k-th result skip that step.
    """
    survivors = stack_array(SURVIVOR_ROOM, np.int64)
    reset(survivors)
    active, recall, gains = 0, planning.recall, planning.gains
    may_fill = found.k <= len(codes.data) // codes.words
    for number in range(len(planning.segments)):
        progress = planning.progress[number]
        progress.spent, progress.lookups = 0.0, 0
        progress.active = planning.segments[number].substrings > 0
        to_scan[number] = not progress.active
        active += progress.active

    step = np.int64(0)
    while active and step <= min(radius_of(found, query), last_step):
        for number in range(len(planning.segments)):
            segment, progress = planning.segments[number], planning.progress[number]
            radius = min(radius_from(found, query, segment.start), segment.indexed_bits)
            if not progress.active or step > radius:
                continue
            may_stop = recall < 1 and found.lists[query].settled == found.k
            if (
                may_stop
                and step
                and estimated_recall(gains, segment, step - 1, found, query) >= recall
            ):
                progress.active = False
                active -= 1
                continue
            flips, substring = divmod(step, segment.substrings)
            rows = segment.stop - segment.start
            most_postings = _UNBOUNDED
            if options & FORCED:
                before = array_at(segment.lookups_address, step + 2, np.float64)
                worthwhile = before[step + 1] - before[step] <= rows
            else:
                last = radius
                if may_stop:
                    last = likely_stop(gains, recall, segment, step, radius, found, query)
                may_shrink = found.k <= MOST_K_THAT_SHRINKS
                allowance = _allowance(planning, segment, progress, step, last, may_shrink)
                worthwhile = allowance >= 0
                most_postings = np.int64(allowance / planning.costs.line * LANES)
            if worthwhile:
                if step == 0:
                    needed = min(segment.substrings, radius + 1)
                    first_word = query * codes.words
                    _hash_query(planning, segment, segment.first_table, needed, queries, first_word)
                table = segment.first_table + substring
                spanned = planning.tables[table].spanned
                probe = _probe_of(
                    planning,
                    segment,
                    table,
                    flips,
                    _ring_budget(radius, segment.substrings, substring, 1 + spanned) - flips,
                    _ring_budget(radius, segment.substrings, substring, 1 + min(spanned, 1))
                    - flips,
                )
                tally = probe_buckets(probe, most_postings, survivors, codes, queries, query, found)
                progress.spent += _account(planning.costs, tally, work)
                progress.lookups += tally.lookups
                worthwhile = tally.finished
                if may_fill:  # What this step found may make the next one unnecessary.
                    verify(survivors, codes, queries, query, found)
                    tighten(found, query)
            if not worthwhile:
                progress.active, to_scan[number] = False, True
                active -= 1
        step += 1
    verify(survivors, codes, queries, query, found)
    work[DISTANCE_CALLS] += survivors[MEASURED]


@routine
def probe_subsets(
    planning: Planning,
    forced: bool,
    most_subsets: int,
    codes: Codes,
    queries: Any,
    query: int,
    found: Shortlists,
    to_scan: Any,
    work: Any,
) -> None:
    """Variable-length keys (Ong and Bober): the query's own bucket in each table."""
    survivors = stack_array(SURVIVOR_ROOM, np.int64)
    reset(survivors)
    for number in range(len(planning.segments)):
        segment = planning.segments[number]
        first = segment.first_table + segment.substrings
        allowance = (segment.stop - segment.start) * planning.row_cost
        subsets = min(segment.subsets, most_subsets)
        to_scan[number] = subsets == 0
        _hash_query(planning, segment, first, subsets, queries, query * codes.words)
        for table in range(first, first + subsets):
            budget = planning.tables[table].budget
            probe = _probe_of(planning, segment, table, 0, budget, budget)
            most = _UNBOUNDED if forced else np.int64(allowance / planning.costs.line * LANES)
            tally = probe_buckets(probe, most, survivors, codes, queries, query, found)
            allowance -= _account(planning.costs, tally, work)
            if not tally.finished:
                to_scan[number] = True
                break
    verify(survivors, codes, queries, query, found)
    work[DISTANCE_CALLS] += survivors[MEASURED]
