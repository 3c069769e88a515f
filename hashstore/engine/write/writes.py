"""Adds and deletes batches in a draft, and decides what happens when a key is already there."""

from __future__ import annotations

from typing import Any

import numpy as np

from hashstore.engine.rows import keys, records, rows
from hashstore.engine.rows.key_input import LARGEST_KEY, Keys
from hashstore.engine.rows.rows import Rows
from hashstore.errors import DuplicateKeyError, InputError
from hashstore.storage.draft import Draft
from hashstore.storage.manifest import Manifest

_ROWS_PER_PIECE, _BYTES_PER_PIECE = 1 << 18, 16 << 20


class Adder:
    """One call that adds items, a piece at a time."""

    def __init__(self, draft: Draft, replace: bool, multi: bool) -> None:
        self._draft = draft
        self._replace = replace
        self._multi = multi
        self._first_row, self._done = draft.manifest.rows, 0

    def add(self, new: Rows) -> None:
        manifest = self._draft.manifest
        if new.keys is None:
            require_automatic_keys(manifest, new.count)
            if self._multi:
                new.owners = np.arange(manifest.rows, manifest.rows + new.count)
            manifest.live_keys += new.count
            rows.append(self._draft, new)
        elif self._multi:
            self._add_to_sets(new, new.keys)
        else:
            self._add_unique(new, new.keys)
        self._done += new.count

    def _add_unique(self, new: Rows, given: Keys) -> None:
        draft, first_row = self._draft, self._draft.manifest.rows
        snapshot = draft.snapshot()
        positions, existing = keys.find(snapshot, given)
        firsts = first_occurrences(given)
        if not self._replace:
            done = self._done
            places = range(done, done + new.count) if new.positions is None else new.positions
            if len(positions):
                repeated = existing[0] >= self._first_row
                raise duplicate_error(given, int(positions[0]), places, repeated)
            if firsts is not None:
                repeat = int(np.argmax(firsts != np.arange(new.count)))
                raise duplicate_error(given, repeat, places, True)
        superseded = np.unique(existing) if len(existing) > 1 else existing
        if len(superseded):
            records.note_deleted(draft, snapshot, superseded)
        if firsts is not None:
            last = np.zeros(new.count, np.int64)
            np.maximum.at(last, firsts, np.arange(new.count))
            overtaken = np.flatnonzero(last[firsts] != np.arange(new.count))
            superseded = np.concatenate([superseded, first_row + overtaken])
        rows.append(draft, new)
        draft.kill(superseded)
        draft.manifest.live_keys += new.count - len(superseded)

    def _add_to_sets(self, new: Rows, given: Keys) -> None:
        draft, first_row = self._draft, self._draft.manifest.rows
        firsts = first_occurrences(given)
        firsts = np.arange(new.count) if firsts is None else firsts
        leaders = np.flatnonzero(firsts == np.arange(new.count))
        snapshot = draft.snapshot()
        positions, existing = keys.find(snapshot, given.at(leaders))
        owners = keys.key_map_of(snapshot).owners[existing]
        kept = existing >= (self._first_row if self._replace else 0)

        own_rows = np.arange(first_row, first_row + new.count)
        owner_of_leader = own_rows.copy()
        owner_of_leader[leaders[positions[kept]]] = owners[kept]
        new.owners = owner_of_leader[firsts]
        is_owner = new.owners == own_rows
        if given.texts is not None:  # Only a key's first row stores its text.
            texts = zip(given.texts, is_owner.tolist(), strict=True)
            new.keys = Keys(given.numbers, [text if first else b"" for text, first in texts])
        rows.append(draft, new)
        if not kept.all():
            records.note_deleted(draft, snapshot, existing[~kept])
        draft.kill(existing[~kept])
        draft.manifest.live_keys += int(is_owner.sum() - (owners == existing)[~kept].sum())


def first_occurrences(given: Keys) -> np.ndarray | None:
    """For each key, the position at which it first comes. None if none comes twice."""
    numbers = given.numbers
    if len(numbers) < 2 or (numbers[1:] > numbers[:-1]).all() or np.diff(np.sort(numbers)).all():
        return None
    if given.texts is None:
        _, firsts, inverse = np.unique(numbers, return_index=True, return_inverse=True)
        return firsts[inverse]
    seen: dict[bytes, int] = {}
    firsts = np.array([seen.setdefault(text, i) for i, text in enumerate(given.texts)])
    return firsts if len(seen) < len(firsts) else None


def require_automatic_keys(manifest: Manifest, count: int) -> None:
    if manifest.key_type == "str":
        raise InputError("the keys of this index are str, so every item needs a key")
    if manifest.next_key + count - 1 > LARGEST_KEY:
        raise InputError(f"automatic keys would pass {LARGEST_KEY}; give the keys yourself")


def duplicate_error(given: Keys, position: int, places: Any, repeated: bool) -> DuplicateKeyError:
    where = "comes earlier in this batch" if repeated else "is already in the index"
    return DuplicateKeyError(
        f"the key {repr(given.key(position))[:200]} of item {places[position]} {where}; "
        "pass replace=True to overwrite it"
    )


def delete(draft: Draft, doomed: Keys) -> int:
    """Delete the keys that are there, and count them."""
    return delete_rows(draft, np.unique(keys.find(draft.snapshot(), doomed)[1]))


def delete_rows(draft: Draft, found: np.ndarray) -> int:
    """Delete distinct live rows, which are all the rows of their keys, and count the keys."""
    snapshot = draft.snapshot()
    count = len(keys.key_map_of(snapshot).first_rows(found))
    records.note_deleted(draft, snapshot, found)
    draft.kill(found)
    draft.manifest.live_keys -= count
    return count


def set_payloads(draft: Draft, given: Keys, payloads: list[bytes], multi: bool) -> None:
    """Store the items of some keys again, with new payloads. A repeated key keeps its last."""
    if (firsts := first_occurrences(given)) is not None:
        lasts = np.sort(len(firsts) - 1 - np.unique(firsts[::-1], return_index=True)[1])
        given, payloads = given.at(lasts), [payloads[i] for i in lasts.tolist()]
    snapshot = draft.snapshot()
    positions, found = keys.find(snapshot, given)
    absent = np.flatnonzero(np.bincount(positions, minlength=len(payloads)) == 0)
    if len(absent):
        raise KeyError(given.key(int(absent[0])))
    order = np.lexsort((found, positions))
    positions, found = positions[order], found[order]
    step = rows.page_length(snapshot, _ROWS_PER_PIECE, _BYTES_PER_PIECE)
    is_first = np.diff(positions, prepend=-1) > 0
    adder = Adder(draft, replace=True, multi=multi)
    for start in range(0, len(found), step):
        part = slice(start, start + step)
        new = Rows(len(found[part]), keys=given.at(positions[part]))
        for name in (rows.ITEMS, rows.DERIVED):
            setattr(new, name, rows.verified(snapshot, name, found[part]))
        new.objects = records.read(snapshot, found[part], records.OBJECT)
        holders = zip(positions[part].tolist(), is_first[part].tolist(), strict=True)
        new.payloads = [payloads[position] if first else b"" for position, first in holders]
        adder.add(new)
