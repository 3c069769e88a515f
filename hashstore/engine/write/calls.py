"""The work of the calls that add and delete."""

from __future__ import annotations

from collections.abc import Iterator, Mapping
from typing import Any

import numpy as np

from hashstore.engine.core import Engine
from hashstore.engine.filters import matching, paths
from hashstore.engine.filters.parsing import Filter
from hashstore.engine.rows import codec, records
from hashstore.engine.rows.feeds import Feed, is_lazy
from hashstore.engine.rows.key_input import key_of, parse_key, parse_keys
from hashstore.engine.rows.keys import find as find_rows
from hashstore.engine.rows.members import payloads_of
from hashstore.engine.rows.rows import Rows
from hashstore.engine.write import row_writer, writes
from hashstore.engine.write.batch import Batch, Piece, require_used_up, take_to
from hashstore.errors import InputError
from hashstore.interrupts import interruptible
from hashstore.results import Key

_KEYS_PER_PIECE = 1 << 20


def add(engine: Engine, item: Any, key: Any, payload: Any, replace: bool) -> Key:
    kind = engine.kind
    packed = kind.pack(item)
    if kind.multi or kind.calls_user_code:
        labels = (None if label is None else [label] for label in (key, payload))
        batch = Batch(None, iter([Rows.packed(packed, kind.item_bytes > 0)]), *labels)
        return _add_batch(engine, batch, replace).item()
    plain = None if key is None else parse_key(key)
    encoded = b"" if payload is None else codec.encode_payload(payload)
    row, size = (kind, packed, plain, encoded, replace), len(packed) + len(encoded)
    stored = engine.files.write(row_writer.add, row, size, engine.after_commit)
    return key if type(key) is str else key_of(stored)


def add_many(engine: Engine, items: Any, keys: Any, payloads: Any, replace: bool) -> np.ndarray:
    return _add_batch(engine, Batch(items, engine.kind.pack_many(items), keys, payloads), replace)


@interruptible
def _add_batch(engine: Engine, batch: Batch, replace: bool) -> np.ndarray:
    kind = engine.kind
    engine.files.require_writable()
    batch.hold(1)  # Most bad input is refused without the lock.
    if not batch.held:
        return batch.all_keys(engine.files.manifest().key_type)
    is_done = False
    while not is_done:
        is_ready = kind.before_lock(batch)
        with engine.writing() as turn:
            draft = turn.draft
            if is_done := is_ready(draft):
                adder = writes.Adder(draft, replace, kind.multi)
                for new in batch.rows(turn):
                    if draft.manifest.tuning_id:
                        kind.derive(draft.snapshot(), new)
                    adder.add(new)
    return batch.all_keys(draft.manifest.key_type)


def delete(engine: Engine, key: Any) -> bool:
    if engine.kind.multi:
        return delete_many(engine, [key]) == 1
    return engine.files.write(row_writer.delete, (parse_key(key),), 0, engine.after_commit)


@interruptible
def delete_many(engine: Engine, keys: Any) -> int:
    pieces, count = Feed(keys, "keys", ordered=False).pieces(_KEYS_PER_PIECE), 0
    with engine.writing() as turn:
        for first, values in turn.each(pieces, is_lazy(keys)):
            doomed = parse_keys(values, turn.draft.manifest.key_type, first)
            count += writes.delete(turn.draft, doomed)
    return count


@interruptible
def delete_where(engine: Engine, where: Filter) -> int:
    with engine.writing() as turn:
        view = turn.draft.snapshot()
        # Damage must not delete the wrong item. So each row that a field's table gives is tested
        # again on its payload, and the payloads are verified.
        found = matching.kept(view, where, matching.matching_rows(view, where))
        view.array(records.BYTES).verify_spans(*records.spans(view, found, records.PAYLOAD))
        return writes.delete_rows(turn.draft, found)


@interruptible
def set_payloads(engine: Engine, keys: Any, payloads: Any) -> None:
    engine.files.require_writable()
    if payloads is None:
        raise InputError("payloads must be a collection; to clear one, give [None]")
    key_feed, payload_feed = Feed(keys, "keys"), Feed(payloads, "payloads")

    def pieces() -> Iterator[Piece]:
        for first, values in key_feed.pieces(_KEYS_PER_PIECE):
            yield Piece(Rows(len(values)), first, values, take_to(payload_feed, key_feed.taken))
        require_used_up(payload_feed, key_feed.taken)

    with engine.writing() as turn:
        for piece in turn.each(pieces(), is_lazy(keys) or is_lazy(payloads)):
            new = piece.labelled(turn.draft.manifest)
            assert new.keys and new.payloads
            writes.set_payloads(turn.draft, new.keys, new.payloads, engine.kind.multi)


@interruptible
def update_payload(engine: Engine, key: Any, fields: Any) -> None:
    if not isinstance(fields, Mapping):
        raise InputError(
            f'fields must be a dict such as {{"seen": True}}, not a {type(fields).__name__}'
        )
    fields = dict(fields)
    with engine.writing() as turn:
        view = turn.draft.snapshot()
        given = parse_keys([key], view.manifest.key_type)
        found = find_rows(view, given)[1]
        if not len(found):
            raise KeyError(key)
        (payload,) = payloads_of(view, found.min(keepdims=True))
        merged = codec.encode_payload(paths.merged(payload, fields))
        writes.set_payloads(turn.draft, given, [merged], engine.kind.multi)
