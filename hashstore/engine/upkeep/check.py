"""Finds every fault in an index: sizes, checksums, keys, and tables against rows."""

from __future__ import annotations

import contextlib
from collections.abc import Iterator

import numpy as np

from hashstore.engine.kind import Kind
from hashstore.engine.rows import arrays, keys, order, records, rows
from hashstore.engine.rows.key_input import Keys, fingerprints
from hashstore.engine.tables.building import PlainSource, TableSource, build_table
from hashstore.engine.upkeep.segments import plan_tables
from hashstore.errors import CorruptionError
from hashstore.storage.files import IndexFiles
from hashstore.storage.seal import checksum
from hashstore.storage.snapshot import Snapshot, View
from hashstore.storage.tables import KEY_DATABASE, SegmentEntry, table_database

_PAGE_ROWS = 1 << 18
_BLOCKS_NAMED = 20


def find_problems(files: IndexFiles, kind: Kind) -> list[str]:
    # A new handle reads and verifies everything again, whatever this process has cached.
    try:
        fresh = files.reopened()
    except CorruptionError as error:
        return [str(error), *getattr(error, "__notes__", ())]
    with contextlib.closing(fresh):
        return fresh.read(_problems, kind)


def _problems(view: View, kind: Kind) -> list[str]:
    problems, table_problems = list(_damaged_bytes(view)), list(_damaged_tables(view))
    if not problems:  # On damaged bytes, later checks would repeat the fault or crash.
        problems += _wrong_sizes(view, kind)
    if not problems:
        problems += _tables_against_rows(view, kind)
        if not table_problems:
            problems += _wrong_keys(view)
    return problems + table_problems


def _damaged_bytes(snapshot: Snapshot) -> Iterator[str]:
    for part in (snapshot.tombstones, snapshot.stored_segments, snapshot.tuning):
        if part.problem:
            yield part.problem
    for array in map(snapshot.array, snapshot.manifest.arrays):
        blocks = array.damaged_blocks()
        yield from map(array.describe_damage, blocks[:_BLOCKS_NAMED])
        if len(blocks) > _BLOCKS_NAMED:
            yield f"{array.path}: {len(blocks) - _BLOCKS_NAMED} more blocks fail their checksums"


def _damaged_tables(view: View) -> Iterator[str]:
    if view.stored_segments.problem:
        return
    stored = view.stored_segments.value
    for entry in stored.entries:
        for database, expected in entry.by_database().items():
            try:
                if checksum(view.table(entry, database).words) != expected.checksum:
                    name = stored.name(entry, database)
                    yield f"{name} fails its checksum; compact() will rebuild it"
            except CorruptionError as error:
                yield str(error)


def _wrong_sizes(snapshot: Snapshot, kind: Kind) -> Iterator[str]:
    manifest = snapshot.manifest
    arrays.require_known(snapshot)
    widths = kind.item_bytes, kind.derived_bytes(snapshot), 8 * kind.multi
    for name, width in zip(arrays.ROW_ARRAYS, widths, strict=True):
        if (size := snapshot.array(name).size) != manifest.rows * width:
            path = snapshot.directory / f"{name}.bin"
            yield f"{path} has {size} bytes for {manifest.rows} rows of {width}"
    edges = [0]
    for entry in snapshot.stored_segments.value.entries:
        if entry.start != edges[-1] or not entry.start < entry.stop <= manifest.rows:
            yield f"the segment of rows {entry.start} to {entry.stop} is not next to {edges[-1]}"
        edges.append(entry.stop)


def _tables_against_rows(view: View, kind: Kind) -> Iterator[str]:
    stored, key_map = view.stored_segments.value, keys.key_map_of(view)
    for entry in stored.entries:
        plan = plan_tables(kind, view, entry.start, entry.stop, entry.layout, entry.graphs)
        expected = {name: table.in_memory() for name, table in entry.by_database().items()}
        is_right = {
            table_database(number): _is_table_of(view, entry, table_database(number), source)
            for number, source in enumerate(plan.sources)
        }
        first, last = key_map.listed_before(entry.start), key_map.listed_before(entry.stop)
        if first < last:
            rebuilt = key_map.table(first, last).describe()
            is_right[KEY_DATABASE] = rebuilt == expected.get(KEY_DATABASE)
        for database in sorted(is_right.keys() | expected.keys()):
            if not is_right.get(database):
                name = stored.name(entry, database)
                yield f"{name} does not match the rows; compact() will rebuild it"


def _is_table_of(
    view: View, entry: SegmentEntry, database: bytes, source: TableSource | PlainSource
) -> bool:
    """Most tables are built again, since the same rows always give the same checksum."""
    expected = entry.by_database().get(database)
    if expected is None:
        return False
    if not isinstance(source, PlainSource) or source.is_sound is None:
        return build_table(source, entry.stop - entry.start).describe() == expected.in_memory()
    with contextlib.suppress(CorruptionError):
        words = view.table(entry, database).words
        return checksum(words) != expected.checksum or source.is_sound(words)
    return True  # Its damage is listed already.


def _wrong_keys(view: View) -> Iterator[str]:
    """Every live key must lead back to its own row, and to no other key's."""
    manifest = view.manifest
    key_map = keys.key_map_of(view)
    live_keys = live_rows = reached_rows = 0
    last_serial = -1
    for start in range(0, manifest.rows, _PAGE_ROWS):
        stop = min(start + _PAGE_ROWS, manifest.rows)
        serials = order.serials(view, start, stop)
        if (np.diff(serials, prepend=last_serial) <= 0).any():
            yield f"{view.directory}: the serials of rows {start} to {stop} do not ascend"
        last_serial = serials[-1]

        live = rows.live(view, start, stop)
        live_rows += len(live)
        firsts = key_map.first_rows(live)
        live_keys += len(firsts)
        stored = Keys(key_map.numbers(firsts))
        if manifest.key_type == "str":
            texts = records.read(view, firsts, records.KEY_TEXT)
            stored = Keys(fingerprints(texts), texts)
        positions, found = keys.find(view, stored)
        reached_rows += len(found)
        strays = (key_map.owners[found] if len(key_map.owners) else found) != firsts[positions]
        for position in np.unique(positions[strays])[:_BLOCKS_NAMED].tolist():
            yield f"{view.directory}: the key {stored.key(position)!r} is stored twice"
    if reached_rows < live_rows:
        yield f"{view.directory}: {live_rows - reached_rows} rows cannot be found by their keys"
    if live_keys != manifest.live_keys:
        yield f"{view.directory}: {live_keys} keys are live, not {manifest.live_keys}"
