"""The index of a field: a table in each segment, and tables in memory over the tail.

Tables are built from the payloads alone, like any other, so writes store nothing for them.
"""

from __future__ import annotations

import contextlib
from functools import partial
from typing import Any, NamedTuple

import numpy as np

from hashstore import kernels
from hashstore.engine.rows import arrays
from hashstore.engine.rows.records import ENTRY_BYTES
from hashstore.engine.tables.building import PlainSource
from hashstore.engine.tables.tail import Run, tail_runs
from hashstore.errors import CorruptionError, InputError
from hashstore.kernels.filters.structs import PAYLOADS, RUN, TABLE_HEADER
from hashstore.kernels.memory import struct, structs
from hashstore.storage.snapshot import Snapshot, View, per_snapshot
from hashstore.storage.tables import table_database

MAX_FIELDS = 32
_MOST_TABLE_BYTES = (4 << 30) - (1 << 20)  # LMDB's limit on a value.
_KINDS_WORD = TABLE_HEADER.names.index("kinds")  # type: ignore[union-attr]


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


def checked_names(names: tuple[Any, ...]) -> list[str]:
    for name in names:
        if not isinstance(name, str) or name.startswith("$"):
            raise InputError(
                f"a field's name must be a str that does not start with $, not {repr(name)[:80]}; "
                'give each as an argument of its own: index_fields("a", "b")'
            )
    distinct = list(dict.fromkeys(map(str.__str__, names)))
    if len(distinct) > MAX_FIELDS:
        raise InputError(f"an index can have {MAX_FIELDS} indexed fields, not {len(distinct)}")
    return distinct


def names_of(snapshot: Snapshot) -> list[str]:
    return [field[0] for field in snapshot.manifest.fields]


def sources(snapshot: Snapshot, start: int, stop: int) -> list[PlainSource]:
    """The tables of a segment's fields. They are stored after the tables that searches use."""
    return [PlainSource(partial(build, snapshot, name, start, stop)) for name in names_of(snapshot)]


def build(snapshot: Snapshot, field: str, start: int, stop: int) -> np.ndarray:
    """A field's table over some rows, as bytes."""
    building, payloads = kernels.filters.building, payloads_of(snapshot)
    name = np.frombuffer(field.encode("utf-8", "surrogatepass"), np.uint8)
    count, room = stop - start, -1
    while count > room:
        room = count
        places, rows = np.empty(room, np.int64), np.empty(room, np.uint32)
        count = building.list_postings(payloads, name, start, stop, places, rows)
    places, rows, numbers = places[:count], rows[:count], np.empty(count, np.uint32)
    slots = np.zeros(1 << (count * 3 // 2).bit_length(), np.int64)
    places = places[: building.number_values(payloads, places, numbers, slots)]
    del slots

    keys = np.empty_like(places)
    kinds = building.rough_order(payloads, places, keys)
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
    """None if the field has no index."""
    names = names_of(view)
    if field not in names:
        return None
    place, runs = names.index(field), []
    for entry in view.stored_segments.value.entries:
        table = view.table(entry, table_database(len(entry.tables) - len(names) + place))
        runs.append(Run(entry.start, entry.stop, table.words.view(np.uint8)))
    runs += tail_runs(
        view, (RUN, field), view.tail_start, view.manifest.rows, partial(build, view, field)
    )
    kinds = int(view.manifest.fields[place][1])
    for run in runs:
        kinds |= int.from_bytes(run.table[8 * _KINDS_WORD :][:8], "little")
    described = structs(RUN, ((run.table, len(run.table), run.start) for run in runs))
    return FieldTables(described, kinds)


def carried_over(view: View, names: list[str]) -> list[Any]:
    """`Manifest.fields` for a copy of the index.

    The copy drops deleted rows, so its manifest must remember the kinds of value that they held.
    """
    fields = []
    for name in names:
        tables = None
        with contextlib.suppress(CorruptionError):  # The copy will rebuild a damaged table.
            tables = tables_of(view, name)
        fields.append([name, tables.kinds & 0xFFF if tables else 0])
    return fields
