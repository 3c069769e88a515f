"""Finds every fault in an index: sizes, checksums, keys, and tables against rows."""

from __future__ import annotations

from collections.abc import Callable, Iterator

import numpy as np

from hashstore.engine.rows import arrays, keys, order, records, rows
from hashstore.engine.rows.key_input import Keys, fingerprints
from hashstore.engine.tables.building import build_table
from hashstore.engine.upkeep.segments import Planner, plan_tables
from hashstore.errors import CorruptionError
from hashstore.storage.files import IndexFiles, Reading
from hashstore.storage.seal import checksum
from hashstore.storage.snapshot import Snapshot
from hashstore.storage.tables import KEY_DATABASE, table_database

_PAGE_ROWS = 1 << 18
_BLOCKS_NAMED = 20


def find_problems(
    files: IndexFiles, planner: Planner, row_bytes: Callable[[Snapshot], dict[str, int]]
) -> list[str]:
    # A new handle reads and verifies everything again, whatever this process has cached.
    try:
        fresh = files.reopened()
    except CorruptionError as error:
        return [str(error), *getattr(error, "__notes__", ())]
    try:
        with Reading(fresh) as snapshot:
            problems = list(_damaged_bytes(snapshot))
            table_problems = list(_damaged_tables(snapshot))
            if not problems:  # On damaged bytes, later checks would repeat the fault or crash.
                problems += _wrong_sizes(snapshot, row_bytes(snapshot))
            if not problems:
                problems += _tables_against_rows(snapshot, planner)
                if not table_problems:
                    problems += _wrong_keys(snapshot)
            return problems + table_problems
    finally:
        fresh.close()


def _damaged_bytes(snapshot: Snapshot) -> Iterator[str]:
    for part in (snapshot.tombstones, snapshot.stored_segments, snapshot.tuning):
        if part.problem:
            yield part.problem
    for array in snapshot.arrays.values():
        blocks = array.damaged_blocks()
        yield from map(array.describe_damage, blocks[:_BLOCKS_NAMED])
        if len(blocks) > _BLOCKS_NAMED:
            yield f"{array.path}: {len(blocks) - _BLOCKS_NAMED} more blocks fail their checksums"


def _damaged_tables(snapshot: Snapshot) -> Iterator[str]:
    if snapshot.stored_segments.problem:
        return
    stored = snapshot.stored_segments.value
    for entry in stored.entries:
        for database, expected in entry.by_database().items():
            try:
                if checksum(stored.table(entry, database).words) != expected.checksum:
                    name = stored.name(entry, database)
                    yield f"{name} fails its checksum; compact() will rebuild it"
            except CorruptionError as error:
                yield str(error)


def _wrong_sizes(snapshot: Snapshot, row_bytes: dict[str, int]) -> Iterator[str]:
    manifest = snapshot.manifest
    arrays.require_known(snapshot)
    for name in arrays.ROW_ARRAYS:
        width = row_bytes.get(name, 0)
        if (size := snapshot.array(name).size) != manifest.rows * width:
            path = snapshot.directory / f"{name}.bin"
            yield f"{path} has {size} bytes for {manifest.rows} rows of {width}"
    edges = [0]
    for entry in snapshot.stored_segments.value.entries:
        if entry.start != edges[-1] or not entry.start < entry.stop <= manifest.rows:
            yield f"the segment of rows {entry.start} to {entry.stop} is not next to {edges[-1]}"
        edges.append(entry.stop)


def _tables_against_rows(snapshot: Snapshot, planner: Planner) -> Iterator[str]:
    """Build each table again and compare checksums. The same rows always give the same table."""
    stored = snapshot.stored_segments.value
    key_map = keys.KeyMap.of(snapshot)
    for entry in stored.entries:
        plan = plan_tables(planner, snapshot, entry.start, entry.stop, entry.layout)
        rebuilt = {
            table_database(number): build_table(source, entry.stop - entry.start).describe()
            for number, source in enumerate(plan.sources)
        }
        first, last = key_map.listed_before(entry.start), key_map.listed_before(entry.stop)
        if first < last:
            rebuilt[KEY_DATABASE] = key_map.table(first, last).describe()
        expected = entry.by_database()
        for database in sorted(rebuilt.keys() | expected.keys()):
            if rebuilt.get(database) != expected.get(database):
                name = stored.name(entry, database)
                yield f"{name} does not match the rows; compact() will rebuild it"


def _wrong_keys(snapshot: Snapshot) -> Iterator[str]:
    """Every live key must lead back to its own row, and to no other key's."""
    manifest = snapshot.manifest
    key_map = keys.KeyMap.of(snapshot)
    live_keys = live_rows = reached_rows = 0
    last_serial = -1
    for start in range(0, manifest.rows, _PAGE_ROWS):
        stop = min(start + _PAGE_ROWS, manifest.rows)
        serials = order.serials(snapshot, start, stop)
        if (np.diff(serials, prepend=last_serial) <= 0).any():
            yield f"{snapshot.directory}: the serials of rows {start} to {stop} do not ascend"
        last_serial = serials[-1]

        live = rows.live(snapshot, start, stop)
        live_rows += len(live)
        firsts = key_map.first_rows(live)
        live_keys += len(firsts)
        stored = Keys(key_map.numbers(firsts))
        if manifest.key_type == "str":
            texts = records.read(snapshot, firsts, records.KEY_TEXT)
            stored = Keys(fingerprints(texts), texts)
        positions, found = keys.find(snapshot, stored)
        reached_rows += len(found)
        strays = (key_map.owners[found] if len(key_map.owners) else found) != firsts[positions]
        for position in np.unique(positions[strays])[:_BLOCKS_NAMED].tolist():
            yield f"{snapshot.directory}: the key {stored.key(position)!r} is stored twice"
    if reached_rows < live_rows:
        yield f"{snapshot.directory}: {live_rows - reached_rows} rows cannot be found by their keys"
    if live_keys != manifest.live_keys:
        yield f"{snapshot.directory}: {live_keys} keys are live, not {manifest.live_keys}"
