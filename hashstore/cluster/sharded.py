"""`ShardedIndex`: places items by key, fans searches out, and merges their answers."""

from __future__ import annotations

import os
import secrets
from collections.abc import Iterable
from typing import Any

import numpy as np

from hashstore import plumbing
from hashstore.arguments import KeyLike, Measure, Method, VectorDtype, VectorMetric, Where
from hashstore.cluster import shard
from hashstore.cluster.items import BY_KIND
from hashstore.cluster.joining import ShardJoin
from hashstore.cluster.opening import open_shards
from hashstore.cluster.workers import Workers
from hashstore.engine.filters.parsing import Filter
from hashstore.engine.joins.pages import Job
from hashstore.engine.joins.pair_stream import PairStream
from hashstore.engine.rows import codec
from hashstore.engine.rows.feeds import Feed
from hashstore.engine.rows.key_input import Keys, fingerprints, parse_keys, text_of
from hashstore.engine.rows.rows import Rows
from hashstore.engine.search import grouping
from hashstore.engine.search.request import (
    NO_LIMIT,
    Answers,
    checked_radius,
    parse_request,
    whole_number,
)
from hashstore.engine.write.batch import Batch
from hashstore.engine.write.writes import duplicate_error, first_occurrences
from hashstore.errors import InputError
from hashstore.kinds.codes.metrics import MetricName
from hashstore.results import BatchHits, Hits, Key
from hashstore.storage.manifest import Manifest


class ShardedIndex:
    """An index of codes, vectors or texts, spread over stores that are each on one worker's disk.

    Opens the set. If none of its shards exists, creates it: of codes with `bits`, of vectors with
    `dim`, or of texts with `words` or `characters`. A setting that is None is as stored, or the
    default. A write is atomic on each shard, not across them. Every call raises `StorageError` if a
    shard's worker is lost, or stays paused by its memory limit. Start the workers with
    `memory_limit=0`.

    Args:
        client: A `dask.distributed.Client`.
        paths: A store's path for each shard, in the same order every time.
        name: The name of the index in each store.
        bits: The width of a code.
        metric: As for `Store.codes` or `Store.vectors`.
        dim: The length of a vector.
        dtype: What a vector is stored as.
        words: A text stands for its runs of this many words, as for `Store.sets`.
        characters: A text stands for its runs of this many characters.
        approximate: Whether each shard of codes or vectors keeps a graph, for `recall=`.

    Attributes:
        kind: "codes", "vectors" or "sets". Each setting but `approximate` is an attribute too, and
            is None if the kind lacks it.

    Raises:
        InputError: An argument is not acceptable, or a new set lacks a setting that it needs.
        SchemaError: A setting contradicts the stored one, or a path holds another shard.
        StorageError: A shard is missing.

    Example:
        >>> index = ShardedIndex(client, paths, "photos", bits=64)  # doctest: +SKIP
        >>> len(index)  # doctest: +SKIP
        0
    """

    def __init__(
        self,
        client: Any,
        paths: Iterable[str | os.PathLike[str]],
        name: str,
        bits: int | None = None,
        *,
        metric: MetricName | VectorMetric | None = None,
        dim: int | None = None,
        dtype: VectorDtype | None = None,
        words: int | None = None,
        characters: int | None = None,
        approximate: bool | None = None,
    ) -> None:
        given = Feed(paths, "paths").take(NO_LIMIT)
        if not len(given) or not all(isinstance(path, str | os.PathLike) for path in given):
            raise InputError(f"paths must have a store's path for each shard, not {given!r}")
        self.name = name
        self._workers = Workers(client, [os.fspath(path) for path in given], name)
        asked = {
            "bits": bits,
            "metric": metric,
            "dim": dim,
            "dtype": dtype,
            "words": words,
            "characters": characters,
        }
        self._shards, (self.kind, settings) = open_shards(self._workers, asked, approximate)
        self.bits, self.metric, self.dim, self.dtype, self.words, self.characters = map(
            settings.get, asked
        )
        self._items = BY_KIND[self.kind](**settings)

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
        keys: Iterable[KeyLike] | None = None,
        payloads: Iterable[Any] | None = None,
        *,
        replace: bool = False,
    ) -> np.ndarray:
        """Store items under their keys, which are required, and return the keys.

        Bad input and duplicate keys are refused before any shard is written. If a shard then
        fails, the others have their part: repeat the call with `replace=True`.

        Args:
            items: Codes, vectors or texts, in any form that `Index.add_many` takes.
            keys: A key for each item, all `int` or all `str`. It decides the shard.
            payloads: A payload for each item.
            replace: Whether an item replaces the one that its key already has.

        Returns:
            The keys, as an array.

        Raises:
            InputError: An item, key or payload is not acceptable, or `keys` is None.
            DuplicateKeyError: A key exists or comes twice, and `replace` is false.

        Example:
            >>> index.add_many([0b001, 0b111], ["a", "b"]).tolist()  # doctest: +SKIP
            ['a', 'b']
        """
        if keys is None:
            raise InputError("a sharded index places items by key, so every item needs one")
        checked = self._items.batch(items)
        batch = Batch(None, iter([Rows(len(checked))]), keys, payloads)
        batch.hold()
        new = batch.labelled(batch.held[0], Manifest())
        assert new.keys is not None
        given = batch.all_keys(new.keys.type)
        if not len(checked):
            return given
        parts = self._split(new.keys)
        self._require_addable(new.keys, given, parts, replace)
        token, tasks = secrets.token_hex(8), {}
        for position, part in enumerate(parts):
            if len(part):
                own = new.payloads and [new.payloads[i] for i in part.tolist()]
                tasks[position] = (
                    shard.add,
                    self._shards[position],
                    token,
                    checked[part],
                    given[part],
                    own,
                    replace,
                )
        self._workers.run(tasks)
        return given

    def delete_many(self, keys: Iterable[KeyLike]) -> int:
        """Remove keys. If a shard fails, the call can be repeated as it is.

        Args:
            keys: The keys to remove. Absent ones are ignored.

        Returns:
            How many were there.

        Raises:
            InputError: A key is not of the index's type.

        Example:
            >>> index.delete_many(["b", "absent"])  # doctest: +SKIP
            1
        """
        token = secrets.token_hex(8)
        tasks = {
            position: (shard.delete, self._shards[position], token, part)
            for position, part in enumerate(self._placed(keys, "keys"))
            if len(part)
        }
        return sum(self._workers.run(tasks).values())

    def delete_where(self, where: Where) -> int:
        """Remove the keys that match a filter. If a shard fails, the call can be repeated.

        Args:
            where: A filter on the payloads, with at least one condition.

        Returns:
            How many keys were removed.

        Raises:
            InputError: The filter is not acceptable, or has no condition.

        Example:
            >>> index.delete_where({"year": {"$lt": 2000}})  # doctest: +SKIP
            0
        """
        token, wanted = secrets.token_hex(8), Filter.for_deleting(where)
        tasks = {
            position: (shard.delete_where, own, token, wanted)
            for position, own in enumerate(self._shards)
        }
        return sum(self._workers.run(tasks).values())

    def search(
        self,
        query: Any,
        k: int | None = None,
        *,
        radius: float | None = None,
        recall: float = 1.0,
        among: Iterable[KeyLike] | None = None,
        exclude: Iterable[KeyLike] | None = None,
        payloads: bool = False,
        method: Method = "auto",
        where: Where | None = None,
        group_by: str | None = None,
        measure: Measure | None = None,
    ) -> Hits:
        """Find the items nearest to one. With neither `k` nor `radius`, finds the 10 nearest.

        Args:
            query: A code, a vector or a text.
            k: The most hits to return.
            radius: The greatest distance of a hit.
            recall: Below 1, lets shards that are tuned for it miss some hits.
            among: The only keys that may be found.
            exclude: Keys that must not be found.
            payloads: Whether the hits carry their payloads.
            method: Forces a method on every shard, as in `Index.search`.
            where: A filter on the payloads. Only matching items can be found.
            group_by: A field. Only the nearest item for each of its values is a hit.
            measure: Only for texts: "jaccard", the default, or "containment".

        Returns:
            The hits in order of distance, then of shard, then of insertion.

        Raises:
            InputError: The query or an option is not acceptable.

        Example:
            >>> index.search(0b011, k=1)[0]  # doctest: +SKIP
            Hit(key='a', distance=1, payload=None)
        """
        return self.search_many(
            self._items.query(query),
            k,
            radius=radius,
            recall=recall,
            among=among,
            exclude=exclude,
            payloads=payloads,
            method=method,
            where=where,
            group_by=group_by,
            measure=measure,
        )[0]

    def search_many(
        self,
        queries: Iterable[Any],
        k: int | None = None,
        *,
        radius: float | None = None,
        recall: float = 1.0,
        among: Iterable[KeyLike] | None = None,
        exclude: Iterable[KeyLike] | None = None,
        payloads: bool = False,
        method: Method = "auto",
        threads: int | None = None,
        where: Where | None = None,
        group_by: str | None = None,
        measure: Measure | None = None,
    ) -> BatchHits:
        """`search` for each query, in one round trip. Each shard answers from its own snapshot.

        Args:
            queries: Items, in any form that `add_many` takes.
            k: The most hits for each query.
            radius: The greatest distance of a hit.
            recall: Below 1, lets shards that are tuned for it miss some hits.
            among: The only keys that may be found.
            exclude: Keys that must not be found.
            payloads: Whether the hits carry their payloads.
            method: Forces a method on every shard.
            threads: The threads that each shard uses. None means all of its worker's cores.
            where: A filter on the payloads. Only matching items can be found.
            group_by: A field. Only the nearest item for each of its values is a hit.
            measure: Only for texts: "jaccard", the default, or "containment".

        Returns:
            The hits of each query.

        Raises:
            InputError: A query or an option is not acceptable.

        Example:
            >>> index.search_many([0b001, 0b110], k=1).distances.tolist()  # doctest: +SKIP
            [0, 3]
        """
        most = parse_request(k, radius, recall, method, self._items, measure).k
        batch = self._items.queries(queries)
        common = {
            "k": k,
            "radius": radius,
            "recall": recall,
            "payloads": payloads or group_by is not None,
            "group_by": grouping.checked_field(group_by),
            "method": method,
            "threads": threads,
            "where": Filter.of(where),
            "measure": measure,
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
        return _merged(list(self._workers.run(tasks).values()), most, payloads, group_by)

    def pairs(
        self, radius: float, *, threads: int | None = None, where: Where | None = None
    ) -> PairStream:
        """Find every pair of keys within `radius` of each other, exactly, across all the shards.

        It covers the items that are there when it is called. One that is deleted or replaced while
        the pairs are being read may lack some of its pairs.

        Args:
            radius: The greatest distance of a pair.
            threads: The threads that each shard uses. None means all of its worker's cores.
            where: A filter on the payloads. Only matching keys exist for this call.

        Returns:
            An iterator of `Pair(left, right, distance)`, as a single index gives. Each pair comes
            once. On the left is the key of the earlier shard, or on one shard the earlier key.

        Raises:
            InputError: An argument is not acceptable.

        Example:
            >>> [sorted(pair[:2]) for pair in index.pairs(radius=2)]  # doctest: +SKIP
            [['a', 'b']]
        """
        return self._join(radius, threads, where, only_links=False).pairs()

    def groups(
        self, radius: float, *, threads: int | None = None, where: Where | None = None
    ) -> list[list[Key]]:
        """Find the sets of keys that pairs within `radius` connect, exactly, across all the shards.

        Args:
            radius: The greatest distance of a pair.
            threads: The threads that each shard uses. None means all of its worker's cores.
            where: A filter on the payloads. Only matching keys exist for this call.

        Returns:
            Lists of two or more keys. Members and groups are in order of shard, then of insertion.

        Raises:
            InputError: An argument is not acceptable.

        Example:
            >>> [sorted(group) for group in index.groups(radius=2)]  # doctest: +SKIP
            [['a', 'b']]
        """
        return self._join(radius, threads, where, only_links=True).groups()

    def _join(self, radius: Any, threads: Any, where: Any, only_links: bool) -> ShardJoin:
        radius = checked_radius(radius, self._items.least_radius)
        threads = None if threads is None else whole_number(threads, "threads", 1)
        job = Job(radius, threads, Filter.of(where), only_links)
        return ShardJoin(self._workers, self._shards, job)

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


def _merged(parts: list[BatchHits], k: int, with_payloads: bool, group_by: str | None) -> BatchHits:
    """The k best hits of each query, from every shard's.

    Hits are numbered through the shards in turn, and merged with those numbers as their rows. So
    ties are in order of shard, and then in the shard's own order.
    """
    answers, start = [], 0
    for part in parts:
        numbers, work = np.arange(start, start + len(part.keys)), plumbing.hit_parts(part)[0]
        answers.append(Answers(numbers, part.distances, np.diff(part.offsets), work))
        start += len(numbers)
    every = [payload for part in parts for payload in plumbing.hit_parts(part)[1] or ()]

    def payloads_of(numbers: np.ndarray) -> list[Any]:
        return codec.decode_all([every[number] for number in numbers.tolist()])

    if group_by is None:
        best = Answers.merged(answers, k)
    else:
        best = grouping.leaders(Answers.merged(answers, NO_LIMIT), payloads_of, group_by, k)
    payloads = payloads_of(best.rows) if with_payloads else None
    keys = np.concatenate([part.keys for part in parts])[best.rows]
    return BatchHits(keys, best.distances, best.offsets, best.work, payloads)
