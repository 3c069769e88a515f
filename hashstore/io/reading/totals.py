"""Keeps a spreadsheet's row of totals from being stored as a vector.

Its label is not enough to go by, since "total" is also a word that may have a vector of its own.
So the row's numbers must also be the sums of the rows above it.
"""

import re
from collections.abc import Callable, Iterator
from itertools import chain, islice

import numpy as np

from hashstore.io.reading.model import Block, Table
from hashstore.io.reading.vectors import matrix_of

_LABEL = re.compile(r"(grand )?totals?:?|sum:?", re.IGNORECASE)
# A footnote or two may follow the totals.
_LAST_ROWS = 5
# A spreadsheet adds up exact numbers, but may save them rounded.
_TOLERANCE = 0.02
_REASON = "this row is the sum of those above; delete it, or change its label to keep it"


class TotalsFilter:
    """Stands in for a table's `blocks`, and turns a row of totals at the end into a bad row."""

    def __init__(
        self, table: Table, items: list[int], dim: int, note: Callable[[str], None]
    ) -> None:
        self._read, self._items, self._dim, self._note = table.blocks, items, dim, note
        self._where = f"{table.name}, {table.unit}"
        self._others = sorted(set(range(len(table.names))) - set(items))
        self._verdicts: dict[int, bool] = {}

    def __call__(self, wanted: list[int]) -> Iterator[Block]:
        blocks = self._read(wanted)
        while (block := next(blocks, None)) is not None:
            if (row := self._labelled_row(block)) is not None:
                # Adding up reads the file again, which must wait until this pass has ended.
                # A last line with no line end comes as one more block.
                following = list(islice(blocks, 2))
                blocks = chain(following, blocks)
                if len(following) < 2 and self._is_total(block, row):
                    block = block.rejecting({row: _REASON})
            yield block

    def _labelled_row(self, block: Block) -> int | None:
        for row in reversed(range(len(block.places))[-_LAST_ROWS:]):
            cells = (block.columns[at][row] for at in self._others)
            if any(isinstance(cell, str) and _LABEL.fullmatch(cell) for cell in cells):
                return row
        return None

    def _is_total(self, block: Block, row: int) -> bool:
        place = block.places[row]
        if place not in self._verdicts:
            claimed = self._vectors(block, row, row + 1)
            self._verdicts[place] = bool(claimed.any()) and self._is_sum(claimed[0], place)
            if len(claimed) and not self._verdicts[place]:
                self._note(f"{self._where} {place}: taking this as a vector, not a row of totals")
        return self._verdicts[place]

    def _is_sum(self, claimed: np.ndarray, place: int) -> bool:
        sums, count = np.zeros(self._dim), 0
        with np.errstate(all="ignore"):  # An infinity is reported later, at its own row.
            for block in self._read(self._items):
                above = self._vectors(block, 0, int(np.searchsorted(block.places, place)))
                sums, count = sums + above.sum(axis=0), count + len(above)
            error = np.linalg.norm(sums - claimed) / np.linalg.norm(claimed)
        return count > 1 and bool(error <= _TOLERANCE)

    def _vectors(self, block: Block, start: int, stop: int) -> np.ndarray:
        return matrix_of([block.columns[at][start:stop] for at in self._items], self._dim)[0]
