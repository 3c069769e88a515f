"""The order in which a hashed search makes its calls, and when it stops.

Tuning measures this very function, with remembered distances in place of calls.
"""

from __future__ import annotations

import math
from collections.abc import Callable, Sequence

import numpy as np

from hashstore.objects.family import ROW_BITS
from hashstore.objects.hierarchy import Level
from hashstore.objects.scan import Nearest
from hashstore.objects.whitening import Estimator

_ROW_MASK = (1 << ROW_BITS) - 1
# How many of the candidates with the closest bits get an estimate: so many, and so many a call.
_ESTIMATED, _ESTIMATED_A_CALL = 128, 16


def rows_of(candidates: np.ndarray) -> np.ndarray:
    return candidates & _ROW_MASK


def descend(
    nearest: Nearest,
    levels: Sequence[Level],
    effort: int,
    gather: Callable[[int], np.ndarray],
    measure: Callable[[np.ndarray], np.ndarray],
    estimate: Estimator | None = None,
) -> int:
    """Improve `nearest` level by level, and count the calls.

    `gather(number)` gives the candidates that a level adds to those of the levels before it. For
    the number after the last it gives all that remain, which only a search short of its k needs.
    """
    waiting = np.zeros(0, np.int64)
    calls = 0
    for number in range(len(levels) + 1):
        if number == len(levels) and (nearest.full or nearest.reach < math.inf):
            break
        gathered = np.concatenate([waiting, gather(number)])
        waiting = _call_best(nearest, gathered, effort, measure, estimate)
        calls += len(gathered) - len(waiting)
        if nearest.full and number < len(levels) and nearest.reach <= levels[number].bound:
            break
    return calls


def _call_best(
    nearest: Nearest,
    waiting: np.ndarray,
    effort: int,
    measure: Callable[[np.ndarray], np.ndarray],
    estimate: Estimator | None,
) -> np.ndarray:
    """Make rounds of calls for as long as the later half of a round improves the answer.

    So a query with many neighbours gets more calls. Rounds grow, which keeps them few. Returns
    the candidates that were not called.
    """
    called = 0
    while len(waiting):
        count = min(max(effort, called // 2), len(waiting))
        _bring_forward(waiting, count, estimate)
        chosen, waiting = rows_of(waiting[:count]), waiting[count:]
        called += count
        distances = measure(chosen)
        was_full, reach = nearest.full, nearest.reach
        nearest.offer(chosen, distances)
        closest = distances[count // 2 :].min()
        if closest > nearest.reach or (was_full and closest == reach) or nearest.settled:
            break
    return waiting


def _bring_forward(waiting: np.ndarray, count: int, estimate: Estimator | None) -> None:
    """Put the `count` most promising candidates first, in order."""
    if estimate is not None:
        count = min(_ESTIMATED + _ESTIMATED_A_CALL * count, len(waiting))
    waiting.partition(count - 1)
    best = waiting[:count]
    best.sort()
    if estimate is not None:
        best[:] = best[estimate(rows_of(best)).argsort(kind="stable")]
