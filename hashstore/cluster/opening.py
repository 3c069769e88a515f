"""Finds the shards of a set on the workers, checks that they belong together, or creates them."""

from __future__ import annotations

import secrets
from typing import Any

from hashstore import plumbing
from hashstore.cluster import shard
from hashstore.cluster.items import BY_KIND
from hashstore.cluster.shard import Found, Place, Settings, Shard
from hashstore.cluster.workers import Workers
from hashstore.engine.graphs import setting
from hashstore.errors import InputError, SchemaError, StorageError


def open_shards(
    workers: Workers, given: dict[str, Any], approximate: Any
) -> tuple[list[Shard], Settings]:
    """The shards in order, and their settings. None means as stored, or else the default."""
    approximate = setting.checked(approximate)
    given = {name: value for name, value in given.items() if value is not None}
    kind = _kind_told_by(given)
    found = workers.discover()
    settings = _agreed_settings(workers, found, kind, given)
    if approximate is not None and settings.kind == "sets":
        raise InputError("approximate is for codes and vectors; searches of texts are exact")
    places = [own.place for own in found if own and own.place]
    shards = _shards_of(workers, places[0].identity if places else secrets.token_hex(8))
    _require_in_place(workers, found, shards)
    if approximate is not None or not all(own and own.complete for own in found):
        if approximate is None and found[0]:  # An interrupted creation goes on as it began.
            approximate = found[0].approximate
        shards = _create(workers, shards[0], settings, approximate)
    return shards, settings


def _shards_of(workers: Workers, identity: str) -> list[Shard]:
    return [
        Shard(path, workers.name, Place(identity, position, len(workers.paths)))
        for position, path in enumerate(workers.paths)
    ]


def _kind_told_by(given: dict[str, Any]) -> str | None:
    told = {
        name: kind for kind, items in BY_KIND.items() for name in items.telling if name in given
    }
    if len(set(told.values())) > 1:
        raise InputError(f"{' and '.join(told)} are settings of different kinds; give one kind's")
    kind = next(iter(told.values()), None)
    if kind is not None:
        _checked(kind, given)
    return kind


def _checked(kind: str, given: dict[str, Any]) -> dict[str, Any]:
    if foreign := given.keys() - BY_KIND[kind].settings:
        raise InputError(f"an index of {kind} has no {min(foreign)}; leave it out")
    return plumbing.checked_settings(kind, **given)


def _agreed_settings(
    workers: Workers, found: list[Found | None], kind: str | None, given: dict[str, Any]
) -> Settings:
    stored = {position: own.settings for position, own in enumerate(found) if own}
    kind = kind or next((own.kind for own in stored.values()), None)
    if kind is None:
        raise InputError(
            f"no worker has an index {workers.name!r} at those paths; to create it, give its bits, "
            "dim, words or characters"
        )
    checked = _checked(kind, given)
    agreed = {name: checked[name] for name in given}
    for position, own in stored.items():
        if own.kind != kind:
            raise SchemaError(f"{workers.describe(position)} holds {own.kind}, not {kind}")
        for name, value in own.values.items():
            if agreed.setdefault(name, value) != value:
                raise SchemaError(
                    f"{workers.describe(position)} has {name}={value!r}, "
                    f"not {name}={agreed[name]!r}"
                )
    complete = plumbing.new_settings(kind, workers.name, checked | agreed)
    return Settings(kind, {name: complete[name] for name in BY_KIND[kind].settings})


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


def _create(
    workers: Workers, first: Shard, settings: Settings, approximate: bool | None
) -> list[Shard]:
    """Create every shard, and then mark every shard as complete.

    The identity that shard 0 stores first becomes the set's. So this is safe to repeat after a
    crash, or while another client is creating the same set.
    """
    decided = workers.run({0: (shard.create, first, settings, False, approximate)})[0]
    shards = _shards_of(workers, decided.identity)
    for complete in (False, True):
        tasks = {
            n: (shard.create, own, settings, complete, approximate) for n, own in enumerate(shards)
        }
        for position, place in workers.run(tasks).items():
            _require_place(workers.describe(position), place, shards[position].place)
    return shards
