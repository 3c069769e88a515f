"""Searches an index that does not fit in memory, by asking for its pages before they are needed.

The search kernel would wait for one page at a time, while a disk can fetch dozens at once. So this
module first walks the same tables for many queries together. It asks for all the pages of the
bucket offsets, then those of the check words, then the rows, then the codes. Asking is only a hint
to the operating system, and changes no answer.
"""

from __future__ import annotations

from collections.abc import Iterator

import numpy as np

from hashstore import kernels
from hashstore.engine.search.request import Answers, even_spans
from hashstore.kernels.hamming.structs import (
    FORCED,
    LOOKUPS,
    METHOD_BITS,
    MIH,
    MOST_K_THAT_SHRINKS,
    SCAN,
    VARLEN,
)
from hashstore.kinds.codes.directory import SegmentTables
from hashstore.kinds.codes.hashing import flip_masks
from hashstore.kinds.codes.searcher import Plan, Searcher
from hashstore.storage.paging import ask_for

# Blocks are small, so that their pages are still in memory when the kernel reads them.
_LOOKUPS_PER_BLOCK, _MOST_LOOKUPS_PER_QUERY = 1 << 13, 1 << 16
_NEAREST_QUERIES_PER_BLOCK = 32
_STAGES, _MOST_ADDRESSES = 4, 1 << 18
# A search for the k nearest may spend this share of a scan's cost on probing, in the hope of
# finding near codes that shrink its radius.
_SPECULATION = 0.2


def search_cold(
    searcher: Searcher, queries: np.ndarray, plan: Plan, threads: int
) -> Answers | None:
    """Probe a large index that may not be in memory yet, with reads of single pages.

    None if the search should run with the usual read-ahead instead, as a scan should.
    """
    pager, answers = searcher.directory.pager, None
    if pager.begin_sparse(searcher.codes, len(queries)):
        try:
            probe = search_by_tables if pager.uncached else Searcher.by_tables_alone
            answers = probe(searcher, queries, plan, threads)
        finally:
            pager.end_sparse(searcher.codes, answers and int(answers.work[:, LOOKUPS].sum()))
    return answers


def search_by_tables(
    searcher: Searcher, queries: np.ndarray, plan: Plan, threads: int
) -> Answers | None:
    """As `Searcher.by_tables_alone`, but asks for the pages first. None if a scan is needed.

    A scan reads in order, so the system's own read-ahead serves it.
    """
    method = plan.options & METHOD_BITS
    if method == SCAN or not len(queries):
        return None
    lookups = _lookups_by_step(searcher, plan.radius)
    affordable = _affordable_lookups(searcher, plan, len(queries))
    deepens = (
        method == MIH and plan.k <= MOST_K_THAT_SHRINKS and lookups[-1] > _SPECULATION * affordable
    )
    needed = plan.last_step * len(searcher.directory.segments) if method == VARLEN else lookups[-1]
    if not deepens and needed > affordable:
        return searcher.by_tables_alone(queries, plan, threads)
    longest = _NEAREST_QUERIES_PER_BLOCK if deepens else int(_LOOKUPS_PER_BLOCK // needed) + 1
    answers = []
    for span in even_spans(len(queries), longest, 1):
        block = queries[span]
        if deepens:
            _ask_step_by_step(searcher, block, plan, lookups, affordable)
        else:
            _ask(searcher, block, plan, range(len(lookups)), np.full(len(block), plan.radius))
        found = searcher.by_tables_alone(block, plan, threads)
        if found is None:
            return None
        answers.append(found)
    return Answers.joined(answers)


def _lookups_by_step(searcher: Searcher, radius: int) -> np.ndarray:
    """For each step up to the radius, how many buckets of all segments are probed by its end."""
    totals = (segment.layout.lookups for segment in searcher.directory.segments)
    return np.sum([own.take(np.arange(1, radius + 2), mode="clip") for own in totals], axis=0)


def _affordable_lookups(searcher: Searcher, plan: Plan, queries: int) -> float:
    """About how many lookups the planner would make for a query before it chose a scan."""
    costs = searcher.costs
    scanning = len(searcher.codes) * (costs.scan_pooled + costs.scan_planes / queries)
    return min(
        np.inf if plan.options & FORCED else scanning / costs.lookup, _MOST_LOOKUPS_PER_QUERY
    )


def _ask_step_by_step(
    searcher: Searcher, queries: np.ndarray, plan: Plan, lookups: np.ndarray, affordable: float
) -> None:
    """Ask for the pages of a search for the k nearest, whose last step is not known in advance.

    After each step the search is run that far, to learn which queries need the next.
    """
    radii, made = np.full(len(queries), plan.radius), np.zeros(len(queries), np.int64)
    for step, total in enumerate(lookups):
        going = radii >= step
        if total > _SPECULATION * affordable:
            going &= lookups[radii] <= affordable
        queries, radii, made = queries[going], radii[going], made[going]
        if not len(queries):
            return
        _ask(searcher, queries, plan, range(step, step + 1), radii)
        found = searcher.many(queries, plan.by(MIH, step), 1)
        full = found.counts == plan.k
        radii[full] = found.distances[found.offsets[1:][full] - 1]
        radii[found.work[:, LOOKUPS] == made] = 0  # It has stopped early, at its recall.
        made = found.work[:, LOOKUPS]


def _ask(
    searcher: Searcher, queries: np.ndarray, plan: Plan, steps: range, radii: np.ndarray
) -> None:
    """Ask for the pages that some steps will read, or with VARLEN those of the subsets."""
    probes = []
    for segment in searcher.directory.segments:
        codes, hashes = searcher.codes[segment.start : segment.stop], segment.layout.hashes
        for number, budgets, masks in _probed_tables(segment, plan, steps, radii):
            table = segment.tables[number]
            postings = hashes[number].source(queries.view(np.uint8)).postings(0, len(queries))
            probes.append((table.words, table.bucket_bits, codes, postings, budgets, masks))
    addresses = np.empty(_MOST_ADDRESSES, np.int64)
    for stage in range(_STAGES):
        count = 0
        for probe in probes:
            count += kernels.hamming.addresses.list_addresses(*probe, stage, addresses[count:])
        if not count:
            return
        ask_for(addresses[:count])


def _probed_tables(
    segment: SegmentTables, plan: Plan, steps: range, radii: np.ndarray
) -> Iterator[tuple[int, np.ndarray, np.ndarray]]:
    """For each table that is probed: its number, each query's budget, and the bucket masks.

    A budget is the most bits that may differ in bucket and check word; see `kernels.hamming.plan`.
    """
    count = len(segment.layout.substrings)
    if plan.options & METHOD_BITS == VARLEN:
        for number, hashed in enumerate(segment.layout.subsets[: plan.last_step], count):
            yield number, np.full(len(radii), hashed.budget), flip_masks(0, 0)
        return
    for number, hashed in enumerate(segment.layout.substrings):
        flips = [step // count for step in steps if step % count == number]
        if flips:
            masks = flip_masks(hashed.bucket_bits, flips[-1])
            spanned = (number + np.arange(hashed.spanned + 1)) % count
            budgets = ((radii[:, None] - spanned) // count).sum(axis=1) + hashed.spanned
            yield number, budgets, masks[np.bitwise_count(masks) >= flips[0]]
