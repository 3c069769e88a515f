"""Exact search: one call for each object that may be returned."""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from typing import Any

import numpy as np

from hashstore.engine.rows import rows
from hashstore.engine.search.request import Answers, Request
from hashstore.kinds.objects.stored import Objects
from hashstore.methods import METHODS
from hashstore.storage.snapshot import Snapshot

_PAGE_ROWS = 1 << 14
_PAGE_BYTES = 8 << 20


class Nearest:
    """The best rows so far for one query, by distance and then by row."""

    def __init__(self, k: int, radius: float) -> None:
        self.k = k
        # No row further than this can be in the answer.
        self.reach = radius
        self.rows = np.zeros(0, np.int64)
        self.distances = np.zeros(0)

    @property
    def full(self) -> bool:
        return len(self.rows) == self.k

    @property
    def settled(self) -> bool:
        """Whether nothing can be nearer than what it has."""
        return self.reach == 0 and self.full

    def distance_at(self, rank: int) -> float:
        """The distance of the `rank`-th row, counted from 1, or the radius if there are fewer."""
        return float(self.distances[rank - 1]) if len(self.rows) >= rank else self.reach

    def offer(self, offered: np.ndarray, distances: np.ndarray) -> None:
        """Take in rows that were not offered before."""
        reach = self.reach
        if len(offered) > 64 * self.k:
            reach = min(reach, np.partition(distances, self.k - 1)[self.k - 1])
        close = (distances <= reach).nonzero()[0]
        if len(close):
            offered = np.concatenate([self.rows, offered[close]])
            distances = np.concatenate([self.distances, distances[close]])
            best = np.lexsort((offered, distances))[: self.k]
            self.rows, self.distances = offered[best], distances[best]
            if self.full:
                self.reach = float(self.distances[-1])

    def narrow(self, k: int, radius: float) -> None:
        count = min(k, int(self.distances.searchsorted(radius, "right")))
        self.rows, self.distances = self.rows[:count], self.distances[:count]

    def answers(self, method: str, lookups: int, candidates: int, calls: int) -> Answers:
        work = np.array([[METHODS.index(method), lookups, candidates, calls]])
        return Answers(self.rows, self.distances, np.array([len(self.rows)]), work)


def pages(snapshot: Snapshot, request: Request) -> Iterator[np.ndarray]:
    """The rows that a request allows, few enough at a time to hold their objects."""
    step, listed = rows.page_length(snapshot, _PAGE_ROWS, _PAGE_BYTES), request.selection.listed
    if request.selection.only_listed:
        for start in range(0, len(listed), step):
            yield listed[start : start + step]
        return
    total = snapshot.manifest.rows
    for start in range(0, total, step):
        page = rows.live(snapshot, start, min(start + step, total))
        if len(listed):
            page = np.setdiff1d(page, listed, assume_unique=True)
        if len(page):
            yield page


def scan(objects: Objects, queries: Sequence[Any], request: Request) -> Answers:
    """Each page is decoded once for all the queries, of which there is at least one."""
    found = [Nearest(request.k, request.radius) for _ in queries]
    calls = 0
    for page in pages(objects.snapshot, request):
        stored = objects.at(page)
        calls += len(page)
        for query, nearest in zip(queries, found, strict=True):
            nearest.offer(page, objects.measure(query, page, stored))
    return Answers.joined([nearest.answers("scan", 0, calls, calls) for nearest in found])
