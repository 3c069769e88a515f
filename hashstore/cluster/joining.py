"""Finds the pairs and groups of all the shards, in steps that each fit a worker's memory.

Each shard joins its own rows. Then it hands them, a page at a time, to half of the other shards.
"""

from __future__ import annotations

from collections.abc import Generator, Iterator
from itertools import pairwise
from typing import Any, NamedTuple

import numpy as np

from hashstore import kernels
from hashstore.cluster import shard
from hashstore.cluster.shard import Shard
from hashstore.cluster.workers import Workers
from hashstore.engine.joins.pages import Job, Joined, Labels, Step
from hashstore.engine.joins.pair_stream import PairStream
from hashstore.results import Key

# Here a serial has its shard's position above this many bits, so serials order all the rows.
_SERIAL_BITS = 44
_FEWEST_LINKS_THINNED = 1 << 20


class _Queued(NamedTuple):
    step: Step
    origin: int  # The shard that the right side of its pairs is from.


class ShardJoin:
    """Covers the rows that the shards have when it is made."""

    def __init__(self, workers: Workers, shards: list[Shard], job: Job) -> None:
        self._workers, self._shards, self._job = workers, shards, job
        self._extents = workers.run({n: (shard.extent, own, job) for n, own in enumerate(shards)})

    def pairs(self) -> PairStream:
        def chunks() -> Generator[tuple[np.ndarray, ...]]:
            for left, right, distances in self._joined():
                yield left.keys, right.keys, distances

        key_type = max(own.key_type or "" for own in self._extents.values())
        return PairStream(chunks(), (key_type, key_type), self._extents[0].distance_type)

    def groups(self) -> list[list[Key]]:
        held: list[tuple[Labels, Labels]] = []
        count, most = 0, _FEWEST_LINKS_THINNED
        for left, right, _ in self._joined():
            held.append((left, right))
            if (count := count + len(left.keys)) > most:  # Steps repeat each other's connections.
                nodes, roots = _connected(held)
                held, count = [(nodes.at(roots), nodes)], len(roots)
                most = max(most, 2 * count)
        if not held:
            return []
        nodes, roots = _connected(held)
        by_group = np.argsort(roots, kind="stable")
        found: list[Any] = nodes.keys[by_group].tolist()
        edges = [*np.flatnonzero(roots[by_group] == by_group).tolist(), len(found)]
        return [found[start:stop] for start, stop in pairwise(edges)]

    def _joined(self) -> Iterator[Joined]:
        serials = {n: own.serials for n, own in self._extents.items() if own.serials}
        yield from self._drained({n: [_Queued(Step(own), n)] for n, own in serials.items()})
        hosts = {origin: _hosts_of(origin, list(serials)) for origin in serials}
        unsent = {origin: serials[origin] for origin in serials if hosts[origin]}
        while unsent:
            tasks = {n: (shard.page, self._shards[n], self._job, own) for n, own in unsent.items()}
            queues: dict[int, list[_Queued]] = {host: [] for host in serials}
            unsent = {}
            for origin, (page, rest) in self._workers.run(tasks).items():
                if rest:
                    unsent[origin] = rest
                for host in hosts[origin] if len(page.items) else ():
                    queues[host].append(_Queued(Step(serials[host], page), origin))
            yield from self._drained(queues)

    def _drained(self, queues: dict[int, list[_Queued]]) -> Iterator[Joined]:
        """Run the steps, one at a time on each shard. A pair's earlier row is on the left."""
        while taken := {host: queue.pop() for host, queue in queues.items() if queue}:
            tasks = {
                n: (shard.join, self._shards[n], self._job, own.step) for n, own in taken.items()
            }
            for host, found in self._workers.run(tasks).items():
                step, origin = taken[host]
                if found is None:
                    queues[host] += [_Queued(half, origin) for half in step.halves()]
                elif len(found.distances):
                    sides = [_on_shard(found.left, host), _on_shard(found.right, origin)]
                    left, right = sides[::-1] if origin < host else sides
                    yield Joined(left, right, found.distances)


def _hosts_of(origin: int, shards: list[int]) -> list[int]:
    """The shards that get a shard's pages: the next half around a circle, so that all get work."""
    place, count = shards.index(origin), len(shards)
    ahead = (count - 1) // 2 + (count % 2 == 0 and place < count // 2)
    return [shards[(place + 1 + step) % count] for step in range(ahead)]


def _on_shard(labels: Labels, position: int) -> Labels:
    return Labels(labels.serials | position << _SERIAL_BITS, labels.keys)


def _connected(links: list[tuple[Labels, Labels]]) -> tuple[Labels, np.ndarray]:
    """The rows that some links name, in order; and for each, where the first of its group is."""
    sides = [left for left, _ in links] + [right for _, right in links]
    ends = Labels(*map(np.concatenate, zip(*sides, strict=True)))
    _, firsts, places = np.unique(ends.serials, return_index=True, return_inverse=True)
    roots = np.arange(len(firsts))
    kernels.common.groups.unite(*places.reshape(2, -1), roots)
    kernels.common.groups.point_at_roots(roots)
    return ends.at(firsts), roots
