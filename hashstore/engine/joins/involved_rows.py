"""The pairs and groups of a few rows, found by searching for each and not by joining all."""

from __future__ import annotations

from collections.abc import Callable

import numpy as np

from hashstore.engine.joins.duplicates import Source, nearest_of_each
from hashstore.engine.joins.join import Join, RowPairs, Side
from hashstore.engine.search.request import Answers
from hashstore.engine.search.selection import NO_ROWS

# Takes some items and some rows to exclude. Gives the other rows within the radius of each item.
Search = Callable[[np.ndarray, np.ndarray], Answers]

# One search takes about as long as a join spends on this many rows.
ROWS_JOINED_PER_SEARCH = 16


def most_searches(source: Source) -> int:
    """The number of searches beyond which a join of every row is quicker."""
    return len(source.items) // ROWS_JOINED_PER_SEARCH


def pairs_of(sources: list[Source], searches: list[Search]) -> RowPairs:
    """The pairs of the involved rows, each once, within one source or across two.

    `searches[i]` searches `sources[i]`.
    """
    found = []
    for side, source in enumerate(sources):
        assert source.involved is not None
        answers = searches[-1 - side](source.items[source.involved], NO_ROWS)
        own, others = source.owner_of(source.involved)[answers.queries], answers.rows
        if len(sources) == 1:
            pairs = RowPairs(np.minimum(own, others), np.maximum(own, others), answers.distances)
            found.append(pairs.where(own != others))
        else:
            left, right = (others, own) if side else (own, others)
            found.append(RowPairs(left, right, answers.distances))
    return nearest_of_each(found)


def connected(source: Source, search: Search, join: Join) -> np.ndarray | None:
    """The rows that chains of pairs lead to from the involved ones; None if they are many."""
    assert source.involved is not None
    reached = newest = source.involved
    while len(newest):
        if len(reached) > most_searches(source):
            return None
        # Equal items have the same neighbours, so only the first of them is searched for.
        asked = newest[join.first_copies(Side(source.items, newest)) == newest]
        newest = np.sort(source.members(search(source.items[asked], reached).rows))
        reached = np.union1d(reached, newest)
    return reached
