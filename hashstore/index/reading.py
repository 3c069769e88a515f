"""Reads stored items back: by key, and a page at a time in insertion order."""

from __future__ import annotations

from collections.abc import Callable, Iterator
from itertools import pairwise
from typing import Any, TypeVar

import numpy as np

from hashstore.index import codec, keys, order, records, rows
from hashstore.index.key_input import Keys
from hashstore.results import Record
from hashstore.storage.files import IndexFiles, Reading
from hashstore.storage.snapshot import Snapshot

T = TypeVar("T")
ItemReader = Callable[[Snapshot, np.ndarray], list[Any]]

_PAGE_ROWS = 4096
_PAGE_BYTES = 8 << 20


def pages(files: IndexFiles, read: Callable[[Snapshot, np.ndarray], list[T]]) -> Iterator[T]:
    """What `read` gives for the first row of each key that was there when this was called."""
    # Stopping there lets a loop add or replace items without chasing them for ever.
    end = order.next_serial(files.snapshot())

    def iterate() -> Iterator[T]:
        serial = 0
        while True:
            with Reading(files) as snapshot:
                start, last = (order.first_row_from(snapshot, bound) for bound in (serial, end))
                if start >= last:
                    return
                stop = min(last, start + rows.page_length(snapshot, _PAGE_ROWS, _PAGE_BYTES))
                keys.verify_keys(snapshot, start, stop)
                firsts = keys.KeyMap.of(snapshot).first_rows(rows.live(snapshot, start, stop))
                page = read(snapshot, firsts)
                serial = int(order.serials(snapshot, stop - 1, stop)[0]) + 1
            yield from page

    return iterate()


def payloads_of(snapshot: Snapshot, firsts: np.ndarray) -> list[Any]:
    """The payloads of the keys whose first rows these are."""
    holders = firsts
    if len(keys.KeyMap.of(snapshot).owners):  # The last row of a key that has one.
        latest, key_of_hit = np.unique(firsts, return_inverse=True)
        positions, members = _members(snapshot, latest)
        has_one = np.less(*records.spans(snapshot, members, records.PAYLOAD))
        np.maximum.at(latest, positions[has_one], members[has_one])
        holders = latest[key_of_hit]
    return list(map(codec.decode, records.read(snapshot, holders, records.PAYLOAD)))


def records_of(snapshot: Snapshot, firsts: np.ndarray, read_items: ItemReader) -> list[Record]:
    if len(keys.KeyMap.of(snapshot).owners):
        positions, members = _members(snapshot, firsts)
        every = read_items(snapshot, members[np.lexsort((members, positions))])
        edges = positions.searchsorted(np.arange(len(firsts) + 1)).tolist()
        items = [every[start:stop] for start, stop in pairwise(edges)]
    else:
        items = read_items(snapshot, firsts)
    found = keys.keys_of(snapshot, firsts).tolist()
    return list(map(Record, found, items, payloads_of(snapshot, firsts)))


def _members(snapshot: Snapshot, firsts: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """All rows of some keys with many codes, as `keys.find` gives them."""
    key_map = keys.KeyMap.of(snapshot)
    positions, members = keys.find(snapshot, Keys(key_map.numbers(firsts)))
    own = key_map.owners[members] == firsts[positions]
    return positions[own], members[own]
