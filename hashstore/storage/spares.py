"""Open files and buffers that are kept for the next write. Making them would double its cost."""

from __future__ import annotations

import contextlib
from typing import Any

from hashstore.storage import system

# Only the latest few writers keep theirs, so that many indexes need no more descriptors than a few.
_MOST_KEPT = 16

# Whoever takes a spare has the only reference to it, and a spare closes when it is dropped. So no
# thread can have a descriptor closed under it.
_kept: dict[object, Any] = {}

system.around_fork(after_in_child=_kept.clear)


def take(owner: object) -> Any:
    """What `owner` last kept, or None."""
    return _kept.pop(owner, None)


def keep(owner: object, spare: Any) -> None:
    _kept[owner] = spare
    if len(_kept) > _MOST_KEPT:
        with contextlib.suppress(RuntimeError, KeyError):  # Another thread got there first.
            del _kept[next(iter(_kept))]
