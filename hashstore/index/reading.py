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
    if not len(keys.KeyMap.of(snapshot).owners):
        return list(map(codec.decode, records.read(snapshot, firsts, records.PAYLOAD)))
    members, spans = _members(snapshot, firsts)
    given = records.read(snapshot, members, records.PAYLOAD)
    return [codec.decode(next(filter(None, reversed(given[span])), b"")) for span in spans]


def records_of(snapshot: Snapshot, firsts: np.ndarray, read_items: ItemReader) -> list[Record]:
    if len(keys.KeyMap.of(snapshot).owners):
        members, spans = _members(snapshot, firsts)
        every = read_items(snapshot, members)
        items = [every[span] for span in spans]
    else:
        items = read_items(snapshot, firsts)
    found = keys.keys_of(snapshot, firsts).tolist()
    return list(map(Record, found, items, payloads_of(snapshot, firsts)))


def _members(snapshot: Snapshot, firsts: np.ndarray) -> tuple[np.ndarray, list[slice]]:
    """All rows of some keys with many codes, and which of those belong to each key."""
    key_map = keys.KeyMap.of(snapshot)
    positions, members = keys.find(snapshot, Keys(key_map.numbers(firsts)))
    own = key_map.owners[members] == firsts[positions]
    positions, members = positions[own], members[own]
    edges = positions.searchsorted(np.arange(len(firsts) + 1)).tolist()
    return members[np.lexsort((members, positions))], [slice(*edge) for edge in pairwise(edges)]
