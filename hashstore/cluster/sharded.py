"""`ShardedIndex`: places items by key, fans searches out, and merges their answers."""

from __future__ import annotations

import os
import secrets
from collections.abc import Iterable
from typing import Any

import numpy as np

from hashstore.cluster import shard
from hashstore.cluster.shard import Found, Place, Shard
from hashstore.cluster.workers import Workers
from hashstore.codes import forms
from hashstore.codes.planner import EXACT_OPTIONS
from hashstore.errors import InputError, SchemaError, StorageError
from hashstore.index import codec
from hashstore.index.batches import Feed
from hashstore.index.key_input import Keys, fingerprints, parse_keys, text_of
from hashstore.index.labels import Labels
from hashstore.index.query import NO_LIMIT, Answers, parse_request
from hashstore.index.rows import Rows
from hashstore.index.writes import duplicate_error, first_occurrences
from hashstore.results import BatchHits, Hits, Key
from hashstore.storage.manifest import Manifest


class ShardedIndex:
    """A code index spread over the stores at `paths`, each on one worker's local disk.

    Opens the set, or creates it if `bits` is given and none of its shards exists. The paths must
    come in the same order every time. A write is atomic on each shard, not across them.
    """

    def __init__(
        self,
        client: Any,
        paths: Iterable[str | os.PathLike[str]],
        name: str,
        bits: int | None = None,
    ) -> None:
        given = Feed(paths, "paths").take(NO_LIMIT)
        if not len(given) or not all(isinstance(path, str | os.PathLike) for path in given):
            raise InputError(f"paths must have a store's path for each shard, not {given!r}")
        self._paths = [os.fspath(path) for path in given]
        self.name = name
        self._workers = Workers(client, self._paths, name)
        found = self._workers.discover()
        self.bits = self._agreed_bits(found, None if bits is None else forms.check_bits(bits))
        places = [own.place for own in found if own and own.place]
        identity = places[0].identity if places else secrets.token_hex(8)
        self._shards = self._shards_of(identity)
        self._require_in_place(found)
        if not all(own and own.complete for own in found):
            self._create()

    def __len__(self) -> int:
        return sum(
            self._workers.run(
                {n: (shard.count, own) for n, own in enumerate(self._shards)}
            ).values()
        )

    def __repr__(self) -> str:
        return f"<ShardedIndex {self.name!r} over {len(self._shards)} shards>"

    def add_many(
        self,
        items: Iterable[Any],
        keys: Iterable[Key] | None = None,
        payloads: Iterable[Any] | None = None,
        *,
        replace: bool = False,
    ) -> np.ndarray:
        """Store items under their keys, which are required, and return the keys.

        Bad input and duplicate keys are refused before any shard is written. If a shard then
        fails, the others have their part: repeat the call with `replace=True`.
        """
        if keys is None:
            raise InputError("a sharded index places items by key, so every item needs one")
        codes, labels = forms.as_codes(items, self.bits), Labels(keys, payloads)
        new = Rows(len(codes))
        labels.attach(new, Manifest())
        labels.require_used_up()
        assert new.keys is not None
        given = labels.all_keys(new.keys.type)
        if not len(codes):
            return given
        parts = self._split(new.keys)
        self._require_addable(new.keys, given, parts, replace)
        token, tasks = secrets.token_hex(8), {}
        for position, part in enumerate(parts):
            if len(part):
                own = new.payloads and [codec.decode(new.payloads[i]) for i in part.tolist()]
                tasks[position] = (
                    shard.add,
                    self._shards[position],
                    token,
                    codes[part],
                    given[part],
                    own,
                    replace,
                )
        self._workers.run(tasks)
        return given

    def delete_many(self, keys: Iterable[Key]) -> int:
        """Remove keys, and count those that were there."""
        token = secrets.token_hex(8)
        tasks = {
            position: (shard.delete, self._shards[position], token, part)
            for position, part in enumerate(self._placed(keys, "keys"))
            if len(part)
        }
        return sum(self._workers.run(tasks).values())

    def search(
        self,
        query: Any,
        k: int | None = None,
        *,
        radius: float | None = None,
        recall: float = 1.0,
        among: Iterable[Key] | None = None,
        exclude: Iterable[Key] | None = None,
        payloads: bool = False,
        method: str = "auto",
    ) -> Hits:
        """As `CodeIndex.search`. Ties are in order of shard, then of insertion."""
        return self.search_many(
            [forms.pack_code(query, self.bits)],
            k,
            radius=radius,
            recall=recall,
            among=among,
            exclude=exclude,
            payloads=payloads,
            method=method,
        )[0]

    def search_many(
        self,
        queries: Iterable[Any],
        k: int | None = None,
        *,
        radius: float | None = None,
        recall: float = 1.0,
        among: Iterable[Key] | None = None,
        exclude: Iterable[Key] | None = None,
        payloads: bool = False,
        method: str = "auto",
        threads: int | None = None,
    ) -> BatchHits:
        """`search` for each query. Each shard answers from a snapshot of its own."""
        most = parse_request(k, radius, recall, method, tuple(EXACT_OPTIONS)).k
        batch = forms.as_codes(queries, self.bits)
        common = {
            "k": k,
            "radius": radius,
            "recall": recall,
            "payloads": payloads,
            "method": method,
            "threads": threads,
        }
        lists = {"among": among, "exclude": exclude}
        placed = {
            name: self._placed(keys, name) for name, keys in lists.items() if keys is not None
        }
        tasks = {
            position: (
                shard.search,
                own,
                batch,
                common | {n: parts[position] for n, parts in placed.items()},
            )
            for position, own in enumerate(self._shards)
        }
        return _merged(list(self._workers.run(tasks).values()), most, payloads)

    def _split(self, keys: Keys) -> list[np.ndarray]:
        """The positions of the keys that belong on each shard."""
        hashed = keys.numbers
        if keys.texts is None:
            hashed = fingerprints(keys.numbers.astype("<i8").view("V8").tolist())
        homes = hashed.view(np.uint64) % np.uint64(len(self._shards))
        order = np.argsort(homes, kind="stable")
        return np.split(
            order, homes[order].searchsorted(np.arange(1, len(self._shards), dtype=np.uint64))
        )

    def _placed(self, given: Any, what: str) -> list[np.ndarray]:
        keys = parse_keys(Feed(given, what, ordered=False).take(NO_LIMIT), None)
        values = (
            keys.numbers if keys.texts is None else np.fromiter(map(text_of, keys.texts), object)
        )
        return [values[part] for part in self._split(keys)]

    def _require_addable(
        self, keys: Keys, given: np.ndarray, parts: list[np.ndarray], replace: bool
    ) -> None:
        # Every shard is asked, since any of them may be the one that has fixed the type of key.
        held = self._workers.run(
            {n: (shard.first_held, own, given[parts[n]]) for n, own in enumerate(self._shards)}
        )
        if replace:
            return
        places = range(len(given))
        if existing := [parts[n][first] for n, first in held.items() if first is not None]:
            raise duplicate_error(keys, min(existing), places, repeated=False)
        if (firsts := first_occurrences(keys)) is not None:
            raise duplicate_error(keys, int(np.argmax(firsts != places)), places, repeated=True)

    def _shards_of(self, identity: str) -> list[Shard]:
        count = len(self._paths)
        return [
            Shard(path, self.name, Place(identity, n, count)) for n, path in enumerate(self._paths)
        ]

    def _agreed_bits(self, found: list[Found | None], bits: int | None) -> int:
        for position, own in enumerate(found):
            if own is not None and bits not in (None, own.bits):
                raise SchemaError(
                    f"{self._workers.describe(position)} has bits={own.bits}, not bits={bits}"
                )
            bits = own.bits if own else bits
        if bits is None:
            raise InputError(
                f"no worker has an index {self.name!r} at those paths; to create it, give its bits"
            )
        return bits

    def _require_in_place(self, found: list[Found | None]) -> None:
        in_use = any(own and own.complete for own in found)
        for position, own in enumerate(found):
            where, expected = self._workers.describe(position), self._shards[position].place
            if own is None and in_use:
                raise StorageError(
                    f"{where} is missing: no worker has an index {self.name!r} there"
                )
            if own is not None and own.place is None and (in_use or not own.empty):
                raise SchemaError(f"{where} is an ordinary index, not a shard")
            if own is not None and own.place is not None:
                self._require_place(position, own.place, expected)

    def _require_place(self, position: int, place: Place, expected: Place) -> None:
        where = self._workers.describe(position)
        if place.identity != expected.identity:
            raise SchemaError(f"{where} belongs to another set of shards than the paths before it")
        if place != expected:
            raise SchemaError(
                f"{where} was created as shard {place.position} of {place.shards}, and is given as "
                f"shard {position} of {expected.shards}; give each path once, in the first "
                "order, or drop the index from each store to start again"
            )

    def _create(self) -> None:
        """Safe to repeat after a crash, or beside another creator: the first shard decides."""
        first = self._workers.run({0: (shard.create, self._shards[0], self.bits, False)})[0]
        self._shards = self._shards_of(first.identity)
        for complete in (False, True):
            tasks = {
                n: (shard.create, own, self.bits, complete) for n, own in enumerate(self._shards)
            }
            for position, place in self._workers.run(tasks).items():
                self._require_place(position, place, self._shards[position].place)


def _merged(parts: list[BatchHits], k: int, with_payloads: bool) -> BatchHits:
    """Hits stand in as rows, numbered through the shards in turn, so ties keep that order."""
    answers, start = [], 0
    for part in parts:
        numbers = np.arange(start, start + len(part.keys))
        answers.append(Answers(numbers, part.distances, np.diff(part.offsets), part._work))
        start += len(numbers)
    best = Answers.merged(answers, k)
    payloads = None
    if with_payloads:
        every = [payload for part in parts for payload in part._payloads or ()]
        payloads = [every[number] for number in best.rows.tolist()]
    keys = np.concatenate([part.keys for part in parts])[best.rows]
    return BatchHits(keys, best.distances, best.offsets, best.work, payloads)
