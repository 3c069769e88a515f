"""What the command line, the readers of files and the shards need beyond the public calls."""

from __future__ import annotations

import contextlib
from collections.abc import Iterable, Iterator
from typing import Any

import numpy as np

from hashstore import kinds
from hashstore.engine import exporting
from hashstore.engine.core import Engine
from hashstore.engine.filters import tables
from hashstore.engine.joins.pair_stream import PairStream
from hashstore.engine.rows import keys
from hashstore.engine.rows.key_input import parse_keys
from hashstore.index import Index
from hashstore.results import BatchHits, Record
from hashstore.store import Store


def open_index(store: Store, kind: str, name: str, settings: dict[str, Any]) -> Any:
    """Open or create an index of any kind. A setting that is None is as stored, or the default."""
    return store._open_or_create(kind, name, **settings)


def checked_settings(kind: str, **given: Any) -> dict[str, Any]:
    """Some settings as they would be stored. None stays None."""
    return kinds.index_class(kind)._kind_class.checked_settings(**given)


def new_settings(kind: str, name: str, given: dict[str, Any]) -> dict[str, Any]:
    """The settings that a new index would have, from some that have been checked."""
    kind_class = kinds.index_class(kind)._kind_class
    return kind_class.default_settings | kind_class.new_settings(name, given)


def settings_of(index: Index) -> dict[str, Any]:
    return dict(index._engine.kind.settings)


def engine_of(index: Index) -> Engine[Any]:
    """For the steps of `engine.joins.pages`."""
    return index._engine


def require_writable(index: Index) -> None:
    index._files.require_writable()


def key_type(index: Index) -> str | None:
    return index._files.manifest().key_type


def has_rows(index: Index) -> bool:
    """Whether it stores any row, even a deleted one."""
    return index._files.manifest().rows > 0


def adds_slowly(index: Index) -> bool:
    """Whether adding calls the user's code, which in a transaction other writers would wait for."""
    return index._engine.kind.calls_user_code and bool(index._files.manifest().tuning_id)


def notes(index: Index) -> dict[str, Any]:
    """The small facts that are kept in the index's manifest. Do not change the dict."""
    return index._files.manifest().notes


@contextlib.contextmanager
def editing_notes(index: Index) -> Iterator[dict[str, Any]]:
    """A transaction, which also stores the entries that its block sets in the notes."""
    with index.transaction():
        edited = dict(notes(index))
        yield edited
        with index._engine.writing() as turn:
            turn.draft.manifest.notes = turn.draft.manifest.notes | edited


def field_kinds(index: Index) -> dict[str, int]:
    """For each indexed field, a mask of the kinds of value that it has ever held."""
    return dict(index._files.read(lambda view: tables.carried_over(view, tables.names_of(view))))


def kinds_of_field(index: Index, field: str) -> int:
    """As `field_kinds`, for any one field. Without an index, this reads every payload."""
    return index._files.read(tables.held_kinds, field)


def first_held(index: Index, wanted: np.ndarray) -> int | None:
    """The position of the first of some keys that the index holds, if it holds any."""
    positions, _ = index._files.read(
        lambda view: keys.find(view, parse_keys(wanted, view.manifest.key_type))
    )
    return int(positions[0]) if len(positions) else None


def exported_items(index: Index, item: Any) -> list[Any]:
    """An item as `get` gives it, as the values that an export writes a line for."""
    return index._engine.kind.exported(item)


def arrow_columns(index: Index, records: Iterable[Record]) -> dict[str, Any]:
    return exporting.arrow_columns(index._engine, records)


def arrow_parts(pairs: PairStream) -> Iterator[Any]:
    """The remaining pairs, as Arrow tables of one schema."""
    return pairs._arrow_parts()


def hit_parts(hits: BatchHits) -> tuple[np.ndarray, list[Any] | None]:
    """Each query's work, and each hit's payload if payloads were asked for."""
    return hits._work, hits._payloads


def follow_pointer(index: Index) -> None:
    """Notice that the index's files were replaced, as restoring a backup does."""
    index._files.move_to_current()


def drop_if_unused(store: Store, index: Index) -> None:
    """Drop an index, unless anyone has ever committed a row to it."""
    store._catalog.drop_if_unused(index._files)


def remove_if_empty(store: Store) -> None:
    """Leave the store's directory empty, unless it has an index."""
    store._catalog.remove_if_empty()
