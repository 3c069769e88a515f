"""Reads stored items back: by key, and a page at a time in insertion order."""

from __future__ import annotations

from collections.abc import Callable, Iterator
from itertools import pairwise, repeat
from typing import Any, TypeVar

import numpy as np

from hashstore.engine.core import Engine
from hashstore.engine.filters import matching
from hashstore.engine.filters.mistakes import require_known_kinds
from hashstore.engine.filters.parsing import Filter
from hashstore.engine.kind import Kind
from hashstore.engine.rows import keys, order, rows
from hashstore.engine.rows.feeds import Feed
from hashstore.engine.rows.key_input import (
    PlainKey,
    UnusableKeyError,
    key_of,
    number_of,
    parse_key,
    parse_keys,
    require_key_type,
    text_of,
)
from hashstore.engine.rows.lookup import lookup_of
from hashstore.engine.rows.members import members_of, payloads_of
from hashstore.engine.search.request import NO_LIMIT
from hashstore.engine.write import row_writer
from hashstore.results import Key, Record
from hashstore.storage.files import IndexFiles
from hashstore.storage.snapshot import View

T = TypeVar("T")

_PAGE_ROWS = 4096
_PAGE_BYTES = 8 << 20
_LISTED_PER_TEST = 8


def record_of(view: View, kind: Kind, key: Any) -> Record:
    if kind.multi:
        found = _rows_of(view, key)
        if not len(found):
            raise KeyError(key)
        return records_of(view, found.min(keepdims=True), kind)[0]
    plain, lookup = parse_key(key), lookup_of(view)
    require_key_type(plain, view.manifest.key_type)
    place = lookup.find(view, plain, number_of(plain))
    if place is None:
        raise KeyError(key)
    key = key if type(key) is str else key_of(plain)
    return tuple.__new__(Record, (key, kind.unpack(lookup.item(place)), lookup.payload(place)))


def get_many(engine: Engine, wanted: Any) -> list[Record | None]:
    return engine.files.read(_records_of_keys, engine.kind, Feed(wanted, "keys").take(NO_LIMIT))


def _records_of_keys(view: View, kind: Kind, wanted: Any) -> list[Record | None]:
    given = parse_keys(wanted, view.manifest.key_type)
    positions, found = keys.find(view, given)
    if kind.multi:
        is_first = keys.key_map_of(view).owners[found] == found
        positions, found = positions[is_first], found[is_first]
    is_whole = len(found) == len(wanted)
    if given.texts is None:
        own_keys = given.numbers[positions].tolist()
    elif is_whole and {str}.issuperset(map(type, wanted)):
        own_keys = wanted
    else:
        own_keys = [text_of(given.texts[position]) for position in positions.tolist()]
    answer: list[Any] = _records(view, found, kind, own_keys)
    if is_whole:
        return answer
    by_position = dict(zip(positions.tolist(), answer, strict=True))
    return list(map(by_position.get, range(len(wanted))))


def holds(engine: Engine, key: Any) -> bool:
    files = engine.files
    try:
        if engine.kind.multi:
            return len(files.read(_rows_of, key)) > 0
        plain = parse_key(key)
        # A transaction's single rows can be asked without making a snapshot of them.
        found = files.in_transaction(row_writer.holds, plain)
        return files.read(_holds, plain, is_brief=True) if found is None else found
    except UnusableKeyError:
        return False


def _holds(view: View, key: PlainKey) -> bool:
    require_key_type(key, view.manifest.key_type)
    return lookup_of(view).find(view, key, number_of(key)) is not None


def _rows_of(view: View, key: object) -> np.ndarray:
    return keys.find(view, parse_keys([key], view.manifest.key_type))[1]


def count(view: View, where: Filter) -> int:
    return len(keys.key_map_of(view).first_rows(matching.matching_rows(view, where)))


def all_keys(engine: Engine, where: Filter | None) -> Iterator[Key]:
    return _pages(engine.files, lambda view, page: keys.keys_of(view, page).tolist(), where)


def all_records(engine: Engine, where: Filter | None) -> Iterator[Record]:
    return _pages(engine.files, lambda view, page: records_of(view, page, engine.kind), where)


def _pages(
    files: IndexFiles, read: Callable[[View, np.ndarray], list[T]], where: Filter | None
) -> Iterator[T]:
    """What `read` gives for the first row of each key that was there when this was called."""

    def begin(view: View) -> int:
        if where is not None:
            require_known_kinds(view, where)
        return order.next_serial(view)

    # Later rows are left out. Otherwise a loop that adds or replaces items would never end.
    end = files.read(begin)

    def page_from(view: View, serial: int) -> tuple[list[T], int] | None:
        start, last = (order.first_row_from(view, bound) for bound in (serial, end))
        if start >= last:
            return None
        found, stop = _next_page(view, where, start, last)
        page = read(view, keys.key_map_of(view).first_rows(found))
        return page, int(order.serials(view, stop - 1, stop)[0]) + 1

    def iterate() -> Iterator[T]:
        serial = 0
        while found := files.read(page_from, serial):
            page, serial = found
            yield from page

    return iterate()


def _next_page(view: View, where: Filter | None, start: int, last: int) -> tuple[np.ndarray, int]:
    """Some live rows that match, from `start` on, and the row at which to carry on."""
    length = rows.page_length(view, _PAGE_ROWS, _PAGE_BYTES)
    spans = where and matching.fewest_spans(view, where, where.root)
    # With a field's index, every page lists all the matches again. That is done only if the matches
    # are so few that it costs less than testing every row once.
    if where and spans and spans.postings**2 < _LISTED_PER_TEST * length * view.manifest.rows:
        found = matching.matching_rows(view, where, spans)
        found = found[found.searchsorted(start) : found.searchsorted(last)]
        stop = int(found[length]) if len(found) > length else last
        keys.verify_keys_of(view, found[:length])
        return found[:length], stop
    stop = min(last, start + length)
    keys.verify_keys(view, start, stop)
    found = rows.live(view, start, stop)
    return found if where is None else matching.kept(view, where, found), stop


def records_of(view: View, firsts: np.ndarray, kind: Kind) -> list[Record]:
    return _records(view, firsts, kind, keys.keys_of(view, firsts).tolist())


def _records(view: View, firsts: np.ndarray, kind: Kind, own_keys: list[Key]) -> list[Record]:
    if len(keys.key_map_of(view).owners):
        positions, members = members_of(view, firsts)
        every = kind.read_items(view, members[np.lexsort((members, positions))])
        edges = positions.searchsorted(np.arange(len(firsts) + 1)).tolist()
        items = [every[start:stop] for start, stop in pairwise(edges)]
    else:
        items = kind.read_items(view, firsts)
    # This skips the constructor of a named tuple, which is slow.
    fields = zip(own_keys, items, payloads_of(view, firsts), strict=True)
    return list(map(tuple.__new__, repeat(Record), fields))
