"""What the planner believes that each kind of work costs, until tuning measures it."""

from __future__ import annotations

from typing import NamedTuple

# Probing a table is this much cheaper from cache, where about so many codes' tables fit.
_CACHED_SHARE, _CACHED_WORDS = 0.45, 1 << 20


class Costs(NamedTuple):
    """Nanoseconds for a step of probing, a bucket, a cache line of check words and a code that is
    read; and for scanning a row, alone or as one of many queries.
    """

    step: float
    lookup: float
    line: float
    verify: float
    scan_alone: float
    scan_pooled: float


def usual_costs(words: int, rows: int) -> Costs:
    """Fitted on AMD Zen 3 (AVX2) and Zen 4 (AVX-512), which came out alike."""
    memory = _CACHED_SHARE + (1 - _CACHED_SHARE) * rows * words / (rows * words + _CACHED_WORDS)
    pooled = 0.03 + 0.095 * words
    from_memory = (250.0, 22.0, 12.0, 15.0 + 3 * words, 0.55 * words)
    step, lookup, line, verify, alone = (memory * cost for cost in from_memory)
    return Costs(step, lookup, line, verify, alone, pooled)
