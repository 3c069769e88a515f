"""Turns the lengths of variable-length keys into bits, check words and their budgets."""

from __future__ import annotations

import bisect
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from hashstore.kinds.codes.hashing import CHECK_BITS
from hashstore.kinds.codes.tuning.retrieval import hypergeometric, miss_curves


class SubsetDesign(NamedTuple):
    subsets: list[tuple[list[int], list[int], int]]  # As in `Tuning`.
    misses: np.ndarray  # `[t, r]`: the chance that the first t subsets miss a code at distance r.


def design_subsets(
    varying: np.ndarray,
    lengths: Sequence[int],
    radius: int,
    allowed_miss: float,
    rng: np.random.Generator,
) -> SubsetDesign:
    """Draw disjoint random subsets, and give their check words the tightest budgets allowed.

    A budget is the most check bits that may differ. It is lowered until the subsets and their check
    words together miss with the chance `allowed_miss`. Testing a check word is far cheaper than
    reading a code, and a neighbour that one check word drops is often found by another subset. So a
    tight budget saves much and loses little.
    """
    bits, count = len(varying), len(lengths)
    losses = [_losses_by_budget(bits - length, radius) for length in lengths]

    def budgets(cuts: int) -> list[int]:
        return [CHECK_BITS - (cuts + count - 1 - subset) // count for subset in range(count)]

    def misses(cuts: int) -> np.ndarray:
        chances = [loss[budget] for loss, budget in zip(losses, budgets(cuts), strict=True)]
        return miss_curves(bits, lengths, radius, chances)

    cuts = bisect.bisect_right(
        range(1, CHECK_BITS * count + 1), allowed_miss, key=lambda cuts: misses(cuts)[-1, radius]
    )
    own_bits = np.split(rng.permutation(varying), np.cumsum(lengths))[:-1]
    subsets = [
        (own.tolist(), rng.permutation(np.setdiff1d(varying, own))[:CHECK_BITS].tolist(), budget)
        for own, budget in zip(own_bits, budgets(cuts), strict=True)
    ]
    return SubsetDesign(subsets, misses(cuts))


def _losses_by_budget(others: int, radius: int) -> np.ndarray:
    """For each budget, the chance that a check word drops a code at `radius` in the right bucket.

    Such a code's differing bits all lie among the `others`, which are the bits outside the subset.
    """
    checked, differing = min(others, CHECK_BITS), min(radius, others)
    within = hypergeometric(others, checked, differing)[differing].cumsum()
    return np.pad((1 - within[:-1]).clip(0), (0, CHECK_BITS + 1 - checked))
