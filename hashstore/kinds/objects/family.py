"""The family of hash bits of Athitsos, Potamias, Papapetrou and Kollios (2008).

A pair of pivots projects an object X to F(X) = (D(X,X1)² + D(X1,X2)² - D(X,X2)²) / 2 D(X1,X2), and
a bit says whether F(X) is outside an interval that holds half the data. For a fixed pair, F grows
with D(X,X1)² - D(X,X2)². So the intervals are stored in terms of that difference, which gives the
same bits and needs no division.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from hashstore import kernels

# Copied from `kernels.objects.dbh`, since importing that module would load numba.
WORDS = 16
ROW_BITS = 40
BITS = 64 * WORDS

_LARGEST = float(np.finfo(np.float32).max)
# How far from the best possible balance an interval may be, as a share of the sample.
_SLACK = 0.05


class Family(NamedTuple):
    """For each bit, two pivots and an interval."""

    pairs: np.ndarray
    intervals: np.ndarray

    def signatures(self, distances: np.ndarray) -> np.ndarray:
        """The bits of objects, in words, from their `narrowed` distances to the pivots."""
        filled = np.empty((len(distances), len(self.pairs) // 64), np.uint64)
        kernels.objects.pivot_bits.fill_signatures(distances, self.pairs, self.intervals, filled)
        return filled

    def derived(self, distances: np.ndarray) -> np.ndarray:
        """What is stored for each row: its signature, then its distances, padded to a word."""
        count, pivots = distances.shape
        words = np.zeros((count, derived_words(pivots)), np.uint64)
        words[:, :WORDS] = self.signatures(distances)
        pivot_distances(words)[:, :pivots] = distances
        return words


def derived_words(pivots: int) -> int:
    return WORDS + (pivots + 1) // 2


def pivot_distances(derived: np.ndarray) -> np.ndarray:
    return derived.view(np.float32)[:, 2 * WORDS :]


def narrowed(distances: np.ndarray) -> np.ndarray:
    """Distances as they are stored: in single precision, and finite."""
    return np.minimum(distances, _LARGEST).astype(np.float32)


def draw_family(
    between_pivots: np.ndarray, sample: np.ndarray, rng: np.random.Generator, bits: int = BITS
) -> Family | None:
    """Bits that halve a sample of objects, from distances to pivots. None if no pair is usable."""
    usable = np.argwhere(np.triu(np.maximum(between_pivots, between_pivots.T) > 0, 1))
    squares = np.square(sample.T, dtype=np.float64, order="C")
    pairs, intervals = [], []
    for first, second in np.resize(rng.permutation(usable), (2 * bits * bool(len(usable)), 2)):
        interval = _balanced_interval(squares[first] - squares[second], rng)
        if interval is not None:
            pairs.append((first, second))
            intervals.append(interval)
            if len(pairs) == bits:
                break
    if not pairs:
        return None
    return Family(np.resize(np.array(pairs, np.uint16), (bits, 2)), np.resize(intervals, (bits, 2)))


def _balanced_interval(values: np.ndarray, rng: np.random.Generator) -> tuple[float, float] | None:
    """A random interval with as nearly half the values as ties allow. None if all are equal."""
    distinct, counts = np.unique(values, return_counts=True)
    if len(distinct) < 2:
        return None
    edges = np.concatenate([[-np.inf], (distinct[:-1] + distinct[1:]) / 2, [np.inf]])
    below = np.concatenate([[0], counts.cumsum()]) / len(values)
    starts = np.flatnonzero(below <= 0.5)
    stops = ((below[:-1] + below[1:]) / 2).searchsorted(below[starts] + 0.5)
    stops = np.maximum(stops, starts + 1)
    imbalance = np.abs(below[stops] - below[starts] - 0.5)
    chosen = rng.choice(np.flatnonzero(imbalance <= imbalance.min() + _SLACK))
    return edges[starts[chosen]], edges[stops[chosen]]
