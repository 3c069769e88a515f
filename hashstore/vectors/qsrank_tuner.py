"""Chooses QsRank's bucket bits (K1), and how the work is split between probing and reranking."""

from __future__ import annotations

import bisect
import math
from functools import cache

import numpy as np

from hashstore.index.query import NO_LIMIT
from hashstore.vectors.hashing import QsRank
from hashstore.vectors.probe import Effort, Prober
from hashstore.vectors.trial import Measured, Trial

# About a hundred postings a bucket: reading that many check words costs a few lookups.
_POSTINGS_BITS, _FEWEST_BITS, _MOST_BITS = 7, 4, 24
# The rows kept after reranking, as a share of those that average buckets would hold.
_SHARES = tuple(2.0**power for power in range(-7, 3))
_USUAL_SHARE = _SHARES.index(1 / 8)
_FEWEST_RERANKED, _RERANKED_A_HIT = 32, 8
_RUNGS_A_DOUBLING = 6
_PILOT_QUERIES = 250


def tune_qsrank(trial: Trial, ceiling: float) -> tuple[Prober, list[Measured]]:
    """The table, and its recall at growing efforts. Gives up at a cost over `ceiling`."""
    bits = min(max(trial.goal.rows.bit_length() - _POSTINGS_BITS, _FEWEST_BITS), _MOST_BITS)
    hashing = QsRank(trial.axes, min(bits, trial.space.dim))
    prober = trial.build(hashing)

    @cache
    def cost_at(place: int) -> float:
        if not 0 <= place < len(_SHARES):
            return math.inf
        return _least_cost(trial, prober, _ladder(trial, hashing, _SHARES[place]), ceiling)

    place = _USUAL_SHARE
    for step in (1, -1):
        while cost_at(place + step) < cost_at(place):
            place += step
    return prober, trial.calibrate(prober, _ladder(trial, hashing, _SHARES[place]), ceiling)


def _ladder(trial: Trial, hashing: QsRank, share: float) -> list[Effort]:
    """Growing efforts, up to the one that reads and keeps everything."""
    buckets, rows, k = 1 << hashing.bucket_bits, len(trial.vectors), trial.goal.k
    fewest = max(_FEWEST_RERANKED, 0 if k == NO_LIMIT else _RERANKED_A_HIT * k)
    doublings = hashing.bucket_bits + max(-math.log2(share), 0)
    sizes = 2 ** (np.arange(doublings * _RUNGS_A_DOUBLING + 1) / _RUNGS_A_DOUBLING)
    efforts = (
        Effort(min(size, buckets), min(max(math.ceil(share * size * rows / buckets), fewest), rows))
        for size in map(round, sizes.tolist())
    )
    return list(dict.fromkeys(efforts))


def _least_cost(trial: Trial, prober: Prober, ladder: list[Effort], ceiling: float) -> float:
    """What the goal costs on a few hard queries. Climbs by doubling, since high rungs are slow."""

    @cache
    def measured(rung: int) -> Measured:
        return trial.measure(prober, ladder[rung], trial.hard[:_PILOT_QUERIES])

    def is_enough(rung: int) -> bool:
        return measured(rung).recall >= trial.goal.recall

    low = high = 0
    while not is_enough(high):
        if high == len(ladder) - 1 or measured(high).cost > ceiling:
            return math.inf
        low, high = high + 1, min(high + _RUNGS_A_DOUBLING, len(ladder) - 1)
    return measured(bisect.bisect_left(range(high), True, low, key=is_enough)).cost
