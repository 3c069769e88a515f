"""Rows as the engine sees them, whatever they hold."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from hashstore.engine.rows import arrays, keys, records
from hashstore.engine.rows.key_input import Keys
from hashstore.storage import tombstones
from hashstore.storage.draft import Draft
from hashstore.storage.snapshot import Snapshot

ITEMS, DERIVED = arrays.ITEMS, arrays.DERIVED


@dataclass
class Rows:
    """Consecutive rows to be appended. Each part has one entry per row, or is None if absent."""

    count: int
    items: np.ndarray | None = None
    objects: list[bytes] | None = None
    derived: np.ndarray | None = None
    keys: Keys | None = None
    payloads: list[bytes] | None = None
    owners: np.ndarray | None = None
    # Each row's position in the caller's batch, for error messages, if some items were left out.
    positions: np.ndarray | None = None

    @staticmethod
    def packed(item: bytes, has_fixed_width: bool) -> Rows:
        if has_fixed_width:
            return Rows(1, items=np.frombuffer(item, np.uint8)[None])
        return Rows(1, objects=[item])

    @staticmethod
    def joined(pieces: list[Rows]) -> Rows:
        """The items of some pieces, of which there is at least one."""
        count = sum(piece.count for piece in pieces)
        if pieces[0].items is None:
            return Rows(count, objects=[own for piece in pieces for own in piece.objects or ()])
        return Rows(count, np.concatenate([p.items for p in pieces if p.items is not None]))

    def at(self, positions: np.ndarray) -> Rows:
        """Some of these rows, with their items, keys and payloads."""

        def picked(values: list[bytes] | None) -> list[bytes] | None:
            return values and [values[i] for i in positions.tolist()]

        items = None if self.items is None else self.items[positions]
        some = Rows(len(positions), items, picked(self.objects), positions=positions)
        some.keys, some.payloads = self.keys and self.keys.at(positions), picked(self.payloads)
        return some


def append(draft: Draft, rows: Rows) -> None:
    """Write rows as they are. Without keys they get automatic ones."""
    first_row = draft.manifest.rows
    for name in arrays.ROW_ARRAYS:
        if (values := getattr(rows, name)) is not None:
            draft.append(name, values)
    if rows.keys is None:
        keys.append_counting(draft, draft.manifest.next_key, rows.count)
    else:
        keys.append(draft, rows.keys)
    records.append(draft, first_row, [rows.keys and rows.keys.texts, rows.payloads, rows.objects])
    draft.manifest.rows += rows.count


def fixed_width(snapshot: Snapshot, name: str) -> np.ndarray:
    """One of the `ROW_ARRAYS` as a matrix of bytes. Not checked against its checksums."""
    data, rows = snapshot.array(name).bytes, snapshot.manifest.rows
    return data.reshape(rows, len(data) // max(rows, 1))


def verified(snapshot: Snapshot, name: str, rows: np.ndarray) -> np.ndarray:
    """A copy of some rows of `fixed_width`, checked against its checksums."""
    values = fixed_width(snapshot, name)
    width = values.shape[1]
    if len(rows) > 16 and np.ptp(rows) < 4 * len(rows):
        snapshot.array(name).verify(int(rows.min()) * width, int(rows.max() + 1) * width)
    else:
        snapshot.array(name).verify_spans(rows * width, (rows + 1) * width)
    return values.take(rows, axis=0)


def verified_span(snapshot: Snapshot, name: str, start: int, stop: int) -> np.ndarray:
    """Some consecutive rows of `fixed_width`, checked against its checksums."""
    values = fixed_width(snapshot, name)
    snapshot.array(name).verify(start * values.shape[1], stop * values.shape[1])
    return values[start:stop]


def page_length(snapshot: Snapshot, most_rows: int, most_bytes: int) -> int:
    """How many rows of average size to read at a time."""
    stored = sum(size for size, _ in snapshot.manifest.arrays.values())
    return max(1, min(most_rows, most_bytes * snapshot.manifest.rows // max(stored, 1)))


def live(snapshot: Snapshot, start: int = 0, stop: int | None = None) -> np.ndarray:
    stop = snapshot.manifest.rows if stop is None else stop
    return tombstones.live_rows(snapshot.tombstones.value, start, stop)


def sample(snapshot: Snapshot, count: int, rng: np.random.Generator) -> np.ndarray:
    """Up to `count` distinct live rows in random order, without listing every row."""
    manifest = snapshot.manifest
    live_share = (manifest.rows - manifest.dead_rows) / max(manifest.rows, 1)
    draws = min(manifest.rows, int(1.5 * (count + 16) / max(live_share, 1e-9)))
    drawn = rng.choice(manifest.rows, draws, replace=False)
    return drawn[~tombstones.are_dead(snapshot.tombstones.value, drawn)][:count]
