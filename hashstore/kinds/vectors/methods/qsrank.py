"""QsRank: its table, its search, and the choice of its bucket bits (K1) and of its efforts."""

from __future__ import annotations

import bisect
import math
from dataclasses import dataclass
from functools import cache
from typing import Any

import numpy as np

from hashstore import kernels
from hashstore.engine.search.request import NO_LIMIT
from hashstore.engine.search.selection import EVERY_ROW
from hashstore.engine.tables.building import TableSource
from hashstore.kernels.vectors.structs import CANDIDATES, CHECK_BITS, DISTANCE_CALLS, LOOKUPS
from hashstore.kinds.vectors.experiment import Experiment
from hashstore.kinds.vectors.methods.base import Design
from hashstore.kinds.vectors.methods.sketches import (
    Filters,
    KernelSettings,
    Sketcher,
    SketchMethod,
    SketchProber,
)
from hashstore.kinds.vectors.prober import LOOKUP_COST, Effort, Indexed, Prober

# About a hundred postings in a bucket: reading that many check words costs a few lookups.
_POSTINGS_BITS, _FEWEST_BITS, _MOST_BITS = 7, 4, 24
# The rows kept after reranking, as a share of those that the probed buckets hold on average.
_SHARES = tuple(2.0**power for power in range(-7, 3))
_USUAL_SHARE = _SHARES.index(1 / 8)
_FEWEST_RERANKED, _RERANKED_PER_HIT = 32, 8
_RUNGS_PER_DOUBLING = 4
_PILOT_QUERIES = 250
_CHECK_WORD_COST = 2.0


@dataclass(frozen=True, eq=False)
class QsRank(SketchMethod):
    """One table: the first `bucket_bits` (K1) signs are the bucket, the next 32 the check word."""

    name = "qsrank"
    title, effort_label = "QsRank", "buckets probed"

    bucket_bits: int

    @classmethod
    def design(cls, experiment: Experiment, ceiling: float) -> Design | None:
        bits = experiment.goal.rows.bit_length() - _POSTINGS_BITS
        bits = min(max(bits, _FEWEST_BITS), _MOST_BITS, experiment.space.dim)
        sketcher = Sketcher.fit(experiment)
        method = cls(sketcher, Filters.fit(experiment, sketcher), bits)
        prober = method.build(experiment)

        @cache
        def cost_at(place: int) -> float:
            if not 0 <= place < len(_SHARES):
                return math.inf
            ladder = _ladder(experiment, bits, _SHARES[place])
            return _least_cost(experiment, prober, ladder, ceiling)

        place = _USUAL_SHARE
        for step in (1, -1):
            while cost_at(place + step) < cost_at(place):
                place += step
        if cost_at(place) > ceiling:
            return None
        return Design(method, prober, _ladder(experiment, bits, _SHARES[place]))

    def parameters(self, effort: Effort) -> dict[str, Any]:
        return {
            "bucket_bits": self.bucket_bits,
            "rerank_bits": min(CHECK_BITS, len(self.sketcher.mean) - self.bucket_bits),
            "epsilon": self.filters.epsilon,
            "buckets_probed": effort.probes,
            "rows_kept": effort.reranked,
        }

    def prober(self, indexed: Indexed) -> QsRankProber:
        floats, words = self.sketcher.scratch_floats, 2 + (2 << self.bucket_bits)
        settings = KernelSettings(kernels.vectors.qsrank.search, floats, words, 0, self.bucket_bits)
        return QsRankProber(indexed, self, settings)

    def sources(self, derived: np.ndarray) -> list[TableSource]:
        codes, bits = derived.view(np.int64)[:, 0], self.bucket_bits

        def postings(start: int, stop: int) -> np.ndarray:
            part = codes[start:stop].copy()
            return (part & ((1 << bits) - 1)) << 32 | (part >> bits) & 0xFFFFFFFF

        return [TableSource(bits, postings)]

    def scaled(self, efforts: list[Effort], thinning: float, growth: float) -> list[Effort]:
        # Buckets fill up as the index grows, and reranking keeps the same share of them.
        buckets = 1 << self.bucket_bits
        return [
            Effort(min(round(probes * thinning), buckets), math.ceil(reranked * thinning * growth))
            for probes, reranked in efforts
        ]


class QsRankProber(SketchProber):
    def cost(self, effort: Effort, work: np.ndarray) -> float:
        return float(
            work[LOOKUPS] * LOOKUP_COST
            + work[CANDIDATES] * _CHECK_WORD_COST
            + min(effort.reranked, work[CANDIDATES]) * self.method.sketcher.cost
            + work[DISTANCE_CALLS] * self.verify_cost
        )

    def rank(
        self, query: np.ndarray, k: int, radius: float | None
    ) -> tuple[np.ndarray, np.ndarray]:
        """The rows with the k best QsRank scores, and their negative logarithms."""
        space = self.workspaces.take(self.sizes)
        epsilon = self.method.filters.epsilon if radius is None else radius
        outputs = (space.heap, space.distances, space.rows)
        kernels.vectors.qsrank.rank(
            self.struct, query, EVERY_ROW.struct, k, epsilon, space.floats, *outputs
        )
        count = space.heap["count"][0]
        found = space.rows[:count].copy(), space.distances[:count].copy()
        self.workspaces.give_back(space)
        return found


def _ladder(experiment: Experiment, bucket_bits: int, share: float) -> list[Effort]:
    """Growing efforts, up to the one that reads and keeps everything."""
    buckets, rows, k = 1 << bucket_bits, len(experiment.vectors), experiment.goal.k
    fewest = max(_FEWEST_RERANKED, 0 if k == NO_LIMIT else _RERANKED_PER_HIT * k)
    doublings = bucket_bits + max(-math.log2(share), 0)
    sizes = 2 ** (np.arange(doublings * _RUNGS_PER_DOUBLING + 1) / _RUNGS_PER_DOUBLING)
    efforts = (
        Effort(min(size, buckets), min(max(math.ceil(share * size * rows / buckets), fewest), rows))
        for size in map(round, sizes.tolist())
    )
    return list(dict.fromkeys(efforts))


def _least_cost(
    experiment: Experiment, prober: Prober, ladder: list[Effort], ceiling: float
) -> float:
    """The cost of the least effort that reaches the goal on a few hard queries.

    High efforts are slow to try, so it doubles the effort from the lowest, and then bisects.
    """
    pilot = experiment.hard[:_PILOT_QUERIES]

    @cache
    def outcome(rung: int) -> tuple[bool, float]:
        _, recall, cost = experiment.attempt(prober, ladder[rung], pilot)
        return bool(recall.mean() >= experiment.goal.recall), cost

    low = high = 0
    while not outcome(high)[0]:
        if high == len(ladder) - 1 or outcome(high)[1] > ceiling:
            return math.inf
        low, high = high + 1, min(high + _RUNGS_PER_DOUBLING, len(ladder) - 1)
    return outcome(bisect.bisect_left(range(high), True, low, key=lambda rung: outcome(rung)[0]))[1]
