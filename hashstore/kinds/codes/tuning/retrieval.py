"""The chance that disjoint subsets retrieve a code at a given distance.

Ong and Bober (2016) treat the subsets as independent, which can promise too much. Take codes of D
bits, subsets of m bits each, and r differing bits in random places. The chance that every subset
misses is exactly the coefficient of x^r in `(1 + x)^(D - sum(m)) * prod((1 + x)^m - 1)`, divided by
C(D, r). Those numbers overflow a float, so this module works with their ratios, which are
hypergeometric chances.
"""

from __future__ import annotations

import math
from collections.abc import Sequence
from functools import lru_cache

import numpy as np


@lru_cache(maxsize=4)
def _log_factorials(limit: int) -> np.ndarray:
    return np.array([math.lgamma(n + 1) for n in range(limit + 1)])


def hypergeometric(bits: int, chosen: int, furthest: int) -> np.ndarray:
    """`[r, j]`: the chance that j of r differing bits fall among `chosen` of the `bits`."""
    log_factorial = _log_factorials(1 << bits.bit_length())

    def log_choose(n: int, k: np.ndarray) -> np.ndarray:
        inside = k.clip(0, n)
        ways = log_factorial[n] - log_factorial[inside] - log_factorial[n - inside]
        return np.where(k == inside, ways, -np.inf)

    distances, falling = np.arange(furthest + 1)[:, None], np.arange(chosen + 1)
    ways = log_choose(chosen, falling) + log_choose(bits - chosen, distances - falling)
    return np.exp(ways - log_choose(bits, distances.clip(0, bits)))


def miss_curves(
    bits: int, lengths: Sequence[int], furthest: int, losses: Sequence[float] | None = None
) -> np.ndarray:
    """`[t, r]`: the chance that the first t subsets all miss a code that differs in r bits.

    A subset misses if it has a differing bit. If it has none, its check word may still drop the
    code. `losses` has that chance for each subset, and these are taken as independent.
    """
    used = 0
    all_spoilt = np.zeros(furthest + 1)  # By the number of differing bits among those used.
    all_spoilt[0] = 1.0
    curves = [np.ones(furthest + 1)]
    distances = np.arange(furthest + 1)[:, None]
    for length, loss in zip(lengths, losses or [0.0] * len(lengths), strict=True):
        used += length
        split = hypergeometric(used, length, furthest)
        split[:, 0] *= loss
        elsewhere = (distances - np.arange(length + 1)).clip(0)
        all_spoilt = (split * all_spoilt[elsewhere]).sum(axis=1)
        reach = min(used, furthest) + 1
        curves.append(hypergeometric(bits, used, furthest)[:, :reach] @ all_spoilt[:reach])
    return np.array(curves).clip(0, 1)


def retrieval_curve(bits: int, lengths: Sequence[int], furthest: int) -> np.ndarray:
    """For each distance, the chance that at least one subset matches."""
    return 1 - miss_curves(bits, lengths, furthest)[-1]


def agreement(bits: int, weights: np.ndarray) -> np.ndarray:
    """`[s]`: the sum over distances r of `weights[r]` times the chance that s given bits agree."""
    distances = np.flatnonzero(weights)
    terms, totals = weights[distances].astype(float), np.zeros(bits + 1)
    for agreeing in range(bits):
        totals[agreeing] = terms.sum()
        terms = terms * (bits - agreeing - distances).clip(0) / (bits - agreeing)
    totals[bits] = terms.sum()
    return totals
