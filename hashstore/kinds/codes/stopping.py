"""When a search for the k nearest may stop early; `kernels.hamming.stopping` has the reasoning.

After each step, a code at a given distance has been met with a known chance. A search takes the
mean of that chance over its results' distances as an estimate of its recall, and stops when the
estimate is high enough.

The estimate tends to be too low. A missed neighbour is often replaced by one that ties with it, and
the results are further than the true neighbours. So tuning measures a gain: a factor by which the
odds of each chance may be multiplied.
"""

from __future__ import annotations

import itertools
import math
from functools import lru_cache
from typing import NamedTuple

import numpy as np

# Chances are worked out for probes that flip up to this many bits. Searches can hardly afford more,
# and any later step uses the last chances, which is on the safe side.
_MOST_FLIPS = 7


class Stopping(NamedTuple):
    """A gain, and the range of the k-th result's distance in which it was measured.

    It holds only for segments with at least as many `substrings` as it was measured with.
    """

    substrings: int
    gain: float = 1.0
    nearest: int = 0
    furthest: int = -1

    def gains(self, is_measured_k: bool = True) -> np.ndarray:
        """The gain for each distance of the k-th result. The last entry serves all greater ones."""
        gains = np.full(self.furthest + 2, min(self.gain, 1.0), np.float32)
        if is_measured_k:
            gains[self.nearest : self.furthest + 1] = self.gain
        return gains


@lru_cache(maxsize=32)
def meeting_chances(lengths: tuple[int, ...]) -> np.ndarray:
    """`[s, d]`: the chance that a code is met by step s, if d bits differ in random places.

    A code is missed if each substring differs in more bits than its table has been probed to. Each
    substring has a polynomial whose n-th coefficient counts the ways for it to differ in n bits and
    be missed. The coefficients of their product count the ways for the whole code.
    """
    bits = sum(lengths)
    every_way = np.array([float(math.comb(bits, distance)) for distance in range(bits + 1)])

    def beyond(length: int, flips: int) -> np.ndarray:
        return np.array([float(math.comb(length, n) * (n > flips)) for n in range(length + 1)])

    chances = []
    for flips in range(min(_MOST_FLIPS, max(lengths)) + 1):
        probed = itertools.accumulate((beyond(own, flips) for own in lengths), np.convolve)
        later = (beyond(own, flips - 1) for own in lengths[:0:-1])
        unprobed = list(itertools.accumulate(later, np.convolve, initial=np.ones(1)))
        for first, rest in zip(probed, reversed(unprobed), strict=True):
            chances.append(1 - np.convolve(first, rest) / every_way)
    return np.array(chances, np.float32).clip(0, 1)
