"""Predicts a query's distance to the rows not yet called, from the calls that it has made.

Bits and estimates find the rows whose distances to the pivots are like the query's. That fails when
the nearest rows are far, because the query is an outlier or a filter has removed its neighbours.
The query's distance to a row is still close to a linear function of the row's distances to the
pivots. A few dozen calls are enough to fit that function by ridge regression.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from hashstore import kernels
from hashstore.kinds.objects.family import ROW_BITS, WORDS, pivot_distances

_RIDGE = 1.0
# The fit should be best among the nearest rows, so a row's weight falls with its rank by distance.
# At this rank it is a quarter of the nearest row's.
_NEAR_RANK = 10
_MOST_FITTED = 300
# Brings the count of differing bits to about the scale of the whitened distances.
_BITS_PER_UNIT = 64
# Whitened distances differ by a few units. A row that is this far from the nearest one, such as
# an object at an infinite distance, would swamp all the others and make the fit singular.
_OUTLIER_GAP = 1e3


class Predictor(NamedTuple):
    """`axes` whiten the pivot distances. The query's distances to `pivot_rows` are known."""

    derived: np.ndarray
    axes: np.ndarray
    signature: np.ndarray
    pivot_rows: np.ndarray
    to_pivots: np.ndarray

    def fit(self, called: np.ndarray, distances: np.ndarray) -> np.ndarray:
        """A weight for the square root of each pivot distance, then one for the differing bits."""
        roots = np.sqrt(np.concatenate([self.to_pivots, distances]))
        nearest = roots.argsort(kind="stable")[:_MOST_FITTED]
        known = self.derived[np.concatenate([self.pivot_rows, called])[nearest]]
        whitened = np.sqrt(pivot_distances(known)[:, : len(self.axes)], dtype=float) @ self.axes
        whitened = whitened - whitened[0]
        usual = np.abs(whitened).max(axis=1) < _OUTLIER_GAP
        known, whitened, roots = known[usual], whitened[usual], roots[nearest[usual]]
        roots = np.minimum(roots, 2 * roots[np.isfinite(roots)].max(initial=0))
        bits = np.bitwise_count(known[:, :WORDS] ^ self.signature).sum(axis=1)
        features = np.column_stack([whitened, bits / _BITS_PER_UNIT])
        weights = (1 + roots.searchsorted(roots) / _NEAR_RANK) ** -2.0
        weights /= weights.mean()
        features -= weights @ features / len(weights)
        weighted = features.T * weights
        normal = weighted @ features + _RIDGE * np.eye(features.shape[1])
        fitted = np.linalg.solve(normal, weighted @ (roots / (roots.max() or 1.0)))
        return np.append(self.axes @ fitted[:-1], fitted[-1] / _BITS_PER_UNIT).astype(np.float32)

    def ranks(self, weights: np.ndarray, candidates: np.ndarray) -> np.ndarray:
        """A distinct integer for each candidate, which is lower where it is predicted nearer."""
        ranks = np.empty(len(candidates), np.int64)
        kernels.objects.pivot_estimates.fill_predictions(
            self.derived, WORDS, ROW_BITS, candidates, weights, ranks
        )
        return ranks
