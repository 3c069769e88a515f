"""A tuning of vectors is a standing order. This says when upkeep carries it out again."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np

from hashstore.engine.rows import order, rows
from hashstore.engine.tuning.fitting import Goal
from hashstore.kinds.vectors.outliner import Outliner
from hashstore.kinds.vectors.space import Space
from hashstore.storage.snapshot import Snapshot, per_segments

# Bounds pay from this many values and rows on. A scan then takes a quarter of a millisecond.
PAYING_VALUES, _PAYING_ROWS = 1 << 21, 4096
FEWEST_ROWS_TUNED = 1000
# The rows added since a fit that call for another, as a share of those that it was made for. Fewer
# suffice if every table is being built anyway, or if the new rows are unlike the old.
_GROWTH, _GROWTH_WHEN_MERGING, _GROWTH_WHEN_DRIFTING = 1.0, 0.25, 0.125
# Below this share of its rows, a calibration no longer covers its own goal.
_SHRUNKEN = 0.9
_DRIFTED, _ROWS_TRIED = 2.0, 256
_MOST_QUERIES, _MOST_QUERY_VALUES = 4000, 1 << 22


class Order(NamedTuple):
    """What `tune` was asked for beyond its goal."""

    method: str = "auto"
    seed: int = 0
    projection: Any = None
    queries: np.ndarray | None = None
    # The methods that earlier fits chose. A search that names one is still answered, if exactly.
    served: Sequence[str] = ()

    def to_store(self) -> list[Any]:
        queries = self.queries
        if queries is not None:
            most = min(_MOST_QUERIES, _MOST_QUERY_VALUES // queries.shape[1])
            queries = queries[np.random.default_rng(self.seed).permutation(len(queries))[:most]]
        return list(self._replace(queries=queries))


class Fit(NamedTuple):
    """The last carrying out: the serial that came next, and how much its outlines left out."""

    serial: int
    misfit: float = 0.0


def pays(space: Space, live: int) -> bool:
    return live >= _PAYING_ROWS and live * space.dim >= PAYING_VALUES


def is_due(snapshot: Snapshot, space: Space, model: Any, is_merging_all: bool) -> bool:
    goal: Goal = model.goal
    live = snapshot.manifest.rows - snapshot.manifest.dead_rows
    wants_method = goal.recall < 1 or model.order.method != "auto"
    if model.order.method == "scan" or not (
        live >= FEWEST_ROWS_TUNED if wants_method else pays(space, live)
    ):
        return False
    if model.fit is None:  # An earlier release made it. That of format 1 lacks bounds.
        added = live - goal.rows
        if model.outliner is None and pays(space, live):
            return True
    else:
        added = order.next_serial(snapshot) - model.fit.serial
    if added >= max(goal.rows * (_GROWTH_WHEN_MERGING if is_merging_all else _GROWTH), 1):
        return True
    if model.approximation is not None and live < _SHRUNKEN * goal.rows:
        return True
    may_have_drifted = model.fit and model.outliner and added >= _GROWTH_WHEN_DRIFTING * goal.rows
    return bool(may_have_drifted and _has_drifted(snapshot, space, model.outliner, model.fit))


@per_segments()
def _has_drifted(snapshot: Snapshot, space: Space, outliner: Outliner, fit: Fit) -> bool:
    total = snapshot.manifest.rows
    first = min(order.first_row_from(snapshot, fit.serial), total - 1)
    tried = np.linspace(first, total - 1, _ROWS_TRIED).astype(np.int64)
    vectors = rows.fixed_width(snapshot, rows.ITEMS).view(space.dtype)[tried]
    return outliner.misfit(outliner.derive(space, vectors)) > _DRIFTED * fit.misfit
