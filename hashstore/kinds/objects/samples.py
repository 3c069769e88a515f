"""A few remembered distances, which show whether an index is reopened with another function.

A sample is `[query, stored, distance]` in the manifest's notes. A small object is copied there, so
the sample still serves after its row is deleted. A large object is named by its serial instead,
because every commit writes the notes again.
"""

from __future__ import annotations

import math
import reprlib
from itertools import pairwise
from typing import Any

import numpy as np

from hashstore.engine.rows import codec, order, records, rows
from hashstore.errors import SchemaError
from hashstore.kinds.objects.distance import Distance
from hashstore.kinds.objects.stored import decoded, row_of, serial_of
from hashstore.storage.draft import Draft
from hashstore.storage.snapshot import Snapshot

SAMPLES = 5
_NOTE = "sample distances"
_LARGEST_COPY = 200
_ROWS_LOOKED_BACK = 64
# Wide enough for single precision, and for a sum taken in another order.
_RELATIVE_ERROR = 1e-4
_ERROR_NEAR_ZERO = 1e-6

Sample = list[Any]


def noted(snapshot: Snapshot) -> list[Sample]:
    """The samples whose objects can still be read."""
    return [
        sample
        for sample in snapshot.manifest.notes.get(_NOTE, [])
        if all(isinstance(side, bytes) or row_of(snapshot, side) >= 0 for side in sample[:2])
    ]


def measure_more(snapshot: Snapshot, distance: Distance, new: list[bytes]) -> list[Sample]:
    """The samples that are still lacking, from the last stored object and those about to be added.

    A large new object is given as `~position`, since it has no serial yet.
    """
    wanted = SAMPLES - len(noted(snapshot))
    if wanted <= 0:
        return []
    total = snapshot.manifest.rows
    last = rows.live(snapshot, max(total - _ROWS_LOOKED_BACK, 0), total)[-1:]
    sides = {
        encoded: serial_of(snapshot, int(last[0]))
        for encoded in records.read(snapshot, last, records.OBJECT)
    }
    for position in range(0, len(new), max(len(new) // (wanted + 1), 1)):
        sides.setdefault(new[position], ~position)
    return [
        [*(side if len(side) <= _LARGEST_COPY else sides[side] for side in pair), value]
        for *pair, value in measure_chain(distance, list(sides)[: wanted + 1])
    ]


def measure_chain(distance: Distance, encoded: list[bytes]) -> list[Sample]:
    """A sample from each object to the next. An invalid distance is left for a search to report."""
    return [
        [*pair, value]
        for pair in pairwise(encoded)
        if not math.isnan(value := distance.between(*map(codec.decode, pair)))
    ]


def note(draft: Draft, measured: list[Sample]) -> list[Sample]:
    """Keep what `measure_more` gave, just before its objects are appended, and return it."""
    snapshot = draft.snapshot()
    first = order.next_serial(snapshot)
    placed = [
        [*(first + ~side if isinstance(side, int) and side < 0 else side for side in pair), value]
        for *pair, value in measured
    ]
    draft.manifest.notes = draft.manifest.notes | {_NOTE: (noted(snapshot) + placed)[:SAMPLES]}
    return placed


def require_agreement(
    snapshot: Snapshot, distance: Distance, samples: list[Sample], name: str
) -> None:
    def read(side: bytes | int) -> Any:
        if isinstance(side, bytes):
            return codec.decode(side)
        return decoded(snapshot, np.array([row_of(snapshot, side)]))[0]

    scale = max((value for *_, value in samples if value < math.inf), default=0.0)
    for *pair, expected in samples:
        query, stored = map(read, pair)
        given = distance.between(query, stored)
        if not math.isclose(
            given, expected, rel_tol=_RELATIVE_ERROR, abs_tol=_ERROR_NEAR_ZERO * scale
        ):
            raise SchemaError(
                f"index {name!r} was built with a function that gives {expected!r} from "
                f"{reprlib.repr(query)} to {reprlib.repr(stored)}, and this one gives {given!r}; "
                "pass the same function, or add the objects to a new index"
            )
