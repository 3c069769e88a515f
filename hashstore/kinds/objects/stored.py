"""Stored objects: reading them, keeping them decoded, and finding them again by serial."""

from __future__ import annotations

from typing import Any

import numpy as np

from hashstore.engine.rows import codec, keys, order, records
from hashstore.kinds.objects.distance import Distance
from hashstore.storage.snapshot import Snapshot, per_generation

CACHE_BYTES = 64 << 20
_CACHE_ROWS = 1 << 20
# Roughly what a Python object adds, and how much a container grows when it is decoded.
_OBJECT_BYTES = 120
_CONTAINER_GROWTH = 12


def decoded(snapshot: Snapshot, wanted: np.ndarray) -> list[Any]:
    """Fresh copies of the objects of rows."""
    return list(map(codec.decode, records.read(snapshot, wanted, records.OBJECT)))


def serial_of(snapshot: Snapshot, row: int) -> int:
    return int(order.serials(snapshot, row, row + 1)[0])


def row_of(snapshot: Snapshot, serial: int) -> int:
    """The row with a serial, or -1 if a compaction has dropped it."""
    row = order.first_row_from(snapshot, serial)
    return row if row < snapshot.manifest.rows and serial_of(snapshot, row) == serial else -1


def name_of(snapshot: Snapshot, row: int) -> str:
    return f"key {repr(keys.keys_of(snapshot, np.array([row])).item())[:200]}"


class _Cache:
    """The first objects to be read, up to a size. Nothing is evicted: a scan would evict it all.

    Threads share it without a lock. An object is in place before it is marked as known, and a
    race at worst decodes one twice.
    """

    def __init__(self) -> None:
        self.slots = np.empty(0, object), np.zeros(0, bool)
        self.room = CACHE_BYTES

    def covering(self, rows: int) -> tuple[np.ndarray, np.ndarray]:
        objects, known = self.slots
        if len(known) < min(rows, _CACHE_ROWS):
            more = min(rows + rows // 4, _CACHE_ROWS) - len(known)
            known = np.concatenate([known, np.zeros(more, bool)])
            objects = np.concatenate([objects, np.empty(more, object)])
            self.slots = objects, known
        return objects, known


@per_generation()
def _cache_of(snapshot: Snapshot) -> _Cache:
    return _Cache()


class Objects:
    """The objects of a snapshot, as the distance function sees them.

    Only committed rows are cached, since later ones may be taken back.
    """

    def __init__(self, snapshot: Snapshot, distance: Distance) -> None:
        self.snapshot = snapshot
        self.distance = distance
        self._cache = _cache_of(snapshot)
        self._objects, self._known = self._cache.covering(snapshot.committed_rows)
        self._cached_rows = min(snapshot.committed_rows, _CACHE_ROWS)

    def at(self, rows: np.ndarray) -> list[Any]:
        if not self._cached_rows:
            return decoded(self.snapshot, rows)
        known = self._known.take(rows, mode="clip") & (rows < self._cached_rows)
        objects = self._objects.take(rows, mode="clip")
        if not known.all():
            objects[~known] = self._load(rows[~known])
        return objects.tolist()

    def measure(self, query: Any, rows: np.ndarray, objects: list[Any] | None = None) -> np.ndarray:
        """The distance from `query` to each row. `objects` are theirs, if already at hand."""
        return self.distance.measure(
            query,
            self.at(rows) if objects is None else objects,
            lambda position: f"from the query to {name_of(self.snapshot, rows[position])}",
        )

    def _load(self, rows: np.ndarray) -> np.ndarray:
        encoded = records.read(self.snapshot, rows, records.OBJECT)
        objects = np.fromiter(map(codec.decode, encoded), object, len(rows))
        if self._cache.room > 0:
            sizes = np.fromiter(map(_decoded_size, objects, encoded), np.int64, len(rows))
            kept = (rows < self._cached_rows) & (sizes.cumsum() <= self._cache.room)
            self._cache.room -= int(sizes[kept].sum())
            self._objects[rows[kept]] = objects[kept]
            self._known[rows[kept]] = True
        return objects


def _decoded_size(value: Any, encoded: bytes) -> int:
    growth = _CONTAINER_GROWTH if isinstance(value, list | tuple | dict) else 1
    return _OBJECT_BYTES + growth * len(encoded)
