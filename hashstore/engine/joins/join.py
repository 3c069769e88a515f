"""What a kind of index provides so that its close pairs can be found."""

from __future__ import annotations

from collections.abc import Iterator
from itertools import islice
from typing import Any, NamedTuple, Protocol

import numpy as np

from hashstore.engine.search.request import in_threads

_STREAMS_PER_THREAD = 4


class RowPairs(NamedTuple):
    left: np.ndarray
    right: np.ndarray
    distances: np.ndarray

    def where(self, chosen: np.ndarray) -> RowPairs:
        return RowPairs(*(column[chosen] for column in self))


# One item for each row, such as a matrix. The engine asks only for its length, and for `[rows]`.
Items = Any


class Side(NamedTuple):
    """Some rows, and the items of all."""

    items: Items
    rows: np.ndarray

    def blocks(self, size: int) -> list[Side]:
        return [self.part(start, start + size) for start in range(0, len(self.rows), size)]

    def part(self, start: int, stop: int | None) -> Side:
        return Side(self.items, self.rows[start:stop])


class Join(Protocol):
    """Finds the items that are within one radius of each other, exactly."""

    @property
    def distance_type(self) -> type[np.number]:
        """The type of the distances that `pairs` gives."""

    @property
    def only_copies(self) -> bool:
        """Whether `first_copies` alone finds every close pair, as at a radius of 0."""

    def pairs(self, left: Side, right: Side | None) -> Iterator[RowPairs]:
        """The pairs across two sides, or within one, in chunks of bounded size.

        Within one side, the row that the side lists first is on the left.
        """

    def first_copies(self, side: Side) -> np.ndarray:
        """For each row, the first in the side that is equal to it and within the radius of it.

        A row may always be given as its own first copy, unless `only_copies` is true.
        """


def block_pairs(left: list[Side], right: list[Side] | None) -> Iterator[tuple[Side, Side | None]]:
    """The joins of blocks that make up a join. None stands for a block with itself."""
    for number, block in enumerate(left):
        for other in [None, *left[number + 1 :]] if right is None else right:
            yield block, other


def interleaved(streams: Iterator[Iterator[RowPairs]], threads: int) -> Iterator[RowPairs]:
    """The chunks of all the streams.

    Only a few streams are active, and each gives one chunk at a turn, which bounds the memory.
    """
    width = 1 if threads == 1 else _STREAMS_PER_THREAD * threads
    active: list[Iterator[RowPairs]] = []
    while active := active + list(islice(streams, width - len(active))):
        chunks = in_threads(lambda stream: next(stream, None), active, threads)
        active = [stream for stream, chunk in zip(active, chunks, strict=True) if chunk is not None]
        yield from (chunk for chunk in chunks if chunk is not None and len(chunk.left))
