"""Chooses pivots for a tuning, and finds every stored object's distances to them."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from hashstore.engine.progress import progress_bar
from hashstore.engine.rows import records, rows
from hashstore.kinds.objects.distance import Distance
from hashstore.kinds.objects.family import pivot_distances
from hashstore.kinds.objects.model import Model, Pivots
from hashstore.kinds.objects.stored import Objects, name_of, serial_of
from hashstore.storage.snapshot import Snapshot

# The tuning holds a copy of each pivot, and every process that searches reads it.
_PIVOT_BYTES = 64 << 20
_DRAWS_PER_PIVOT = 20
_PAGE_ROWS = 256
_PAGE_BYTES = 8 << 20


class Choice(NamedTuple):
    """Pivots and their rows. The first few come from the earlier tuning, at positions `kept`."""

    pivots: Pivots
    rows: np.ndarray
    kept: np.ndarray

    @property
    def new_pivots(self) -> int:
        return len(self.rows) - len(self.kept)


def choose(
    snapshot: Snapshot, count: int, earlier: Model | None, seed: int, rng: np.random.Generator
) -> Choice:
    """Up to `count` different objects, at random. Under the same seed, live pivots stay."""
    kept = kept_rows = np.zeros(0, np.int64)
    if earlier and earlier.seed == seed and not snapshot.array(rows.DERIVED).damaged_blocks():
        kept, kept_rows = (part[:count] for part in earlier.pivots.live(snapshot))
    encoded = records.read(snapshot, kept_rows, records.OBJECT)
    chosen = dict(zip(encoded, kept_rows.tolist(), strict=True))
    room = _PIVOT_BYTES - sum(map(len, chosen))
    for row in rows.sample(snapshot, _DRAWS_PER_PIVOT * count, rng).tolist():
        if len(chosen) == count:
            break
        (value,) = records.read(snapshot, np.array([row]), records.OBJECT)
        if value not in chosen and len(value) <= room:
            chosen[value] = row
            room -= len(value)
    pivots = Pivots(list(chosen), [serial_of(snapshot, row) for row in chosen.values()])
    return Choice(pivots, np.array(list(chosen.values()), np.int64), kept)


def measure_rows(
    objects: Objects, choice: Choice, earlier: Model | None, progress: bool
) -> np.ndarray:
    """Each row's distances to the pivots. Deleted rows, and pivots that stay, cost no call."""
    snapshot, kept = objects.snapshot, len(choice.kept)
    distances = np.zeros((snapshot.manifest.rows, len(choice.rows)), np.float32)
    if earlier and kept:
        distances[:, :kept] = pivot_distances(earlier.derived(snapshot))[:, choice.kept]
    if choice.new_pivots:
        new = Pivots(choice.pivots.encoded[kept:], choice.pivots.serials[kept:])
        live = rows.live(snapshot)
        step = rows.page_length(snapshot, _PAGE_ROWS, _PAGE_BYTES)
        with progress_bar(progress, "measuring to pivots", len(live)) as advance:
            for start in range(0, len(live), step):
                page = live[start : start + step]
                distances[page, kept:] = measure_stored(snapshot, objects.distance, new, page)
                advance(len(page))
    return distances


def measure_stored(
    snapshot: Snapshot, distance: Distance, pivots: Pivots, wanted: np.ndarray
) -> np.ndarray:
    encoded = records.read(snapshot, wanted, records.OBJECT)
    return pivots.measure_each(
        snapshot, distance, encoded, lambda position: name_of(snapshot, wanted[position])
    )
