"""How the operating system should read a large index into the page cache.

Left alone it reads megabytes around each fault, so one cold query would read much of the index.
Told to read single pages, it caches them as such, and warm searches then miss the TLB where they
could have used huge pages. So the first few searches read single pages, and a process that goes on
searching switches to huge ones, unless the index is too large to stay in memory anyway. Then a
search asks for many single pages at once.
"""

from __future__ import annotations

import mmap
from collections.abc import Iterable

import numpy as np

from hashstore.storage import machine, system
from hashstore.storage.mapping import NO_BYTES, Advice, advise

# Below this a cold read of everything is quick, and huge pages gain little.
SMALL_INDEX_BYTES = 32 << 20
# A page that was read singly keeps its neighbours from forming a huge page. So the number of
# lookups that may read that way is limited by the index's size.
_BYTES_PER_SPARSE_LOOKUP = 16 << 20
_LEAST_SPARSE_LOOKUPS = 32
_CACHEABLE_SHARE = 0.8


def uncached_share(size: int) -> float:
    """How much of so many bytes cannot stay in memory."""
    room = _CACHEABLE_SHARE * machine.memory_bytes()
    if size > SMALL_INDEX_BYTES:
        room = min(room, system.available_memory())
    return max(1 - room / max(size, 1), 0.0)


def ask_for(addresses: np.ndarray) -> None:
    """Start reading the pages of mapped files that some bytes lie on, without waiting for them."""
    system.ask_for_pages(sorted(set((addresses & -mmap.PAGESIZE).tolist())))


class Pager:
    """The advice for one set of tables, and for the items that they lead to."""

    def __init__(self, tables: Iterable[np.ndarray], items: np.ndarray) -> None:
        self._tables = list(tables)
        size = items.nbytes + sum(table.nbytes for table in self._tables)
        self.uncached = uncached_share(size)
        self._credit = max(size // _BYTES_PER_SPARSE_LOOKUP, _LEAST_SPARSE_LOOKUPS)
        # Once this is false, searches need not call the pager again.
        self.is_watching = size > SMALL_INDEX_BYTES and bool(self._tables)

    def begin_sparse(self, items: np.ndarray, queries: int) -> bool:
        """Read single pages until `end_sparse`, if that suits a search for so many queries."""
        if not self.uncached and queries * _LEAST_SPARSE_LOOKUPS > self._credit:
            self._settle(items)
            return False
        advise([items, *self._tables], Advice.SPARSE)
        return True

    def end_sparse(self, items: np.ndarray, lookups: int | None) -> None:
        """`lookups` is None if the search has turned to scanning."""
        advise([items], Advice.USUAL)  # Scans, merges and iteration read them in order.
        if lookups is not None:
            self._credit -= max(lookups, 1)
        elif self.uncached:
            advise(self._tables, Advice.USUAL)  # A scan reads those that hold bit planes.
        else:
            self._settle(items)

    def _settle(self, items: np.ndarray) -> None:
        self.is_watching = False
        advise([items, *self._tables], Advice.HUGE)


NO_PAGER = Pager([], NO_BYTES)
