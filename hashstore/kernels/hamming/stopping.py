"""Estimates the recall that a search for the k nearest has reached, from what it has found.

The search's i-th result is at least as far as the true i-th nearest, and a nearer code is likelier
to have been met. So the mean chance of having met a code at each result's distance tends to lie
below the true recall, whatever the query or the filter. Each function needs k settled results.
"""

from __future__ import annotations

from typing import Any

import numpy as np

from hashstore.kernels.hamming.shortlist import Shortlists, distance_at
from hashstore.kernels.runtime.intrinsics import array_at
from hashstore.kernels.runtime.jit import inlined, routine


@inlined
def _chance(segment: Any, step: int, distance: int, gain: float) -> float:
    """The chance that a code at this distance is met by the end of a step, raised by the gain."""
    width = segment.indexed_bits + 1
    chances = array_at(segment.chances_address, segment.chance_steps * width, np.float32)
    if distance >= width or not len(chances):
        return 0.0
    met = chances[np.uint64(min(step, segment.chance_steps - 1) * width + distance)]
    return gain * met / (gain * met + 1 - met)


@inlined
def _gain(gains: Any, found: Shortlists, query: int) -> float:
    return gains[min(distance_at(found, query, found.k - 1), len(gains) - 1)]


@routine
def estimated_recall(gains: Any, segment: Any, step: int, found: Shortlists, query: int) -> float:
    """The estimated share of one segment's true neighbours that is found by the end of a step."""
    total, gain = 0.0, _gain(gains, found, query)
    for place in range(found.k):
        total += _chance(segment, step, distance_at(found, query, place), gain)
    return total / found.k


@inlined
def likely_stop(
    gains: Any, recall: float, segment: Any, step: int, last: int, found: Shortlists, query: int
) -> int:
    """The step, at most `last`, that would reach the recall if nothing nearer were found."""
    typical, gain = distance_at(found, query, found.k // 2), _gain(gains, found, query)
    while step < last and _chance(segment, step, typical, gain) < recall:
        step += 1
    return step
