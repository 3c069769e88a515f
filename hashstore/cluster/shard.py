"""The tasks that run on a worker, each on one shard.

A shard is an ordinary index that also records its place in a set. A task is run again after a
worker has died, so each must be safe to repeat.
"""

from __future__ import annotations

import contextlib
from collections.abc import Callable
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from hashstore import plumbing
from hashstore.cluster.items import BY_KIND
from hashstore.engine.graphs.items import NOTE as APPROXIMATE_NOTE
from hashstore.engine.joins import pages
from hashstore.engine.rows import codec
from hashstore.engine.rows.key_input import parse_keys
from hashstore.errors import ClosedError, SchemaError, StorageError
from hashstore.index import Index
from hashstore.results import BatchHits
from hashstore.storage.catalog import MARKER_FILE
from hashstore.store import Store

_PLACE, _DONE = "shard", "shard_writes"
# Tokens that a shard keeps. A task is repeated within seconds, so few writes can come between.
_WRITES_REMEMBERED = 128

# Kept open between tasks, since mapping the files again would cost more than a search.
_open_indexes: dict[tuple[str, str], Index] = {}


class Place(NamedTuple):
    """What a shard records. `identity` is random, and shared by the shards of one set."""

    identity: str
    position: int
    shards: int


class Shard(NamedTuple):
    path: str
    name: str
    place: Place


class Settings(NamedTuple):
    """What all the shards of a set were created with."""

    kind: str
    values: dict[str, Any]


class Found(NamedTuple):
    """An index that a worker has. `complete` is set once every shard of its set exists."""

    settings: Settings
    place: Place | None
    complete: bool
    empty: bool
    approximate: bool | None


def _existing(path: str, name: str) -> Index | None:
    if not (Path(path) / MARKER_FILE).exists():
        _open_indexes.pop((path, name), None)
        return None
    if (path, name) in _open_indexes:
        with contextlib.suppress(ClosedError):
            plumbing.follow_pointer(_open_indexes[path, name])  # It may have been restored.
            return _open_indexes[path, name]
    store = Store(path)
    if name not in store:
        return None
    index = store[name]
    if index.kind not in BY_KIND or plumbing.settings_of(index).get("multi"):
        held = "many codes to a key" if index.kind == "codes" else index.kind
        raise SchemaError(f"index {name!r} there holds {held}, so it cannot be a shard")
    _open_indexes[path, name] = index
    return index


def inspect(path: str, name: str) -> Found | None:
    index = _existing(path, name)
    if index is None:
        return None
    notes = plumbing.notes(index)
    *place, complete = notes.get(_PLACE, [False])
    stored = plumbing.settings_of(index)
    settings = Settings(index.kind, {own: stored[own] for own in BY_KIND[index.kind].settings})
    empty, approximate = not plumbing.has_rows(index), notes.get(APPROXIMATE_NOTE)
    return Found(settings, Place(*place) if place else None, complete, empty, approximate)


def create(
    shard: Shard, settings: Settings, complete: bool, approximate: bool | None = None
) -> Place:
    """Make the shard, or mark it complete. Returns its place, which may have been set before."""
    options = {} if approximate is None else {"approximate": approximate}
    with Store(shard.path) as store:
        index = getattr(store, settings.kind)(shard.name, **settings.values, **options)
        with plumbing.editing_notes(index) as notes:
            *place, was_complete = notes.get(_PLACE, [*shard.place, False])
            notes[_PLACE] = [*place, complete or was_complete]
    return Place(*place)


def _opened(shard: Shard) -> Index:
    index = _existing(shard.path, shard.name)
    if index is None:
        raise StorageError(f"its worker has no index {shard.name!r} there")
    if plumbing.notes(index).get(_PLACE, [])[:3] != list(shard.place):
        raise SchemaError("the index there is no longer this shard")
    return index


def _once(shard: Shard, token: str, write: Callable[[Index], int]) -> int:
    """Commit a write together with its token and result, unless that token is there already."""
    index = _opened(shard)
    with plumbing.editing_notes(index) as notes:
        done = notes.get(_DONE, [])
        results = dict(done)
        if token not in results:
            results[token] = write(index)
            notes[_DONE] = [*done[1 - _WRITES_REMEMBERED :], [token, results[token]]]
    return results[token]


def first_held(shard: Shard, wanted: np.ndarray) -> int | None:
    """The position in `wanted` of the first key that the shard holds, if any.

    Raises if the keys are of the wrong type for the shard, even when `wanted` is empty.
    """
    index = _opened(shard)
    key_type = plumbing.key_type(index)
    if key_type is not None and (key_type == "str") != (wanted.dtype == object):
        parse_keys(["" if wanted.dtype == object else 0], key_type)  # Raises the usual error.
    return plumbing.first_held(index, wanted)


def add(
    shard: Shard, token: str, items: np.ndarray, given: np.ndarray, payloads: Any, replace: bool
) -> int:
    """Add items. Payloads arrive encoded, since one may be nested too deeply for pickle."""
    decoded = payloads and list(map(codec.decode, payloads))
    return _once(
        shard, token, lambda index: len(index.add_many(items, given, decoded, replace=replace))
    )


def delete(shard: Shard, token: str, doomed: np.ndarray) -> int:
    return _once(shard, token, lambda index: index.delete_many(doomed))


def delete_where(shard: Shard, token: str, where: Any) -> int:
    return _once(shard, token, lambda index: index.delete_where(where))


def count(shard: Shard) -> int:
    return len(_opened(shard))


def search(shard: Shard, queries: np.ndarray, options: dict[str, Any]) -> BatchHits:
    """The shard's hits, with their payloads encoded."""
    found = _opened(shard).search_many(queries, **options)
    work, payloads = plumbing.hit_parts(found)
    payloads = payloads and codec.encode_all(payloads, "the payload of hit")
    return BatchHits(found.keys, found.distances, found.offsets, work, payloads)


def extent(shard: Shard, job: pages.Job) -> pages.Extent:
    return pages.extent(plumbing.engine_of(_opened(shard)), job)


def page(shard: Shard, job: pages.Job, serials: range) -> tuple[pages.Page, range]:
    return pages.first_page(plumbing.engine_of(_opened(shard)), job, serials)


def join(shard: Shard, job: pages.Job, step: pages.Step) -> pages.Joined | None:
    return pages.run(plumbing.engine_of(_opened(shard)), job, step)
