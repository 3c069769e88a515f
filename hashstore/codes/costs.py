"""What the planner believes that each kind of work costs, in nanoseconds."""

from __future__ import annotations

from typing import NamedTuple


class Costs(NamedTuple):
    step: float
    lookup: float
    line: float
    verify: float
    scan_alone: float
    scan_pooled: float


def usual_costs(words: int) -> Costs:
    return Costs(150.0, 8.0, 5.0, 12.0 + words, 0.1 + 0.3 * words, 0.02 + 0.07 * words)
