"""Finds the shards of a set on the workers, checks that they belong together, or creates them."""

from __future__ import annotations

import secrets
from typing import Any

from hashstore import plumbing
from hashstore.cluster import shard
from hashstore.cluster.shard import Found, Place, Settings, Shard
from hashstore.cluster.workers import Workers
from hashstore.errors import InputError, SchemaError, StorageError


def open_shards(workers: Workers, bits: Any, metric: Any) -> tuple[list[Shard], Settings]:
    """The shards in order, and their settings. None means as stored, or else the default."""
    given = plumbing.checked_settings("codes", bits=bits, multi=False, metric=metric)
    found = workers.discover()
    settings = _agreed_settings(workers, found, given)
    places = [own.place for own in found if own and own.place]
    shards = _shards_of(workers, places[0].identity if places else secrets.token_hex(8))
    _require_in_place(workers, found, shards)
    if not all(own and own.complete for own in found):
        shards = _create(workers, shards[0], settings)
    return shards, settings


def _shards_of(workers: Workers, identity: str) -> list[Shard]:
    return [
        Shard(path, workers.name, Place(identity, position, len(workers.paths)))
        for position, path in enumerate(workers.paths)
    ]


def _agreed_settings(
    workers: Workers, found: list[Found | None], given: dict[str, Any]
) -> Settings:
    agreed = {name: given[name] for name in Settings._fields if given[name] is not None}
    for position, own in enumerate(found):
        for name, stored in own.settings._asdict().items() if own else ():
            if agreed.setdefault(name, stored) != stored:
                raise SchemaError(
                    f"{workers.describe(position)} has {name}={stored!r}, "
                    f"not {name}={agreed[name]!r}"
                )
    if "bits" not in agreed:
        raise InputError(
            f"no worker has an index {workers.name!r} at those paths; to create it, give its bits"
        )
    return Settings(agreed["bits"], agreed.get("metric", "hamming"))


def _require_in_place(workers: Workers, found: list[Found | None], shards: list[Shard]) -> None:
    in_use = any(own and own.complete for own in found)
    for position, own in enumerate(found):
        where = workers.describe(position)
        if own is None and in_use:
            raise StorageError(f"{where} is missing: no worker has an index {workers.name!r} there")
        if own is not None and own.place is None and (in_use or not own.empty):
            raise SchemaError(f"{where} is an ordinary index, not a shard")
        if own is not None and own.place is not None:
            _require_place(where, own.place, shards[position].place)


def _require_place(where: str, place: Place, expected: Place) -> None:
    if place.identity != expected.identity:
        raise SchemaError(f"{where} belongs to another set of shards than the paths before it")
    if place != expected:
        raise SchemaError(
            f"{where} was created as shard {place.position} of {place.shards}, and is given as "
            f"shard {expected.position} of {expected.shards}; give each path once, in the first "
            "order, or drop the index from each store to start again"
        )


def _create(workers: Workers, first: Shard, settings: Settings) -> list[Shard]:
    """Create every shard, and then mark every shard as complete.

    The identity that shard 0 stores first becomes the set's. So this is safe to repeat after a
    crash, or while another client is creating the same set.
    """
    decided = workers.run({0: (shard.create, first, settings, False)})[0]
    shards = _shards_of(workers, decided.identity)
    for complete in (False, True):
        tasks = {n: (shard.create, own, settings, complete) for n, own in enumerate(shards)}
        for position, place in workers.run(tasks).items():
            _require_place(workers.describe(position), place, shards[position].place)
    return shards
