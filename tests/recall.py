"""What the tests of approximate search share: clustered data, and the check of a recall."""

import numpy as np
import pytest

# Standard errors by which a measured recall may fall short. Tests are seeded, so they do not flake.
_TOLERANCE = 2


def assert_recall(shares, recall):
    """`shares` has the recall of each query. Their mean may miss by sampling error, and no more."""
    error = np.std(shares) / len(shares) ** 0.5
    assert np.mean(shares) >= recall - _TOLERANCE * error


def chunks(documents, each, dim, seed, spread=0.05):
    """Tight clusters, one after another, as the chunks of documents are."""
    rng = np.random.default_rng(seed)
    centres = np.repeat(rng.normal(size=(documents, dim)), each, axis=0)
    return (centres + spread * rng.normal(size=centres.shape)).astype(np.float32)


def far_neighbour_cases(stored, total, each, step):
    """Parametrises `queries`, which are numbers of `chunks`, and `is_allowed(query, keys)`.

    The first `stored` of the `total` points are in the index. Every `step`-th of those is a query
    under each filter, and the others give queries from new clusters.
    """
    old, new = range(0, stored, step), range(stored, total, each)
    cases = {
        "own cluster excluded": (old, lambda query, keys: keys // each != query // each),
        "across clusters": (old, lambda query, keys: keys % each >= 8),
        "a third of the clusters": (
            old,
            lambda query, keys: (keys // each - query // each) % 3 > 0,
        ),
        "new clusters": (new, lambda query, keys: keys >= 0),
    }
    return pytest.mark.parametrize(("queries", "is_allowed"), list(cases.values()), ids=list(cases))


def share_found(hits, distances, k):
    """The recall of one answer, given the distances to everything that it was allowed to return."""
    furthest = np.sort(distances)[k - 1]
    return np.sum(hits.distances <= furthest + 1e-6 * abs(furthest)) / k
