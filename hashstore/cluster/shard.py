"""The tasks that run on a worker, each on one shard.

A shard is an ordinary code index that also records its place in a set. A task is run again after a
worker has died, so each must be safe to repeat.
"""

from __future__ import annotations

import contextlib
from collections.abc import Callable
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from hashstore.codes.index import CodeIndex
from hashstore.codes.metrics import MetricName
from hashstore.errors import ClosedError, SchemaError, StorageError
from hashstore.index import codec, keys
from hashstore.index.key_input import parse_keys
from hashstore.results import BatchHits
from hashstore.storage.catalog import MARKER_FILE
from hashstore.storage.files import Reading
from hashstore.store import Store

_PLACE, _DONE = "shard", "shard_writes"
# Tokens that a shard keeps. A task is repeated within seconds, so few writes can come between.
_WRITES_REMEMBERED = 128

# Kept open between tasks, since mapping the files again would cost more than a search.
_open_indexes: dict[tuple[str, str], CodeIndex] = {}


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

    bits: int
    metric: MetricName


class Found(NamedTuple):
    """An index that a worker has. `complete` is set once every shard of its set exists."""

    settings: Settings
    place: Place | None
    complete: bool
    empty: bool


def _existing(path: str, name: str) -> CodeIndex | None:
    if not (Path(path) / MARKER_FILE).exists():
        _open_indexes.pop((path, name), None)
        return None
    if (path, name) in _open_indexes:
        with contextlib.suppress(ClosedError):
            _open_indexes[path, name]._files.move_to_current()  # It may have been restored.
            return _open_indexes[path, name]
    store = Store(path)
    if name not in store:
        return None
    index = _open_indexes[path, name] = store.codes(name, multi=False)
    return index


def inspect(path: str, name: str) -> Found | None:
    index = _existing(path, name)
    if index is None:
        return None
    manifest = index._files.snapshot().manifest
    *place, complete = manifest.notes.get(_PLACE, [False])
    settings = Settings(index.bits, index.metric)
    return Found(settings, Place(*place) if place else None, complete, manifest.rows == 0)


def create(shard: Shard, settings: Settings, complete: bool) -> Place:
    """Make the shard, or mark it complete. Returns its place, which may have been set before."""
    with Store(shard.path) as store:
        index = store.codes(shard.name, settings.bits, multi=False, metric=settings.metric)
        with index._writing() as draft:
            notes = draft.manifest.notes
            *place, was_complete = notes.get(_PLACE, [*shard.place, False])
            draft.manifest.notes = notes | {_PLACE: [*place, complete or was_complete]}
    return Place(*place)


def _opened(shard: Shard) -> CodeIndex:
    index = _existing(shard.path, shard.name)
    if index is None:
        raise StorageError(f"its worker has no index {shard.name!r} there")
    if index._files.snapshot().manifest.notes.get(_PLACE, [])[:3] != list(shard.place):
        raise SchemaError("the index there is no longer this shard")
    return index


def _once(shard: Shard, token: str, write: Callable[[CodeIndex], int]) -> int:
    """Commit a write together with its token and result, unless that token is there already."""
    index = _opened(shard)
    # A transaction loads the kernels before it takes the writer lock.
    with index.transaction(), index._writing() as draft:
        done = draft.manifest.notes.get(_DONE, [])
        results = dict(done)
        if token not in results:
            results[token] = write(index)
            done = [*done[1 - _WRITES_REMEMBERED :], [token, results[token]]]
            draft.manifest.notes = draft.manifest.notes | {_DONE: done}
    return results[token]


def first_held(shard: Shard, wanted: np.ndarray) -> int | None:
    """The position in `wanted` of the first key that the shard holds, if any.

    Raises if the keys are of the wrong type for the shard, even when `wanted` is empty.
    """
    with Reading(_opened(shard)._files) as snapshot:
        key_type = snapshot.manifest.key_type
        if key_type is not None and (key_type == "str") != (wanted.dtype == object):
            parse_keys(["" if wanted.dtype == object else 0], key_type)  # Raises the usual error.
        positions, _ = keys.find(snapshot, parse_keys(wanted, key_type))
    return int(positions[0]) if len(positions) else None


def add(
    shard: Shard, token: str, codes: np.ndarray, given: np.ndarray, payloads: Any, replace: bool
) -> int:
    """Add items. Payloads arrive encoded, since one may be nested too deeply for pickle."""
    decoded = payloads and list(map(codec.decode, payloads))
    return _once(
        shard, token, lambda index: len(index.add_many(codes, given, decoded, replace=replace))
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
    payloads = found._payloads and codec.encode_all(found._payloads, "the payload of hit")
    return BatchHits(found.keys, found.distances, found.offsets, found._work, payloads)
