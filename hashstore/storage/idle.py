"""Lets go of the files of idle indexes, so that a process can use any number of them."""

from __future__ import annotations

import weakref
from typing import Protocol

from hashstore.storage import machine

# An open index takes three descriptors, a dozen maps and up to 2 MB of memory. All of them together
# take at most half of the descriptors that the process may have, and a small share of its memory.
MOST_OPEN, _FEWEST_OPEN = 2048, 4
_DESCRIPTORS_ALLOWED_PER_INDEX, _BYTES_ALLOWED_PER_INDEX = 6, 12 << 20


class Resting(Protocol):
    was_used: bool

    def rest(self) -> bool:
        """Close the files until the next call. False if that cannot be done just now."""


# Oldest first.
_open: weakref.WeakKeyDictionary[Resting, None] = weakref.WeakKeyDictionary()


def make_room() -> None:
    """Call it, holding `LMDB_LOCK`, before opening an index."""
    if len(_open) < _FEWEST_OPEN:
        return
    by_descriptors = machine.most_descriptors() // _DESCRIPTORS_ALLOWED_PER_INDEX
    by_memory = machine.usable_bytes() // _BYTES_ALLOWED_PER_INDEX
    most = max(min(MOST_OPEN, by_descriptors, by_memory), _FEWEST_OPEN)
    # An index that was used since we last looked gets a second chance, at the back of the line. So
    # a search only has to set a flag, and need not reorder the line.
    for _ in range(2 * len(_open)):
        oldest = next(iter(_open), None)
        if oldest is None or len(_open) < most:
            return
        del _open[oldest]
        was_used, oldest.was_used = oldest.was_used, False
        if was_used or not oldest.rest():
            _open[oldest] = None


def note_open(index: Resting) -> None:
    _open[index] = None


def note_closed(index: Resting) -> None:
    _open.pop(index, None)
