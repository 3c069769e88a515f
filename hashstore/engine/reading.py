"""Reads stored items back: by key, and a page at a time in insertion order."""

from __future__ import annotations

from collections.abc import Callable, Iterator
from itertools import pairwise
from typing import Any, TypeVar

import numpy as np

from hashstore.engine.filters import matching
from hashstore.engine.filters.parsing import Filter
from hashstore.engine.rows import codec, keys, order, records, rows
from hashstore.engine.rows.key_input import Keys
from hashstore.results import Record
from hashstore.storage.files import IndexFiles, Reading
from hashstore.storage.snapshot import Snapshot

T = TypeVar("T")
ItemReader = Callable[[Snapshot, np.ndarray], list[Any]]

_PAGE_ROWS = 4096
_PAGE_BYTES = 8 << 20
_LISTED_PER_TEST = 8


def pages(
    files: IndexFiles, read: Callable[[Snapshot, np.ndarray], list[T]], where: Filter | None
) -> Iterator[T]:
    """What `read` gives for the first row of each key that was there when this was called."""
    with Reading(files) as snapshot:
        # Later rows are left out. Otherwise a loop that adds or replaces items would never end.
        end = order.next_serial(snapshot)
        if where is not None:
            matching.require_known_kinds(snapshot, where)

    def iterate() -> Iterator[T]:
        serial = 0
        while True:
            with Reading(files) as snapshot:
                start, last = (order.first_row_from(snapshot, bound) for bound in (serial, end))
                if start >= last:
                    return
                found, stop = _next_page(snapshot, where, start, last)
                page = read(snapshot, keys.KeyMap.of(snapshot).first_rows(found))
                serial = int(order.serials(snapshot, stop - 1, stop)[0]) + 1
            yield from page

    return iterate()


def _next_page(
    snapshot: Snapshot, where: Filter | None, start: int, last: int
) -> tuple[np.ndarray, int]:
    """Some live rows that match, from `start` on, and the row at which to carry on."""
    length = rows.page_length(snapshot, _PAGE_ROWS, _PAGE_BYTES)
    spans = where and matching.fewest_spans(snapshot, where, where.root)
    # With a field's index, every page lists all the matches again. That is done only if the matches
    # are so few that it costs less than testing every row once.
    if where and spans and spans.postings**2 < _LISTED_PER_TEST * length * snapshot.manifest.rows:
        found = matching.matching_rows(snapshot, where, spans)
        found = found[found.searchsorted(start) : found.searchsorted(last)]
        stop = int(found[length]) if len(found) > length else last
        keys.verify_keys_of(snapshot, found[:length])
        return found[:length], stop
    stop = min(last, start + length)
    keys.verify_keys(snapshot, start, stop)
    found = rows.live(snapshot, start, stop)
    return found if where is None else matching.kept(snapshot, where, found), stop


def payloads_of(snapshot: Snapshot, firsts: np.ndarray) -> list[Any]:
    """The payloads of the keys whose first rows these are."""
    holders = firsts
    if len(keys.KeyMap.of(snapshot).owners):
        # With `multi=True`, a key's payload is that of its last row that has one.
        latest, key_of_hit = np.unique(firsts, return_inverse=True)
        positions, members = members_of(snapshot, latest)
        has_one = np.less(*records.spans(snapshot, members, records.PAYLOAD))
        np.maximum.at(latest, positions[has_one], members[has_one])
        holders = latest[key_of_hit]
    return list(map(codec.decode, records.read(snapshot, holders, records.PAYLOAD)))


def records_of(snapshot: Snapshot, firsts: np.ndarray, read_items: ItemReader) -> list[Record]:
    if len(keys.KeyMap.of(snapshot).owners):
        positions, members = members_of(snapshot, firsts)
        every = read_items(snapshot, members[np.lexsort((members, positions))])
        edges = positions.searchsorted(np.arange(len(firsts) + 1)).tolist()
        items = [every[start:stop] for start, stop in pairwise(edges)]
    else:
        items = read_items(snapshot, firsts)
    found = keys.keys_of(snapshot, firsts).tolist()
    return list(map(Record, found, items, payloads_of(snapshot, firsts)))


def members_of(snapshot: Snapshot, firsts: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """All rows of some keys with many codes, as `keys.find` gives them."""
    key_map = keys.KeyMap.of(snapshot)
    positions, members = keys.find(snapshot, Keys(key_map.numbers(firsts)))
    own = key_map.owners[members] == firsts[positions]
    return positions[own], members[own]
