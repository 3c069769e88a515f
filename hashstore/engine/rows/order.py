"""Serials: places in insertion order that survive compaction, which renumbers rows.

Between its reads an iterator remembers only a serial, so it need not hold a snapshot.

Rows that a compaction copied have their serials stored in pages. A page is three numbers: its first
row, its first serial, and where its gaps end in a second array. The gaps are the differences
between its serials, compressed. A page of consecutive serials stores no gaps. A row that was added
after the compaction stores nothing: its serial is its row plus a constant.
"""

from __future__ import annotations

import zlib

import numpy as np

from hashstore.engine.rows.arrays import SERIAL_GAPS as GAPS
from hashstore.engine.rows.arrays import SERIAL_PAGES as PAGES
from hashstore.storage.draft import Draft
from hashstore.storage.snapshot import Snapshot, per_generation


def next_serial(snapshot: Snapshot) -> int:
    return snapshot.manifest.rows + snapshot.manifest.serial_offset


def append(draft: Draft, serials: np.ndarray) -> None:
    """Store the serials of the next rows as a page. All earlier rows must be in pages too."""
    if serials[-1] - serials[0] >= len(serials):
        # Store the first byte of every gap, then the second, and so on. The higher bytes are nearly
        # all zero, so this compresses well.
        planes = np.diff(serials).view(np.uint8).reshape(-1, 8).T
        draft.append(GAPS, zlib.compress(planes.tobytes(), 1))
    draft.append(PAGES, np.array([draft.manifest.paged_rows, serials[0], draft.size(GAPS)]))
    draft.manifest.paged_rows += len(serials)


def serials(snapshot: Snapshot, start: int, stop: int) -> np.ndarray:
    """The serials of rows `start` to `stop`."""
    manifest = snapshot.manifest
    pages = _pages(snapshot)
    parts = []
    while start < min(stop, manifest.paged_rows):
        number = int(pages[:, 0].searchsorted(start, "right")) - 1
        first_row = int(pages[number, 0])
        parts.append(_page(snapshot, number)[start - first_row : stop - first_row])
        start += len(parts[-1])
    return np.concatenate([*parts, np.arange(start, stop) + manifest.serial_offset])


def first_row_from(snapshot: Snapshot, serial: int) -> int:
    """The first row whose serial is at least `serial`, or the number of rows."""
    manifest = snapshot.manifest
    if serial >= manifest.paged_rows + manifest.serial_offset:
        return min(serial - manifest.serial_offset, manifest.rows)
    pages = _pages(snapshot)
    number = int(pages[:, 1].searchsorted(serial, "right")) - 1
    if number < 0:
        return 0
    return int(pages[number, 0] + _page(snapshot, number).searchsorted(serial))


def _pages(snapshot: Snapshot) -> np.ndarray:
    snapshot.array(PAGES).verify()
    return snapshot.array(PAGES).bytes.view(np.int64).reshape(-1, 3)


@per_generation(most=1)
def _page(snapshot: Snapshot, number: int) -> np.ndarray:
    pages = _pages(snapshot)
    first_row, first_serial, stop = pages[number].tolist()
    start = int(pages[number - 1, 2]) if number else 0
    end_row = pages[number + 1, 0] if number + 1 < len(pages) else snapshot.manifest.paged_rows
    offsets = np.arange(end_row - first_row)
    if start < stop:
        snapshot.array(GAPS).verify(start, stop)
        planes = np.frombuffer(
            zlib.decompress(snapshot.array(GAPS).bytes.data[start:stop]), np.uint8
        )
        np.cumsum(planes.reshape(8, -1).T.copy().view(np.int64), out=offsets[1:])
    offsets += first_serial
    return offsets
