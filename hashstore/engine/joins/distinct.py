"""`add_distinct`: adds the items that are far from all the others."""

from __future__ import annotations

from collections.abc import Iterable
from typing import Any

import numpy as np

from hashstore.engine.core import Engine
from hashstore.engine.filters import matching
from hashstore.engine.filters.parsing import Filter
from hashstore.engine.filters.tables import given_payloads
from hashstore.engine.joins import duplicates
from hashstore.engine.joins.join import Items, Join, Side
from hashstore.engine.kind import JoinableKind
from hashstore.engine.rows import codec
from hashstore.engine.rows.key_input import PlainKey, parse_key, require_key_type
from hashstore.engine.rows.keys import keys_of
from hashstore.engine.rows.rows import Rows
from hashstore.engine.search.request import Answers, Request, checked_radius, thread_count
from hashstore.engine.search.running import answers_in
from hashstore.engine.write import row_writer
from hashstore.engine.write.batch import Batch
from hashstore.engine.write.writes import Adder
from hashstore.errors import InputError
from hashstore.interrupts import interruptible
from hashstore.results import Hit
from hashstore.storage.draft import Draft
from hashstore.storage.snapshot import Snapshot

Matches = list[Hit | None]
# An item, a key and a payload, as they are stored.
_Row = tuple[bytes, PlainKey | None, bytes]


def add(
    engine: Engine[JoinableKind],
    items: Any,
    radius: Any,
    keys: Any,
    payloads: Any,
    where: Filter | None,
    explain: bool,
) -> tuple[np.ndarray, Matches]:
    """Whether each item was added; and, to `explain`, what kept it out."""
    kind = engine.kind
    engine.files.require_writable()
    request = Request(1, checked_radius(radius, kind.least_radius))
    if row := _only_row(kind, items, keys, payloads):  # It can share a commit with other threads.
        job, size = (kind, request, where, *row), len(row[0]) + len(row[2])
        match = engine.files.write(_add_row, job, size, engine.after_commit)
        return np.array([match is None]), [match]
    pieces = list(kind.pack_many(items))
    batch = Batch(None, iter(pieces and [Rows.joined(pieces)]), keys, payloads)
    batch.hold()
    if not pieces:
        return np.zeros(0, bool), []
    return _add_batch(engine, batch, request, where, explain)


@interruptible
def _add_batch(
    engine: Engine[JoinableKind],
    batch: Batch,
    request: Request,
    where: Filter | None,
    explain: bool,
) -> tuple[np.ndarray, Matches]:
    kind, threads, (piece,) = engine.kind, thread_count(None), batch.held
    join, offered = kind.join(request.radius, threads), kind.offered(piece.rows)
    everything, matches = np.arange(len(offered)), []
    with engine.writing() as turn:
        draft = turn.draft
        given, view = piece.labelled(draft.manifest), draft.snapshot()
        stored = answers_in(view, kind, kind.as_queries(offered), request, where, threads)
        passes = np.ones(len(offered), bool)
        if where is not None:
            encoded = given_payloads(given.payloads or [b""] * len(offered))
            passes = matching.marks(encoded, where, everything)
        kept = _chosen(offered, stored.counts == 0, passes, join)
        new = given.at(kept)
        if explain:
            matches = _stored_matches(view, stored)
            first_key = draft.manifest.next_key
            for position, earlier, distance in _batch_matches(offered, kept, passes, join):
                match = matches[position]
                if match is None or distance < match.distance:
                    key = new.keys.key(earlier) if new.keys else first_key + earlier
                    matches[position] = Hit(key, distance)
        if len(kept):
            if draft.manifest.tuning_id:
                kind.derive(view, new)
            Adder(draft, replace=False, multi=kind.multi).add(new)
    return np.isin(everything, kept), matches


def _only_row(kind: JoinableKind, items: Any, keys: Any, payloads: Any) -> _Row | None:
    """None unless the batch is one valid row."""
    if kind.multi or not _holds_one(items):
        return None
    if not ((keys is None or _holds_one(keys)) and (payloads is None or _holds_one(payloads))):
        return None
    try:
        return (
            kind.pack(items[0]),
            None if keys is None else parse_key(keys[0]),
            b"" if payloads is None else codec.encode_payload(payloads[0]),
        )
    except InputError:  # As a batch it is refused again, with the message that batches get.
        return None


def _add_row(
    draft: Draft,
    kind: JoinableKind,
    request: Request,
    where: Filter | None,
    packed: bytes,
    key: PlainKey | None,
    payload: bytes,
) -> Hit | None:
    """What kept the item out, or None if it was added."""
    view = draft.snapshot()
    if key is not None:
        require_key_type(key, view.manifest.key_type)
    found = answers_in(view, kind, kind.query(kind.unpack(memoryview(packed))), request, where)
    if len(found.rows):
        return Hit(keys_of(view, found.rows).item(), found.distances.item())
    row_writer.add(draft, kind, packed, key, payload, replace=False)
    return None


def _holds_one(values: Any) -> bool:
    if type(values) is np.ndarray:
        return values.shape[:1] == (1,)
    return type(values) in (list, tuple) and len(values) == 1


def _chosen(offered: Items, is_free: np.ndarray, passes: np.ndarray, join: Join) -> np.ndarray:
    """The positions to add. Only an item that `passes` the filter can keep a later one out."""
    kept = duplicates.spread_out(Side(offered, np.flatnonzero(is_free & passes)), join)
    others = np.flatnonzero(is_free & ~passes)
    return np.union1d(kept, others[_nearest_earlier(offered, kept, others, join)[0] < 0])


def _stored_matches(snapshot: Snapshot, stored: Answers) -> Matches:
    hits = map(Hit, keys_of(snapshot, stored.rows).tolist(), stored.distances.tolist())
    return [next(hits) if count else None for count in stored.counts.tolist()]


def _batch_matches(
    offered: Items, kept: np.ndarray, passes: np.ndarray, join: Join
) -> Iterable[tuple[int, int, float]]:
    """Find the items that an earlier item of the same batch kept out.

    Each gives its position, the place in `kept` of the nearest such item, and their distance.
    """
    left_out = np.setdiff1d(np.arange(len(offered)), kept)
    nearest, distances = _nearest_earlier(offered, kept[passes[kept]], left_out, join)
    has_one = nearest >= 0
    places, distances = kept.searchsorted(nearest[has_one]), distances[has_one]
    columns = (left_out[has_one], places, distances.astype(join.distance_type))
    return zip(*(column.tolist() for column in columns), strict=True)


def _nearest_earlier(
    offered: Items, kept: np.ndarray, asked: np.ndarray, join: Join
) -> tuple[np.ndarray, np.ndarray]:
    """For each position `asked`, the nearest of those `kept` before it, or -1, and its distance."""
    nearest, distances = np.full(len(offered), -1), np.full(len(offered), np.inf)
    for pairs in (
        join.pairs(Side(offered, kept), Side(offered, asked)) if len(kept) * len(asked) else ()
    ):
        pairs = pairs.where(pairs.left < pairs.right)
        pairs = pairs.where(np.lexsort((pairs.left, pairs.distances, pairs.right)))
        left, right, found = pairs.where(np.diff(pairs.right, prepend=-1) > 0)
        is_tie = (found == distances[right]) & (left < nearest[right])
        is_better = (found < distances[right]) | is_tie
        nearest[right[is_better]], distances[right[is_better]] = left[is_better], found[is_better]
    return nearest[asked], distances[asked]
