"""The index of a field: a table in each segment, and tables in memory over the tail.

Tables are built from the payloads alone, like any other, so writes store nothing for them.

Format 2 follows no path, and files decimals and arrays as equal to nothing. A field that was
indexed in it keeps those rules until the index is copied, so that all its tables agree and earlier
releases can share them. Its tables are used only while the rules make no difference.
"""

from __future__ import annotations

import contextlib
from functools import partial
from typing import Any, NamedTuple

import numpy as np

from hashstore import kernels
from hashstore.engine.rows import arrays, rows
from hashstore.engine.rows.records import ENTRY_BYTES
from hashstore.engine.tables.building import PlainSource
from hashstore.engine.tables.tail import Run, tail_runs
from hashstore.errors import CorruptionError, InputError
from hashstore.kernels.filters.structs import (
    ARRAY,
    DECIMAL,
    INCOMPLETE,
    MISSING,
    OTHER,
    PAYLOADS,
    RUN,
    TABLE_HEADER,
)
from hashstore.kernels.memory import struct, structs
from hashstore.storage.snapshot import Snapshot, View, per_segments, per_snapshot
from hashstore.storage.tables import table_database

MAX_FIELDS = 32
_MOST_TABLE_BYTES = (4 << 30) - (1 << 20)  # LMDB's limit on a value.
# In a field's entry in the manifest, this follows the name and the kinds.
_RULES_OF_FORMAT_3 = 3
_FILED_KINDS = (1 << MISSING) - 1
_ROWS_PER_CALL = 1 << 20


@per_snapshot()
def payloads_of(snapshot: Snapshot) -> np.ndarray:
    """The snapshot's PAYLOADS struct."""
    data, entries = (snapshot.array(name).bytes for name in arrays.RECORD_ARRAYS)
    stored, dead = (
        (data, len(data), entries, len(entries) // ENTRY_BYTES),
        snapshot.tombstones.value,
    )
    return struct(PAYLOADS, *stored, snapshot.manifest.rows, dead, len(dead))


def given_payloads(encoded: list[bytes]) -> np.ndarray:
    """The struct of payloads that are not in an index. Their rows are their places in the list."""
    data = np.frombuffer(b"".join(encoded), np.uint8)
    entries = np.zeros((len(encoded), 4), np.int64)
    entries[:, 0], entries[:, 2] = np.arange(len(encoded)), np.cumsum(list(map(len, encoded)))
    entries[1:, 1] = entries[:-1, 2]
    return struct(PAYLOADS, data, len(data), entries, len(entries), len(entries), 0, 0)


def checked_name(name: Any, advice: str) -> str:
    if not isinstance(name, str) or name.startswith("$"):
        raise InputError(
            f"a field's name must be a str that does not start with $, not {repr(name)[:80]}; "
            + advice
        )
    return str.__str__(name)


def checked_names(names: tuple[Any, ...]) -> list[str]:
    advice = 'give each as an argument of its own: index_fields("a", "b")'
    distinct = list(dict.fromkeys(checked_name(name, advice) for name in names))
    if len(distinct) > MAX_FIELDS:
        raise InputError(f"an index can have {MAX_FIELDS} indexed fields, not {len(distinct)}")
    return distinct


def names_of(snapshot: Snapshot) -> list[str]:
    return [field[0] for field in snapshot.manifest.fields]


def sources(snapshot: Snapshot, start: int, stop: int) -> list[PlainSource]:
    """The tables of a segment's fields. They are stored after the tables that searches use."""
    return [
        PlainSource(partial(build, snapshot, field[0], start, stop, _is_of_format_2(field)))
        for field in snapshot.manifest.fields
    ]


def _is_of_format_2(field: list[Any]) -> bool:
    return len(field) == 2


def _encoded(field: str) -> np.ndarray:
    return np.frombuffer(field.encode("utf-8", "surrogatepass"), np.uint8)


def build(
    snapshot: Snapshot, field: str, start: int, stop: int, as_format_2: bool = False
) -> np.ndarray:
    """A field's table over some rows, as bytes."""
    building, payloads, name = kernels.filters.building, payloads_of(snapshot), _encoded(field)
    count, room = stop - start, -1
    while count > room:
        room = count
        places, rows = np.empty(room, np.int64), np.empty(room, np.uint32)
        count, flags = building.list_postings(
            payloads, name, start, stop, as_format_2, places, rows
        )
    places, rows, numbers = places[:count], rows[:count], np.empty(count, np.uint32)
    slots = np.zeros(1 << (count * 3 // 2).bit_length(), np.int64)
    places = places[: building.number_values(payloads, places, numbers, slots)]
    del slots

    keys = np.empty_like(places)
    kinds = flags | building.rough_order(payloads, places, keys)
    order = keys.argsort()
    building.break_ties(payloads, places, keys, order)
    firsts = np.zeros(len(places) + 1, np.uint32)
    np.cumsum(np.bincount(numbers, minlength=len(places))[order], out=firsts[1:])
    cursors, filed = np.empty(len(places), np.uint32), np.empty_like(rows)
    cursors[order] = firsts[:-1]
    building.file_rows(numbers, rows, cursors, filed)

    # Items of 64 bits are copied into the table, in its order. Scanning them there is far quicker
    # than fetching each from its own place in the array of items.
    size = TABLE_HEADER.itemsize + 12 * len(places) + 4 + 4 * count
    items = snapshot.array(arrays.ITEMS)
    has_items = items.size == 8 * snapshot.manifest.rows and size + 8 * count < _MOST_TABLE_BYTES
    copied = items.bytes.view(np.int64)[start:stop].take(filed) if has_items else places[:0]
    header = np.array([len(places), count, kinds, (rows[1:] == rows[:-1]).any(), has_items])
    return np.concatenate(
        [part.view(np.uint8) for part in (header, places[order], copied, firsts, filed)]
    )


class FieldTables(NamedTuple):
    """One field's tables over all the rows of a snapshot, as RUN structs.

    `kinds` is a mask of the kinds of value that the field has ever held.
    """

    runs: np.ndarray
    kinds: int


@per_snapshot()
def tables_of(view: View, field: str) -> FieldTables | None:
    """None if the field has no index, or one that lacks some of its values."""
    names = names_of(view)
    if field not in names or is_outdated(view, field):
        return None
    runs = _stored_runs(view, field)
    runs += tail_runs(
        view, (RUN, field), view.tail_start, view.manifest.rows, partial(build, view, field)
    )
    kinds = int(view.manifest.fields[names.index(field)][1])
    for run in runs:
        kinds |= int(_header(run.table)["kinds"])
    if kinds >> INCOMPLETE & 1:
        return None
    described = structs(RUN, ((run.table, len(run.table), run.start) for run in runs))
    return FieldTables(described, kinds & _FILED_KINDS)


def _stored_runs(view: View, field: str) -> list[Run]:
    names, runs = names_of(view), []
    for entry in view.stored_segments.value.entries:
        database = table_database(len(entry.tables) - len(names) + names.index(field))
        runs.append(Run(entry.start, entry.stop, view.table(entry, database).words.view(np.uint8)))
    return runs


def _header(table: np.ndarray) -> np.void:
    return table[: TABLE_HEADER.itemsize].view(TABLE_HEADER)[0]


@per_segments()
def is_outdated(view: View, field: str) -> bool:
    """Whether an indexed field has tables of format 2 that may lack what a filter matches."""
    if not _is_of_format_2(view.manifest.fields[names_of(view).index(field)]):
        return False
    return "." in field or any(
        kinds_in(view, field, _rows_filed_as_other(run)) & (1 << DECIMAL | 1 << ARRAY)
        for run in _stored_runs(view, field)
    )


def _rows_filed_as_other(run: Run) -> np.ndarray:
    """The rows whose values a table takes to equal nothing. They are its first postings."""
    values, postings, kinds, _, has_items = _header(run.table).item()
    firsts = TABLE_HEADER.itemsize + 8 * values + 8 * postings * bool(has_items)
    count = int.from_bytes(run.table[firsts + 4 : firsts + 8], "little") * (kinds >> OTHER & 1)
    filed = run.table[firsts + 4 * (values + 1) :][: 4 * count]
    return filed.view(np.uint32).astype(np.int64) + run.start


def kinds_in(snapshot: Snapshot, field: str, tested: np.ndarray) -> int:
    """A mask of the kinds of value that a field has in some rows. This reads no table."""
    kinds, payloads, name = 0, payloads_of(snapshot), _encoded(field)
    for start in range(0, len(tested), _ROWS_PER_CALL):
        part = tested[start : start + _ROWS_PER_CALL]
        kinds |= kernels.filters.building.kinds_in(payloads, name, part)
    return kinds


def held_kinds(view: View, field: str) -> int:
    """The kinds that a field's tables have, or without those, the kinds in the live payloads."""
    with contextlib.suppress(CorruptionError):  # A copy must be able to rebuild a damaged table.
        if tables := tables_of(view, field):
            return tables.kinds
    kinds, total = 0, view.manifest.rows
    for start in range(0, total, _ROWS_PER_CALL):
        kinds |= kinds_in(view, field, rows.live(view, start, min(start + _ROWS_PER_CALL, total)))
    return kinds & _FILED_KINDS


def outdated(view: View) -> list[str]:
    """The indexed fields whose tables are not used until the index is copied."""
    with contextlib.suppress(CorruptionError):
        return [name for name in names_of(view) if is_outdated(view, name)]
    return []


def are_indexed(view: View, names: list[str]) -> bool:
    """Whether these are just the fields that have an index, and each can be used."""
    return set(names) == set(names_of(view)) and not outdated(view)


def carried_over(view: View, names: list[str]) -> list[Any]:
    """The name and the kinds of each field, for a copy of the index.

    The copy drops deleted rows, so its manifest must remember the kinds of value that they held.
    """
    indexed = names_of(view)
    return [[name, held_kinds(view, name) if name in indexed else 0] for name in names]


def in_format(carried: list[Any], version: int) -> list[Any]:
    """`Manifest.fields` for a copy that starts in a format, and builds all its tables anew."""
    return [[*field, _RULES_OF_FORMAT_3] for field in carried] if version >= 3 else carried
