"""Which live rows a search may return."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from hashstore.kernels.common.structs import SELECTION
from hashstore.kernels.memory import struct

NO_ROWS = np.zeros(0, np.int64)


class RowTest(NamedTuple):
    """A filter that kernels run on the rows that they meet, and the share expected to pass."""

    share: float
    entry_point: int
    payloads: np.ndarray
    program: np.ndarray


class Selection:
    """`listed` has ascending live rows: the only ones allowed, or else the ones excluded."""

    __slots__ = ("listed", "only_listed", "struct", "test")

    def __init__(
        self, listed: np.ndarray = NO_ROWS, only_listed: bool = False, test: RowTest | None = None
    ) -> None:
        self.listed, self.only_listed, self.test = np.ascontiguousarray(listed), only_listed, test
        tested = test[1:] if test else (0, 0, 0)
        self.struct = struct(SELECTION, self.listed, len(listed), only_listed, *tested)

    def eligible(self, live_rows: int) -> int:
        """How many rows may be found. With a test it is an estimate, and never all of them."""
        if self.only_listed:
            return len(self.listed)
        others = max(live_rows - len(self.listed), 0)
        return others if self.test is None else int(others * self.test.share)


EVERY_ROW = Selection()
