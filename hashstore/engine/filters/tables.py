"""The index of a field: a table in each segment, and tables in memory over the tail.

Tables are built from the payloads alone, like any other, so writes store nothing for them.
"""

from __future__ import annotations

import contextlib
import struct
from functools import partial
from typing import Any, NamedTuple

import numpy as np

from hashstore import kernels
from hashstore.engine.rows import arrays
from hashstore.engine.rows.records import ENTRY_BYTES
from hashstore.engine.tables.building import PlainSource
from hashstore.errors import CorruptionError, InputError
from hashstore.kernels.filters.structs import RUN, TABLE_HEADER
from hashstore.storage.snapshot import Snapshot
from hashstore.storage.tables import MAX_SEGMENT_ROWS, table_database

MAX_FIELDS = 32
_MOST_TABLE_BYTES = (4 << 30) - (1 << 20)  # LMDB's limit on a value.
_KINDS_WORD = TABLE_HEADER.names.index("kinds")  # type: ignore[union-attr]


class Payloads:
    """Payloads as the kernels take them. Keeps alive what `address` leads to."""

    __slots__ = ("_memory", "address")

    def __init__(self, fields: tuple[int, ...], memory: Any) -> None:
        record = np.frombuffer(struct.pack("<7q", *fields), np.int64)
        self.address, self._memory = record.ctypes.data, (record, memory)

    @staticmethod
    def of(snapshot: Snapshot) -> Payloads:
        found = snapshot.cache.get(Payloads)
        if found is None:
            data, entries = map(snapshot.array, arrays.RECORD_ARRAYS)
            dead = snapshot.tombstones.value
            fields = (data.address, data.size, entries.address, entries.size // ENTRY_BYTES)
            found = snapshot.cache[Payloads] = Payloads(
                (*fields, snapshot.manifest.rows, dead.ctypes.data, len(dead)),
                (data, entries, dead),
            )
        return found

    @staticmethod
    def given(encoded: list[bytes]) -> Payloads:
        """Payloads that are not in an index. Their rows are their positions in the list."""
        data = np.frombuffer(b"".join(encoded), np.uint8)
        entries = np.zeros((len(encoded), 4), np.int64)
        entries[:, 0], entries[:, 2] = np.arange(len(encoded)), np.cumsum(list(map(len, encoded)))
        entries[1:, 1] = entries[:-1, 2]
        fields = (data.ctypes.data, len(data), entries.ctypes.data, len(entries))
        return Payloads((*fields, len(entries), 0, 0), (data, entries))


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
    building, payloads = kernels.filters.building, Payloads.of(snapshot)
    name = np.frombuffer(field.encode("utf-8", "surrogatepass"), np.uint8)
    count, room = stop - start, -1
    while count > room:
        room = count
        places, rows = np.empty(room, np.int64), np.empty(room, np.uint32)
        count = building.list_postings(payloads.address, name, start, stop, places, rows)
    places, rows, numbers = places[:count], rows[:count], np.empty(count, np.uint32)
    slots = np.zeros(1 << (count * 3 // 2).bit_length(), np.int64)
    places = places[: building.number_values(payloads.address, places, numbers, slots)]
    del slots

    keys = np.empty_like(places)
    kinds = building.rough_order(payloads.address, places, keys)
    order = keys.argsort()
    building.break_ties(payloads.address, places, keys, order)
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


class _Run(NamedTuple):
    start: int
    stop: int
    table: np.ndarray


class FieldTables(NamedTuple):
    """One field's tables over all the rows of a snapshot, described as the kernels take them.

    `kinds` is a mask of the kinds of value that the field has ever held.
    """

    runs: list[_Run]
    described: np.ndarray
    address: int
    kinds: int


def tables_of(snapshot: Snapshot, field: str) -> FieldTables | None:
    """None if the field has no index. The snapshot's own tables must be valid."""
    loaded = snapshot.cache.get(FieldTables)
    if loaded is None:
        loaded = snapshot.cache[FieldTables] = dict.fromkeys(names_of(snapshot))
    tables = loaded.get(field)
    if tables is None and field in loaded:
        tables = loaded[field] = _load(snapshot, field)
    return tables


def _load(snapshot: Snapshot, field: str) -> FieldTables:
    stored, names = snapshot.stored_segments.value, names_of(snapshot)
    runs = []
    for entry in stored.entries:
        number = len(entry.tables) - len(names) + names.index(field)
        table = stored.table(entry, table_database(number)).words.view(np.uint8)
        runs.append(_Run(entry.start, entry.stop, table))
    runs += _tail_runs(snapshot, field)
    described = np.array([(t.ctypes.data, len(t), start) for start, _, t in runs], RUN)
    kinds = int(snapshot.manifest.fields[names.index(field)][1])
    for run in runs:
        kinds |= struct.unpack_from("<q", run.table.data, 8 * _KINDS_WORD)[0]
    return FieldTables(runs, described, described.ctypes.data, kinds)


def _tail_runs(snapshot: Snapshot, field: str) -> list[_Run]:
    """Tables in memory over the tail, reusing those that earlier snapshots built.

    New rows get a new table. It absorbs the latest tables that are no larger, so they stay few.
    """
    covered, total = snapshot.tail_start, snapshot.manifest.rows
    runs: list[_Run] = []
    for run in snapshot.lasting.get((_Run, field), ()):
        if run.start == covered and run.stop <= total:
            runs.append(run)
            covered = run.stop
    while covered < total:
        stop = min(total, covered + MAX_SEGMENT_ROWS)
        while runs and covered - runs[-1].start <= stop - covered <= MAX_SEGMENT_ROWS // 2:
            covered = runs.pop().start
        runs.append(_Run(covered, stop, build(snapshot, field, covered, stop)))
        covered = stop
    snapshot.lasting[_Run, field] = runs
    return runs


def carried_over(snapshot: Snapshot, names: list[str]) -> list[Any]:
    """`Manifest.fields` for a copy of the index.

    The copy drops deleted rows, so its manifest must remember the kinds of value that they held.
    """
    fields = []
    for name in names:
        tables = None
        with contextlib.suppress(CorruptionError):  # The copy will rebuild a damaged table.
            tables = tables_of(snapshot, name)
        fields.append([name, tables.kinds & 0xFFF if tables else 0])
    return fields
