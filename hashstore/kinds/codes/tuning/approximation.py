"""What the two ways of trading recall for speed have in common."""

from __future__ import annotations

from typing import Any, NamedTuple

from hashstore.engine.search.request import Answers
from hashstore.kernels.hamming.structs import CANDIDATES, LOOKUPS
from hashstore.kinds.codes.layout import Tuning
from hashstore.reports import Curve

# An approximate search must take at most this share of an exact one's time.
WORTH_THE_RECALL = 0.9


class Approximation(NamedTuple):
    tuning: Tuning
    recall: float
    seconds: float
    parameters: dict[str, Any]
    curves: tuple[Curve, ...]


def queries_needed(recall: float) -> int:
    """Enough sample queries to expect about twenty misses, and at least 2,000."""
    return max(2000, int(20 / (1 - recall)))


def mean_cost(found: Answers) -> float:
    return float(found.work[:, [LOOKUPS, CANDIDATES]].sum(axis=1).mean())


def cost_curve(points: list[tuple[float, float]]) -> Curve:
    """The report's curve, from pairs of `mean_cost` and recall. The last pair is the chosen one."""
    costs, reached = zip(*points, strict=True)
    labels = ("Recall against cost", "lookups and candidates a query", "recall")
    return Curve(*labels, costs, reached, log_x=True, chosen=points[-1])
