"""A scikit-learn transformer that gives the graph of nearest neighbours."""

from __future__ import annotations

from typing import Any, Self

import numpy as np

from hashstore.engine.search.request import checked_recall, thread_count, whole_number
from hashstore.errors import InputError
from hashstore.integrations.neighbours import Neighbours
from hashstore.io.dataframes import MissingLibraryError

try:
    import sklearn
    from joblib import effective_n_jobs
    from scipy import sparse
    from sklearn.base import BaseEstimator, ClassNamePrefixFeaturesOutMixin, TransformerMixin
    from sklearn.utils.validation import check_is_fitted, validate_data
except ModuleNotFoundError as error:
    raise MissingLibraryError(
        "this integration needs scikit-learn: pip install 'hashstore-lmdb[sklearn]'"
    ) from error

__all__ = ["NeighborsTransformer"]

_MODES = ("distance", "connectivity")
_METRICS = ("euclidean", "l2", "minkowski", "sqeuclidean", "cosine")
_DTYPES = [np.float64, np.float32]


class NeighborsTransformer(ClassNamePrefixFeaturesOutMixin, TransformerMixin, BaseEstimator):
    """Turns samples into a sparse graph of their nearest neighbours among the fitted ones.

    It stands in for `sklearn.neighbors.KNeighborsTransformer` on dense data. Its index is in a
    temporary folder, which is removed with the transformer. Its pickle holds the samples.

    Args:
        n_neighbors: The neighbours of each sample. With "distance" there is one more, since a
            fitted sample is its own nearest.
        mode: "distance" puts the distances in the graph, and "connectivity" puts ones.
        metric: "euclidean" (also "l2" or "minkowski"), "sqeuclidean" or "cosine".
        recall: Below 1, the index keeps a graph, and finds that share of the true neighbours.
        n_jobs: The threads that search. None means all cores, as in scikit-learn's brute force.

    Attributes:
        n_samples_fit_: The number of samples that were fitted.
        n_features_in_: Their number of features.
        effective_metric_: The metric.

    Example:
        >>> NeighborsTransformer(1).fit_transform([[0, 0], [3, 4], [3, 5]]).toarray().tolist()
        [[0.0, 5.0, 0.0], [0.0, 0.0, 1.0], [0.0, 1.0, 0.0]]
    """

    def __init__(
        self,
        n_neighbors: int = 5,
        *,
        mode: str = "distance",
        metric: str = "euclidean",
        recall: float = 1.0,
        n_jobs: int | None = None,
    ) -> None:
        self.n_neighbors = n_neighbors
        self.mode = mode
        self.metric = metric
        self.recall = recall
        self.n_jobs = n_jobs

    def fit(self, X: Any, y: Any = None) -> Self:
        """Index a copy of the samples `X`. `y` is ignored."""
        whole_number(self.n_neighbors, "n_neighbors", 1)
        _require_among(self.mode, "mode", _MODES)
        _require_among(self.metric, "metric", _METRICS)
        recall = checked_recall(self.recall)
        self._threads()
        samples = validate_data(self, X, dtype=_DTYPES, order="C", copy=True)
        neighbours = Neighbours(samples, self.metric == "cosine", recall)
        self.n_samples_fit_ = self._n_features_out = len(neighbours.index)
        self._neighbours, self.effective_metric_ = neighbours, self.metric
        return self

    def transform(self, X: Any) -> Any:
        """A CSR matrix with a row for each sample of `X`, and a column for each fitted one."""
        if X is None:
            raise InputError("transform needs samples; kneighbors_graph() takes the fitted ones")
        return self.kneighbors_graph(X, self.n_neighbors + (self.mode == "distance"), self.mode)

    def kneighbors(
        self, X: Any = None, n_neighbors: int | None = None, return_distance: bool = True
    ) -> Any:
        """The distances and the numbers of each sample's neighbours, nearest first.

        Without `X`, they are those of the fitted samples, and none is its own neighbour.
        """
        check_is_fitted(self, "n_samples_fit_")
        k = whole_number(self.n_neighbors if n_neighbors is None else n_neighbors, "n_neighbors", 1)
        queries = self._neighbours.rows
        if X is not None:
            queries = validate_data(self, X, dtype=_DTYPES, order="C", reset=False)
        if k + (X is None) > self.n_samples_fit_:
            raise InputError(
                f"each sample needs {k + (X is None)} neighbours, with itself, but only "
                f"n_samples = {self.n_samples_fit_} were fitted; lower n_neighbors"
            )
        distances, found = self._neighbours.nearest(queries, k + (X is None), self._threads())
        if X is None:
            is_other = found != np.arange(len(found))[:, None]
            is_other[is_other.all(axis=1), -1] = (
                False  # Copies of a sample may have crowded it out.
            )
            distances, found = distances[is_other].reshape(-1, k), found[is_other].reshape(-1, k)
        if self.effective_metric_ == "sqeuclidean":
            distances **= 2
        return (distances, found) if return_distance else found

    def kneighbors_graph(
        self, X: Any = None, n_neighbors: int | None = None, mode: str = "connectivity"
    ) -> Any:
        """What `kneighbors` finds, as a CSR matrix of distances or of ones."""
        _require_among(mode, "mode", _MODES)
        distances, found = self.kneighbors(X, n_neighbors)
        values = distances.ravel() if mode == "distance" else np.ones(found.size)
        starts = np.arange(0, found.size + 1, found.shape[1])
        wants_arrays = sklearn.get_config().get("sparse_interface") == "sparray"
        return (sparse.csr_array if wants_arrays else sparse.csr_matrix)(
            (values, found.ravel(), starts), shape=(len(found), self.n_samples_fit_)
        )

    def _threads(self) -> int:
        if self.n_jobs is None:
            return thread_count(None)
        if not isinstance(self.n_jobs, int | np.integer) or not self.n_jobs:
            raise InputError(f"n_jobs must be None or an integer other than 0, not {self.n_jobs!r}")
        return effective_n_jobs(self.n_jobs)


def _require_among(value: Any, name: str, choices: tuple[str, ...]) -> None:
    if not isinstance(value, str) or value not in choices:
        raise InputError(f"{name} must be one of {', '.join(map(repr, choices))}, not {value!r}")
