"""The planner's estimates of what each kind of work costs, used until tuning measures them."""

from __future__ import annotations

from functools import cache
from typing import NamedTuple

import numpy as np

# Work that is served from the processor's cache costs this share of work that goes to memory. An
# index whose codes have about this many 64-bit words gets half of its reads from the cache.
_CACHED_SHARE, _CACHED_WORDS = 0.45, 1 << 20
# A scan of stored bit planes costs this share of a scan of the codes themselves.
_PLANES_SHARE = 0.4
# Nanoseconds on a solid-state disk: per page when many are asked for at once, and per word when
# many are read in order.
_PAGE, _WORD = 30_000.0, 8.0


class Costs(NamedTuple):
    """The nanoseconds that each kind of work takes."""

    step: float  # Starting to probe one table at one distance.
    lookup: float  # Finding one bucket.
    line: float  # Testing one cache line of check words.
    verify: float  # Reading one code and measuring its distance.
    scan_alone: float  # Scanning one row for a single query.
    scan_pooled: float  # The same, per query, when many queries share the scan.
    scan_planes: float  # The same, for a single query, from stored bit planes.


def usual_costs(words: int, rows: int) -> Costs:
    """The costs for an untuned index, as fitted on AMD Zen 3 to 5.

    Most grow as the index outgrows the cache. A shared scan does not, since arithmetic limits it.
    """
    memory = _CACHED_SHARE + (1 - _CACHED_SHARE) * rows * words / (rows * words + _CACHED_WORDS)
    pooled = (0.032 if _has_wide_vectors() else 0.08) * words
    from_memory = (250.0, 22.0, 12.0, 15.0 + 3 * words, 0.55 * words)
    step, lookup, line, verify, alone = (memory * cost for cost in from_memory)
    return Costs(step, lookup, line, verify, alone, pooled, _PLANES_SHARE * alone)


@cache
def _has_wide_vectors() -> bool:
    extensions = np.show_config(mode="dicts").get("SIMD Extensions", {})
    names = [*extensions.get("baseline", ()), *extensions.get("found", ())]
    return any(name.startswith(("AVX512", "X86_V4")) for name in names)


def with_disk(costs: Costs, words: int, index_uncached: float, codes_uncached: float) -> Costs:
    """Add the cost of disk reads, given the shares of the index and of its codes not in memory.

    The shares differ because the codes alone, which are all that a scan reads, may still fit.
    """
    return costs._replace(
        lookup=costs.lookup + index_uncached * _PAGE,
        verify=costs.verify + index_uncached * 2 * _PAGE,
        scan_alone=costs.scan_alone + codes_uncached * words * _WORD,
        scan_planes=costs.scan_planes + codes_uncached * words * _WORD,
    )
