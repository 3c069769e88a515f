"""Refuses a batch of searches whose answer cannot fit in memory, before it has filled memory."""

from __future__ import annotations

import math
from typing import Any

from hashstore.engine.kind import Search
from hashstore.engine.search.request import Answers, Request
from hashstore.engine.search.selection import EVERY_ROW
from hashstore.errors import Error
from hashstore.storage import machine
from hashstore.storage.snapshot import Snapshot

# The memory that one hit takes, counting the one copy that is made on its way to the caller. A text
# key or a payload adds a Python object.
_BYTES_PER_HIT, _BYTES_PER_OBJECT = 32, 64
# A part of a batch is cut so that it should take no more than this share of the memory.
_SHARE_PER_PART = 1 / 16


class TooLargeError(Error, MemoryError):
    """The answer to a search does not fit in memory."""


def too_large(queries: int, hits: int | None = None) -> TooLargeError:
    size = "" if hits is None else f" has {hits:,} hits or more, and"
    return TooLargeError(
        f"the answer to {queries:,} {'query' if queries == 1 else 'queries'}{size} does not fit "
        "in memory; search fewer at a time, or give a smaller k or radius"
    )


def within_memory(
    search: Search,
    request: Request,
    queries: Any,
    threads: int,
    snapshot: Snapshot,
    payloads: bool,
    most_each: int | None = None,
) -> Answers:
    """Run a search, in parts if the answer could be too large to hold.

    A query has at most one hit for each key, unless `most_each` says otherwise.
    """
    manifest, count, selection = snapshot.manifest, len(queries), request.selection
    most_each = min(request.k, most_each or manifest.live_keys)
    if selection.only_listed:
        most_each = min(most_each, len(selection.listed))
    if count * most_each < 1 << 20:
        return search(queries, threads)
    objects = (manifest.key_type == "str") + bool(payloads)
    room = machine.usable_bytes() // (_BYTES_PER_HIT + _BYTES_PER_OBJECT * objects)
    if count * most_each <= room:
        return search(queries, threads)
    if request.radius == math.inf and selection is EVERY_ROW:
        raise too_large(count, count * most_each)

    # The first part is small enough to fit even if every query finds the most hits that it can.
    # Later parts are sized by the hits per query that have been found so far.
    parts, done, hits, each = [], 0, 0, float(most_each)
    while done < count:
        length = max(int(room * (_SHARE_PER_PART if done else 0.25) / each), 1)
        parts.append(search(queries[done : done + length], threads))
        done, hits = done + length, hits + len(parts[-1].rows)
        if hits > room:
            raise too_large(count, hits)
        each = 1 + max(hits / done, len(parts[-1].rows) / length)
    return Answers.joined(parts)
