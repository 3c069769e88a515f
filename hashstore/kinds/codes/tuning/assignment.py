"""Chooses which bits go into which substring, from a sample of codes as a matrix of bits.

The substrings take turns to choose a bit. So the first bits of each are its best, and a small
segment, which needs shorter substrings, can use only those.
"""

from __future__ import annotations

from collections.abc import Callable, Iterator

import numpy as np

from hashstore import kernels
from hashstore.kinds.codes.hashing import Assignment, varying_bits

# This bounds the matrix of correlations. It is well over what all the substrings can index.
_MOST_BITS_CONSIDERED = 1536


class BitStatistics:
    """The bits of a sample that are set nearest to half the time, and their correlations."""

    def __init__(self, sample: np.ndarray) -> None:
        varying = varying_bits(sample)
        imbalance = np.abs(sample.mean(axis=0)[varying] - 0.5)
        self.bits = np.sort(varying[np.argsort(imbalance, kind="stable")[:_MOST_BITS_CONSIDERED]])
        self._sample = np.ascontiguousarray(sample[:, self.bits])
        # Counts are whole numbers, so every machine's matrix product gives the same.
        values = self._sample.astype(np.float32)
        both = (values.T @ values).astype(np.float64) / len(values)
        share = both.diagonal()
        spread = np.sqrt(share * (1 - share))
        self._correlation = np.abs(both - np.outer(share, share)) / np.outer(spread, spread)

    def by_correlation(self, lengths: list[int], seed: int) -> Assignment:
        """Each substring takes the bit that is least correlated with those that it has.

        The substrings' first bits are strongly correlated with each other, which keeps such bits
        apart. This is section 5.5 of Norouzi, Punjani and Fleet.
        """
        worst = np.zeros((len(lengths), len(self.bits)))
        start = int(np.random.default_rng(seed).integers(len(self.bits)))

        def scores(substring: int, chosen: Assignment) -> np.ndarray:
            if chosen[substring]:
                newest = self._correlation[chosen[substring][-1]]
                return np.maximum(worst[substring], newest, out=worst[substring])
            if substring:
                return -self._correlation[chosen[substring - 1][0]]
            return np.arange(len(self.bits)) != start

        return self._fill(lengths, scores)

    def by_entropy(self, lengths: list[int], seed: int) -> Assignment:
        """Each substring takes the bit that leaves the fewest pairs of codes in one bucket.

        That maximises collision entropy, which decides how many candidates a query meets.
        """
        rows = np.arange(len(self._sample))
        # For each substring, the sample's rows that still share a bucket, and their buckets.
        crowded = [(rows, np.zeros(len(rows), np.int64))] * len(lengths)
        tie_break = np.random.default_rng(seed).random(len(self.bits))

        def scores(substring: int, chosen: Assignment) -> np.ndarray:
            rows, buckets = crowded[substring]
            if chosen[substring]:
                buckets = 2 * buckets + self._sample[rows, chosen[substring][-1]]
                order = np.argsort(buckets, kind="stable")
                same = np.diff(buckets[order]) == 0
                order = (
                    order[np.append(same, False) | np.append(False, same)] if len(rows) else order
                )
                rows, buckets = crowded[substring] = rows[order], buckets[order]
            parted = np.zeros(len(self.bits), np.int64)
            ones = np.zeros(len(self.bits), np.int32)
            kernels.hamming.bit_statistics.count_parted_pairs(
                self._sample, rows, buckets, ones, parted
            )
            return tie_break - parted

        return self._fill(lengths, scores)

    def _fill(
        self, lengths: list[int], scores: Callable[[int, Assignment], np.ndarray]
    ) -> Assignment:
        chosen: Assignment = [[] for _ in lengths]
        free = np.ones(len(self.bits), bool)
        for substring in _turns(lengths):
            best = int(np.where(free, scores(substring, chosen), np.inf).argmin())
            chosen[substring].append(best)
            free[best] = False
        return [self.bits[own].tolist() for own in chosen]


def _turns(lengths: list[int]) -> Iterator[int]:
    for place in range(max(lengths)):
        yield from (substring for substring, length in enumerate(lengths) if place < length)
