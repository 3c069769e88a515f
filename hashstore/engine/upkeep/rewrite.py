"""Copies the live rows of an index into a new generation: compaction, tuning and backup."""

from __future__ import annotations

import contextlib
import time
from collections.abc import Callable, Iterator
from typing import Any, NamedTuple

import numpy as np

from hashstore.engine.filters import tables as field_tables
from hashstore.engine.kind import Kind
from hashstore.engine.progress import progress_bar
from hashstore.engine.rows import arrays, keys, order, records, rows
from hashstore.engine.rows.key_input import Keys
from hashstore.engine.rows.rows import Rows
from hashstore.engine.upkeep import merge_policy
from hashstore.engine.upkeep.segments import build_segment
from hashstore.interrupts import pause_point
from hashstore.log import log
from hashstore.storage import tombstones
from hashstore.storage.catalog import Catalog
from hashstore.storage.draft import Draft, drafting
from hashstore.storage.files import IndexFiles
from hashstore.storage.generation import Generation
from hashstore.storage.seal import FORMAT
from hashstore.storage.snapshot import Snapshot, View

_PAGE_ROWS = 1 << 18
_PAGE_BYTES = 16 << 20
_CATCH_UP_ROUNDS, _MOST_ROWS_BEHIND, _MOST_BYTES_BEHIND = 8, 1 << 14, 4 << 20


class Retuning(NamedTuple):
    """A new tuning, and how to compute its derived values for some ascending rows of the source.

    `derive` may be slow. It runs under the writer lock only if rows keep being added through every
    round of catching up.
    """

    encoded: bytes | None
    derive: Callable[[Snapshot, np.ndarray], np.ndarray] | None = None


def compact(files: IndexFiles, kind: Kind, progress: bool) -> None:
    with files.maintaining():
        began = time.monotonic()
        rewrite(files, kind, progress=progress)
        count, seconds = files.manifest().rows, time.monotonic() - began
    log.info("index %r: compaction of %d rows took %.3f s", files.pointer.name, count, seconds)


def index_fields(files: IndexFiles, kind: Kind, names: tuple[Any, ...]) -> None:
    fields = field_tables.checked_names(names)
    files.require_writable()
    files.require_no_transaction()
    if not files.read(field_tables.are_indexed, fields):
        with files.maintaining():
            rewrite(files, kind, fields=fields)


def back_up(files: IndexFiles, kind: Kind, target: Catalog) -> None:
    """Copy an index, as of its last commit, into another store."""
    with contextlib.closing(files.reopened()) as committed:
        source = committed.read(_source, None)
    pointer = files.pointer
    target.create(
        pointer.name, pointer.kind, pointer.settings, lambda new: Copy(*source, new, kind).fill()
    )


def _source(view: View, fields: list[str] | None) -> tuple[Snapshot, list[Any]]:
    """What a copy starts from. It needs no table afterwards."""
    names = field_tables.names_of(view) if fields is None else fields
    return view, field_tables.carried_over(view, names)


def rewrite(
    files: IndexFiles,
    kind: Kind,
    retuning: Retuning | None = None,
    progress: bool = False,
    upgrade: bool = True,
    fields: list[str] | None = None,
) -> None:
    """Replace the current generation while others read and write. Needs the maintenance lock.

    With `upgrade` the copy is in the newest format, and otherwise it keeps the original's format.
    It indexes `fields`, or by default the fields that the original indexes.
    """
    # A new handle verifies every block again, including those that passed their checksums earlier.
    with contextlib.closing(files.reopened()) as fresh, files.next_generation() as target:
        copy = Copy(*fresh.read(_source, fields), target, kind, retuning, upgrade)
        copy.fill(progress)
        # Writers wait while the last rows are copied, and the user's code must not run then.
        most_behind = rows.page_length(fresh.snapshot(), _MOST_ROWS_BEHIND, _MOST_BYTES_BEHIND)
        most_behind *= not (retuning and retuning.derive and kind.calls_user_code)
        for rounds_left in reversed(range(_CATCH_UP_ROUNDS)):
            copy.catch_up(fresh.snapshot())
            if rounds_left >= _CATCH_UP_ROUNDS - 2:  # Later rounds must be quick, to catch up.
                copy.index_tail()
            with files.exclusive() as current:
                source = fresh.snapshot()
                behind = source.manifest.rows - copy.source_rows
                if not rounds_left or behind <= most_behind:
                    copy.catch_up(source)
                    files.switch(current, target)
                    if (version := target.latest().manifest.format) > source.manifest.format:
                        name, earlier = files.pointer.name, source.manifest.format
                        log.info("index %r: upgraded from format %d to %d", name, earlier, version)
                    return


class Copy:
    """Fills `target`, which nobody else has open. Every row is checked against its checksum."""

    def __init__(
        self,
        source: Snapshot,
        fields: list[Any],
        target: Generation,
        kind: Kind,
        retuning: Retuning | None = None,
        upgrade: bool = True,
    ) -> None:
        arrays.require_known(source)
        self.source_rows = 0
        self._least_format = FORMAT if upgrade else 1
        self._fields = field_tables.in_format(
            fields, max(source.manifest.format, self._least_format)
        )
        self._first = source
        self._target = target
        self._kind = kind
        self._retuning = retuning
        # Rows that are already deleted are left out. A row that is deleted during the copy is still
        # copied, and then deleted there too. `_mirrored` has the deletes that the copy reflects.
        self._dropped = self._mirrored = source.tombstones.value
        counts = np.bitwise_count(self._dropped)
        self._dropped_before = np.concatenate([[0], counts.cumsum(dtype=np.int64)])

    def fill(self, progress: bool = False) -> None:
        source = self._first
        with (
            self._draft(source) as draft,
            progress_bar(progress, "copying rows", source.manifest.rows) as advance,
        ):
            if self._retuning:
                draft.set_tuning(self._retuning.encoded)
            else:
                draft.set_tuning(source.tuning.value, source.manifest.tuning_id)
            for start, stop in self._pages(source):
                live = rows.live(source, start, stop)
                if len(live):
                    order.append(draft, order.serials(source, start, stop)[live - start])
                    rows.append(draft, self._read(source, live))
                advance(stop - start)
            draft.manifest.serial_offset = order.next_serial(source) - draft.manifest.rows
        self.index_tail(progress, however_short=bool(draft.manifest.tuning_id))

    def catch_up(self, source: Snapshot) -> None:
        """Copy what has been added and deleted since."""
        with self._draft(source) as draft:
            for start, stop in self._pages(source):
                rows.append(draft, self._read(source, np.arange(start, stop)))
            dead = source.tombstones.value
            if dead is not self._mirrored:
                draft.kill(self._renumbered(tombstones.newly_dead(self._mirrored, dead)))
                self._mirrored = dead

    def index_tail(self, progress: bool = False, however_short: bool = False) -> None:
        snapshot = self._target.latest()
        start, total = snapshot.tail_start, snapshot.manifest.rows
        weight = self._kind.row_weight(snapshot)
        if not however_short and not merge_policy.tail_is_due(total - start, total, weight):
            return
        with progress_bar(progress, "building tables", total - start) as advance:
            while start < total:
                size = merge_policy.even_split(total - start)
                build_segment(
                    self._target.latest(),
                    start,
                    start + size,
                    self._kind,
                    lambda: contextlib.nullcontext(self._target),
                    lambda share, size=size: advance(share * size),  # type: ignore[misc]
                )
                start += size

    @contextlib.contextmanager
    def _draft(self, source: Snapshot) -> Iterator[Draft]:
        with drafting(self._target) as draft:
            yield draft
            for field in ("live_keys", "key_type", "next_key", "notes"):
                setattr(draft.manifest, field, getattr(source.manifest, field))
            draft.manifest.fields = self._fields
            draft.manifest.format = max(source.manifest.format, self._least_format)
            draft.commit()

    def _pages(self, source: Snapshot) -> Iterator[tuple[int, int]]:
        """The rows not yet copied, in spans of bounded size."""
        total = source.manifest.rows
        step = rows.page_length(source, _PAGE_ROWS, _PAGE_BYTES)
        for start in range(self.source_rows, total, step):
            pause_point()
            self.source_rows = min(start + step, total)
            keys.verify_keys(source, start, self.source_rows)
            yield start, self.source_rows

    def _read(self, source: Snapshot, wanted: np.ndarray) -> Rows:
        key_map = keys.key_map_of(source)
        copied = Rows(len(wanted))
        for name in arrays.ROW_ARRAYS:
            if name != rows.DERIVED or self._retuning is None:
                setattr(copied, name, rows.verified(source, name, wanted))
        texts = None
        if source.manifest.key_type == "str":
            texts = records.read(source, wanted, records.KEY_TEXT)
        copied.keys = Keys(key_map.numbers(wanted), texts)
        if len(records.entries_of(source)):
            copied.payloads = records.read(source, wanted, records.PAYLOAD)
            copied.objects = records.read(source, wanted, records.OBJECT)
        if len(key_map.owners):
            copied.owners = self._renumbered(key_map.owners[wanted])
        if self._retuning is not None and self._retuning.derive is not None:
            copied.derived = self._retuning.derive(source, wanted)
        return copied

    def _renumbered(self, kept: np.ndarray) -> np.ndarray:
        """The row numbers in the copy, given those in the source."""
        words = np.minimum(kept >> 6, len(self._dropped))
        dropped = self._dropped_before[words]
        inside = words < len(self._dropped)
        earlier_bits = (np.uint64(1) << (kept[inside] & 63).astype(np.uint64)) - np.uint64(1)
        dropped[inside] += np.bitwise_count(self._dropped[words[inside]] & earlier_bits)
        return kept - dropped
