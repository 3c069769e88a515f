"""The order in which a hashed search makes its calls, and when it stops.

Tuning measures this very code, with remembered distances in place of calls.
"""

from __future__ import annotations

import math
from collections.abc import Callable, Iterator, Sequence
from functools import partial
from typing import Any, NamedTuple

import numpy as np

from hashstore.kinds.objects.family import ROW_BITS
from hashstore.kinds.objects.hierarchy import Level
from hashstore.kinds.objects.prediction import Predictor
from hashstore.kinds.objects.scan import Nearest
from hashstore.kinds.objects.whitening import Estimator

_ROW_MASK = (1 << ROW_BITS) - 1
# Only the candidates with the closest bits get an estimate: this many, and more for each call.
_ESTIMATED, _ESTIMATED_PER_CALL = 128, 16
# Predicting the distance of every candidate is slow. So it is done only each time the calls have
# tripled, and a shortlist of this many rows for each call made serves in between.
_SHORTLISTED_PER_CALL = 24
_CALLS_GROWTH_PER_FIT = 1.25


def rows_of(candidates: np.ndarray) -> np.ndarray:
    return candidates & _ROW_MASK


class Ladder(NamedTuple):
    """The growing efforts of a search. `engine/tuning/calibration.py` explains rungs.

    On the first rung, a search goes through the levels, and calls the function on each level's
    candidates in rounds of `round_size`. Each later rung has a total in `calls`, and the search
    goes on until it has made that many.

    From the rung with `unhashed_from` calls on, it ranks every row, and not only those that the
    tables find. If there are `axes`, which whiten the pivot distances, it ranks them by prediction.
    """

    round_size: int
    calls: Sequence[int] = ()
    unhashed_from: int = 0
    axes: Any = None


class Descent:
    """One query's calls. It improves `nearest`, and lists in `called` the rows that it measured.

    `gather(number)` gives the candidates that a level adds to those of the levels before it. For
    the number after the last it gives all that remain. Later rungs need `predictor(axes)`.
    """

    def __init__(
        self,
        nearest: Nearest,
        levels: Sequence[Level],
        gather: Callable[[int], np.ndarray],
        measure: Callable[[np.ndarray], np.ndarray],
        estimate: Estimator | None = None,
        predictor: Callable[[np.ndarray], Predictor] | None = None,
    ) -> None:
        self.nearest = nearest
        self.calls = 0
        self.called: list[np.ndarray] = []
        self._levels = levels
        self._gather = gather
        self._measure = measure
        self._estimate = estimate
        self._predictor = predictor
        self._distances: list[np.ndarray] = []
        self._waiting = self._reserve = np.zeros(0, np.int64)
        self._shortlist_expires = self._order_expires = 0.0

    def rungs(self, ladder: Ladder) -> Iterator[None]:
        """Pauses after each rung, so that the caller can stop there."""
        nearest, last = self.nearest, len(self._levels)
        for number, level in enumerate(self._levels):
            self._admit(number)
            self._call_best(ladder.round_size, self._by_bits)
            if nearest.full and nearest.reach <= level.bound:
                break
        has_every_row = not nearest.full and nearest.reach == math.inf
        if has_every_row:
            self._admit(last)
            self._call_best(ladder.round_size, self._by_bits)
        yield
        bring_forward: Callable[[int], None] = self._by_bits
        for calls in ladder.calls:
            if calls >= ladder.unhashed_from:
                if not has_every_row:
                    self._admit(last)
                    has_every_row = True
                if self._predictor and ladder.axes is not None:
                    bring_forward = partial(self._by_prediction, self._predictor(ladder.axes))
            if calls > self.calls:
                self._call_best(calls - self.calls, bring_forward)
            yield

    def _admit(self, number: int) -> None:
        self._waiting = np.concatenate([self._waiting, self._gather(number)])

    def _call_best(self, round_size: int, bring_forward: Callable[[int], None]) -> None:
        """Make rounds of calls for as long as the later half of a round improves the answer.

        So a query with many neighbours gets more calls. Rounds get larger as they go, so that
        there are few of them.
        """
        nearest, before = self.nearest, self.calls
        while left := len(self._waiting) + len(self._reserve):
            count = min(max(round_size, (self.calls - before) // 2), left)
            bring_forward(count)
            chosen, self._waiting = rows_of(self._waiting[:count]), self._waiting[count:]
            self.calls += count
            self.called.append(chosen)
            distances = self._measure(chosen)
            self._distances.append(distances)
            was_full, reach = nearest.full, nearest.reach
            nearest.offer(chosen, distances)
            closest = distances[count // 2 :].min()
            if closest > nearest.reach or (was_full and closest == reach) or nearest.settled:
                break

    def _by_bits(self, count: int) -> None:
        """Put the `count` candidates with the closest bits or estimates first, in order."""
        if self._estimate is not None:
            count = min(_ESTIMATED + _ESTIMATED_PER_CALL * count, len(self._waiting))
        self._waiting.partition(count - 1)
        best = self._waiting[:count]
        best.sort()
        if self._estimate is not None:
            best[:] = best[self._estimate(rows_of(best)).argsort(kind="stable")]

    def _by_prediction(self, predictor: Predictor, count: int) -> None:
        """Put the candidates that are predicted nearest first, in order: at least `count`."""
        if not self.called:
            self._by_bits(count)
            return
        if self.calls < self._order_expires and count <= len(self._waiting):
            return
        self._order_expires = _CALLS_GROWTH_PER_FIT * self.calls
        weights = predictor.fit(np.concatenate(self.called), np.concatenate(self._distances))
        if self.calls >= self._shortlist_expires or count > len(self._waiting):
            left = np.concatenate([self._waiting, self._reserve])
            kept = min(_SHORTLISTED_PER_CALL * (self.calls + count), len(left))
            left = left[predictor.ranks(weights, left).argpartition(kept - 1)]
            self._waiting, self._reserve = left[:kept], left[kept:]
            self._shortlist_expires = 3 * self.calls
        self._waiting = self._waiting[predictor.ranks(weights, self._waiting).argsort()]
