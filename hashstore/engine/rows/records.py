"""The variable-length parts of rows: the text of a key, a payload, and an object.

They lie one after another in one array. A second array has an entry for each row that has any:
the row, and where each of its three parts ends. A row with none costs nothing.
"""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np

from hashstore.engine.rows import scalars
from hashstore.engine.rows.arrays import RECORD_BYTES as BYTES
from hashstore.engine.rows.arrays import RECORD_ENTRIES as ENTRIES
from hashstore.storage.draft import Draft
from hashstore.storage.snapshot import Snapshot, per_snapshot

KEY_TEXT, PAYLOAD, OBJECT = range(3)
ENTRY_BYTES = 32
_ROWS_PER_WRITE = 1 << 14
_FEWEST_GATHERED, _LONGEST_GATHERED = 64, 256


def append(draft: Draft, first_row: int, parts: Sequence[list[bytes] | None]) -> None:
    """Store the three parts of consecutive rows. A part that is None is empty in all of them."""
    present = [part for part in parts if part is not None]
    if not present:
        return
    count = len(present[0])
    lengths = np.zeros((count, len(parts)), np.int64)
    for number, part in enumerate(parts):
        if part is not None:
            lengths[:, number] = np.fromiter(map(len, part), np.int64, count)
    entries = np.empty((count, 4), np.int64)
    entries[:, 0] = np.arange(first_row, first_row + count)
    entries[:, 1:] = lengths.cumsum().reshape(count, -1) + draft.size(BYTES)
    has_any = np.diff(entries[:, 3], prepend=draft.size(BYTES)) > 0
    draft.append(ENTRIES, entries if has_any.all() else entries[has_any])
    for start in range(0, count, _ROWS_PER_WRITE):  # `join` needs 80 bytes of memory per part.
        in_turn = [b""] * (min(_ROWS_PER_WRITE, count - start) * len(present))
        for number, part in enumerate(present):
            in_turn[number :: len(present)] = part[start : start + _ROWS_PER_WRITE]
        draft.append(BYTES, b"".join(in_turn))
    if draft.manifest.format == 1:
        for encoded in filter(None, parts[PAYLOAD:]):
            note_format(draft, b"".join(encoded))


def note_format(draft: Draft, encoded: bytes) -> None:
    """Upgrade the index if these payloads or objects hold a type that format 1 would misread."""
    if scalars.PATTERN.search(encoded):
        draft.manifest.upgrade(2)


@per_snapshot()
def entries_of(snapshot: Snapshot) -> np.ndarray:
    return snapshot.array(ENTRIES).bytes.view(np.int64).reshape(-1, 4)


def spans(snapshot: Snapshot, rows: np.ndarray, part: int) -> tuple[np.ndarray, np.ndarray]:
    """Where one part of each row starts and stops."""
    entries = entries_of(snapshot)
    if not len(entries):
        return np.zeros_like(rows), np.zeros_like(rows)
    positions = rows
    if len(entries) < snapshot.manifest.rows:
        positions = np.minimum(entries[:, 0].searchsorted(rows), len(entries) - 1)
    snapshot.array(ENTRIES).verify_spans(
        np.maximum(positions - 1, 0) * ENTRY_BYTES, (positions + 1) * ENTRY_BYTES
    )
    own = entries[positions]
    stops = own[:, part + 1]
    starts = own[:, part] if part else entries[positions - 1, 3] * (positions > 0)
    if positions is rows:
        return starts, stops
    is_own = own[:, 0] == rows
    return starts * is_own, stops * is_own


def read(snapshot: Snapshot, rows: np.ndarray, part: int) -> list[bytes]:
    """One part of each row, checked against its checksums."""
    if not len(rows) or not len(entries_of(snapshot)):
        return [b""] * len(rows)
    starts, stops = spans(snapshot, rows, part)
    blob = snapshot.array(BYTES)
    blob.verify_spans(starts, stops)
    if len(rows) >= _FEWEST_GATHERED and 0 < (stops - starts).max() <= _LONGEST_GATHERED:
        return _gathered(blob.bytes, starts, stops)
    data = blob.bytes.data
    return [
        data[start:stop].tobytes()
        for start, stop in zip(starts.tolist(), stops.tolist(), strict=True)
    ]


def _gathered(data: np.ndarray, starts: np.ndarray, stops: np.ndarray) -> list[bytes]:
    """Many short spans. One copy of a window round each lets their cache misses overlap."""
    width = int((stops - starts).max())
    windows = np.ndarray(len(data) - width + 1, f"V{width}", data, strides=(1,))
    firsts = np.minimum(starts, len(windows) - 1)
    copied, shifts = windows[firsts].tobytes(), width * np.arange(len(firsts)) - firsts
    spans = zip((starts + shifts).tolist(), (stops + shifts).tolist(), strict=True)
    return [copied[start:stop] for start, stop in spans]


def note_deleted(draft: Draft, snapshot: Snapshot, rows: np.ndarray) -> None:
    """Add these rows' records to the count of dead bytes, which decides when to compact."""
    sizes = spans(snapshot, rows, OBJECT)[1] - spans(snapshot, rows, KEY_TEXT)[0]
    size = int(sizes.sum() + ENTRY_BYTES * np.count_nonzero(sizes))
    counted_rows, counted = draft.manifest.dead_records
    draft.manifest.dead_records = [counted_rows + len(rows), counted + size]
