"""Chooses the lengths of variable-length keys: Algorithm 1 of Ong and Bober (2016).

The algorithm searches a tree, in which each node adds one subset. The cost of a set of subsets is
their equation 6: the chance of retrieving a code, summed over the distances past the radius. Here
each distance has a weight, and each table has a price.

Let `v[s]` be the chance that no subset so far matches while s further bits agree. Subsets are
disjoint, so adding one of m bits turns `v[s]` into `v[s] - v[s + m]`. A node keeps one such array
for the recall and one for the cost. So two subtractions give exact figures for all its children.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from hashstore.kinds.codes.tuning.retrieval import agreement

MAX_SUBSETS = 64
# The tree is exponential. This many nodes finish it at small widths, and take a second or so.
_MOST_NODES = 150_000


class SubsetLengths(NamedTuple):
    lengths: tuple[int, ...]
    cost: float
    proved_best: bool


class _OutOfNodes(Exception):
    pass


def choose_subset_lengths(
    bits: int,
    radius: int,
    recall: float,
    weights: np.ndarray | None = None,
    table_price: float = 0.0,
    most_subsets: int = MAX_SUBSETS,
) -> SubsetLengths | None:
    """The cheapest subsets that retrieve a code at `radius` with chance `recall`, if any do.

    `weights[r]` is the cost of retrieving everything at distance r; the paper has 1 for each.
    """
    search = _Search(bits, radius, recall, weights, table_price, most_subsets)
    search.try_even_lengths()
    if not search.best:
        return None
    # The best set of near-equal lengths prunes most of the tree. A better set is likeliest near it,
    # so the range of lengths starts there and widens. The last round is the whole of Algorithm 1.
    shortest, longest, reach = search.best[-1], search.best[0], 1
    try:
        while True:
            low, high = max(shortest - reach, 1), min(longest + reach, bits)
            search.descend((), search.at_radius, search.beyond, low, high)
            if (low, high) == (1, bits):
                return SubsetLengths(search.best, float(search.least_cost), True)
            reach *= 2
    except _OutOfNodes:
        return SubsetLengths(search.best, float(search.least_cost), False)


class _Search:
    def __init__(
        self,
        bits: int,
        radius: int,
        recall: float,
        weights: np.ndarray | None,
        table_price: float,
        most_subsets: int,
    ) -> None:
        distances = np.arange(bits + 1)
        weights = np.ones(bits + 1) if weights is None else weights
        self.at_radius = agreement(bits, distances == radius)
        self.beyond = agreement(bits, weights * (distances > radius))
        self.best: tuple[int, ...] = ()
        self.least_cost = np.inf
        self._bits = bits
        self._allowed_miss = 1 - recall + 1e-12
        self._table_price = table_price
        self._most_subsets = min(most_subsets, bits)
        self._nodes = 0

    def try_even_lengths(self) -> None:
        """For each number of subsets, the longest near-equal ones that reach the recall."""
        for count in range(1, self._most_subsets + 1):
            low, high = count - 1, self._bits  # Total bits: feasible up to `low`.
            while low < high:
                middle = (low + high + 1) // 2
                if self._none_match(self.at_radius, _even(middle, count)) <= self._allowed_miss:
                    low = middle
                else:
                    high = middle - 1
            if low >= count:
                lengths = _even(low, count)
                retrieved = self.beyond[0] - self._none_match(self.beyond, lengths)
                if retrieved + count * self._table_price < self.least_cost:
                    self.best, self.least_cost = lengths, retrieved + count * self._table_price
            if low == self._bits:  # More subsets could only be shorter, and so cost more.
                return

    @staticmethod
    def _none_match(chances: np.ndarray, lengths: tuple[int, ...]) -> float:
        chances = chances[: sum(lengths) + 1]
        for length in lengths:
            chances = chances[:-length] - chances[length:]
        return float(chances[0])

    def descend(
        self, lengths: tuple[int, ...], missed: np.ndarray, spared: np.ndarray, low: int, high: int
    ) -> None:
        """Try each next subset from `high` bits down to `low`."""
        self._nodes += 1
        if self._nodes > _MOST_NODES:
            raise _OutOfNodes
        miss = missed[0]
        cost = self.beyond[0] - spared[0] + (len(lengths) + 1) * self._table_price
        for length in range(min(high, len(missed) - 1), low - 1, -1):
            if cost + spared[length] >= self.least_cost:
                return  # Theorem 1: a shorter subset, or any more subsets, would cost more still.
            if miss - missed[length] <= self._allowed_miss:
                self.best, self.least_cost = (*lengths, length), cost + spared[length]
            elif len(lengths) + 1 < self._most_subsets:
                # No later subset retrieves more than the shortest allowed would now.
                room = min(self._most_subsets - len(lengths) - 1, (len(missed) - 1 - length) // low)
                if miss - missed[length] - room * missed[low] <= self._allowed_miss:
                    children = (v[:-length] - v[length:] for v in (missed, spared))
                    self.descend((*lengths, length), next(children), next(children), low, length)


def _even(total: int, count: int) -> tuple[int, ...]:
    share, with_one_more = divmod(total, count)
    return (share + 1,) * with_one_more + (share,) * (count - with_one_more)
