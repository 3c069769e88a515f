"""What a kind of index provides so that some of its rows can have a graph."""

from __future__ import annotations

from typing import TYPE_CHECKING, Any, NamedTuple, Protocol

import numpy as np

from hashstore.engine.search.request import NO_LIMIT, Answers, Request
from hashstore.errors import InputError
from hashstore.kernels.graph.structs import MOST_K
from hashstore.storage.snapshot import Snapshot

if TYPE_CHECKING:
    from hashstore.engine.tuning.fitting import Goal

# Exact search of fewer rows is about as quick as a walk.
FEWEST_ROWS = 8192
NOTE = "approximate"
NO_GRAPH = "method='graph' needs a graph, and this index keeps none; open it with approximate=True"
HIGHEST_RECALL = 0.99


def as_noted(snapshot: Snapshot) -> bool | None:
    """The index's setting `approximate`. None if it was never given."""
    return snapshot.manifest.notes.get(NOTE)


def can_serve(goal: Goal) -> bool:
    return goal.recall <= HIGHEST_RECALL and not MOST_K < goal.k < NO_LIMIT


def require_possible(goal: Goal) -> None:
    if not can_serve(goal):
        raise InputError(
            f"method='graph' needs a recall of at most {HIGHEST_RECALL}, and k at most {MOST_K}"
        )


class Encoded(NamedTuple):
    """Some rows in the forms that a graph needs.

    `points` and `norms` are as `kernels.graph.neighbours` takes them. `codes` has the compact codes
    as 32-bit words. `stored` has the arrays that are kept with the graph, and `lengths` the floats
    of its struct.
    """

    points: np.ndarray
    norms: np.ndarray
    codes: np.ndarray
    stored: dict[str, np.ndarray]
    lengths: tuple[float, float, float] = (1.0, 0.0, 0.0)


class GraphItems(Protocol):
    """Consecutive rows, numbered from 0, with none deleted.

    `struct` is their VECTORS struct. `queries` are the user's own, if there are any to calibrate
    on. `exact_cost` is the rough nanoseconds of an exact search.
    """

    rows: np.ndarray
    struct: np.ndarray
    queries: np.ndarray | None
    exact_cost: float

    def first_copies(self) -> np.ndarray:
        """For each row, the first that is equal to it."""

    def encode(self, rng: np.random.Generator) -> Encoded: ...

    def has_codes(self, stored: dict[str, np.ndarray], lengths: Any) -> bool:
        """Whether stored compact codes are those of the rows, but for rounding."""

    def as_queries(self, chosen: np.ndarray) -> np.ndarray: ...

    def exact(self, queries: np.ndarray, request: Request) -> Answers: ...
