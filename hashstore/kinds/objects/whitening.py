"""A finer order for the best candidates than their bits give, still without a call.

Distances to different pivots are strongly correlated, so they mostly repeat one another. They are
therefore **whitened**: turned onto their principal axes, and scaled so that each axis has the same
variance. Their square roots are taken first, so that far pivots do not outweigh near ones.
"""

from __future__ import annotations

from collections.abc import Callable

import numpy as np

from hashstore import kernels
from hashstore.kinds.objects.family import WORDS

Estimator = Callable[[np.ndarray], np.ndarray]

# Added to each variance, as a share of the largest, so that rounding is not magnified.
_VARIANCE_FLOOR = 1e-5


def fit_axes(sample: np.ndarray) -> np.ndarray:
    """The top principal axes of some rows of distances, not all alike, scaled to variance 1."""
    count = kernels.objects.pivot_estimates.AXES
    variances, directions = np.linalg.eigh(np.cov(np.sqrt(sample.T, dtype=np.float64)))
    scaled = (directions / np.sqrt(variances + _VARIANCE_FLOOR * variances[-1]))[:, -count:]
    return np.ascontiguousarray(np.pad(scaled, ((0, 0), (0, count - scaled.shape[1]))), np.float32)


def estimator(derived: np.ndarray, axes: np.ndarray, to_pivots: np.ndarray) -> Estimator:
    """Scores rows for a query with these `narrowed` distances. Lower is likely nearer."""
    roots = np.sqrt(to_pivots)

    def estimate(rows: np.ndarray) -> np.ndarray:
        estimates = np.empty(len(rows), np.float32)
        kernels.objects.pivot_estimates.fill_estimates(derived, WORDS, rows, roots, axes, estimates)
        return estimates

    return estimate
