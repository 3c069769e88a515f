"""Near-duplicates from a join of rows: pairs of keys, groups, and the items to keep."""

from __future__ import annotations

from collections.abc import Generator, Iterator
from itertools import pairwise
from typing import Any, NamedTuple

import numpy as np

from hashstore import kernels
from hashstore.engine.joins.join import Items, Join, RowPairs, Side, block_pairs
from hashstore.engine.rows import keys, rows
from hashstore.engine.rows.members import members_of
from hashstore.results import Key
from hashstore.storage.files import IndexFiles
from hashstore.storage.snapshot import View

# Work that would have to hold more pairs than this is split in halves instead.
MOST_PAIRS_HELD = 1 << 22
_PAIRS_PER_CHUNK = 1 << 16


class Source(NamedTuple):
    """One index as a join sees it.

    If `allowed` is given, the join sees only those rows. If `involved` is given, only the pairs and
    groups with one of those rows are wanted. `known_pairs` has those pairs if searches have found
    them already. The snapshot's rows stay valid, but its tables only during the read that gave it.
    """

    files: IndexFiles
    snapshot: View
    items: Items
    allowed: np.ndarray | None = None
    involved: np.ndarray | None = None
    known_pairs: RowPairs | None = None

    def live(self) -> np.ndarray:
        return rows.live(self.snapshot) if self.allowed is None else self.allowed

    def members(self, firsts: np.ndarray) -> np.ndarray:
        """All the rows of some keys, given their first rows. Needs the snapshot's tables."""
        firsts = np.unique(firsts)
        return members_of(self.snapshot, firsts)[1] if len(self.owners) else firsts

    @property
    def owners(self) -> np.ndarray:
        return keys.key_map_of(self.snapshot).owners

    def by_key(self) -> Side:
        """The live rows, those of one key together, and keys in insertion order."""
        live = self.live()
        if len(self.owners):
            live = live[np.argsort(self.owners[live], kind="stable")]
        return Side(self.items, live)

    def owner_of(self, found: np.ndarray) -> np.ndarray:
        return self.owners[found].clip(0, found) if len(self.owners) else found


def key_pairs(left: Source, right: Source | None, join: Join) -> Generator[tuple[np.ndarray, ...]]:
    second = right or left

    def require_valid() -> None:
        for source in (left, second):
            source.files.require_valid(source.snapshot)

    require_valid()
    for pairs in _row_pairs(left, right, join):
        for start in range(0, len(pairs.left), _PAIRS_PER_CHUNK):
            lefts, rights, distances = (
                column[start : start + _PAIRS_PER_CHUNK] for column in pairs
            )
            yield (
                keys.keys_of(left.snapshot, lefts),
                keys.keys_of(second.snapshot, rights),
                distances,
            )
            require_valid()


def _row_pairs(left: Source, right: Source | None, join: Join) -> Iterator[RowPairs]:
    if left.known_pairs is not None:
        yield left.known_pairs
        return
    second, sides = right or left, (left.by_key(), right and right.by_key())
    if len(left.owners) or len(second.owners):
        found = _least_distances(left, second, *sides, join)
    else:
        found = join.pairs(*sides)
    for pairs in found:
        if left.involved is not None and second.involved is not None:
            is_wanted = np.isin(pairs.left, left.involved) | np.isin(pairs.right, second.involved)
            pairs = pairs.where(is_wanted)
        yield pairs


def _least_distances(
    first: Source, second: Source, left: Side, right: Side | None, join: Join
) -> Iterator[RowPairs]:
    """Each pair of keys once, at the least distance between their codes.

    That distance is known only after all their rows have been joined, so pairs are held until then.
    If they are too many to hold, the keys are split into halves, which are joined separately.
    """
    held: list[RowPairs] = []
    for pairs in join.pairs(left, right):
        owners = RowPairs(first.owner_of(pairs.left), second.owner_of(pairs.right), pairs.distances)
        held.append(owners if right else owners.where(owners.left != owners.right))
        if sum(len(part.left) for part in held) > 2 * MOST_PAIRS_HELD:
            held = [nearest_of_each(held)]
            if len(held[0].left) > MOST_PAIRS_HELD:
                break
    else:
        if held:
            yield nearest_of_each(held)
        return
    del held
    for halves in block_pairs(_halves(first, left), right and _halves(second, right)):
        yield from _least_distances(first, second, *halves, join)


def nearest_of_each(parts: list[RowPairs]) -> RowPairs:
    pairs = RowPairs(*map(np.concatenate, zip(*parts, strict=True)))
    pairs = pairs.where(np.lexsort(pairs[::-1]))
    return pairs.where((np.diff(pairs.left, prepend=-1) | np.diff(pairs.right, prepend=-1)) != 0)


def _halves(source: Source, side: Side) -> list[Side]:
    """Split a side in two without splitting a key. A side of one key stays whole."""
    starts = np.flatnonzero(np.diff(source.owner_of(side.rows))) + 1
    middle = int(starts[len(starts) // 2]) if len(starts) else 0
    return [side.part(0, middle), side.part(middle, None)] if middle else [side]


def groups(source: Source, join: Join) -> list[list[Key]]:
    """The sets of two or more keys that close pairs connect.

    Equal items are grouped first, and only one of each goes into the join. Many copies of one item
    could otherwise make billions of pairs.
    """
    unite, live, items = kernels.common.groups.unite, source.live(), source.items
    places, owners = live, source.owner_of(live)
    if len(live) < len(items) // 8:  # Copy the few rows out, so that the arrays below are short.
        items, places, owners = items[live], np.arange(len(live)), live.searchsorted(owners)
    parents = np.arange(len(items))
    firsts = join.first_copies(Side(items, places))
    parents[places] = firsts
    if len(source.owners):
        unite(owners.clip(0, places), places, parents)
    if not join.only_copies:
        for pairs in join.pairs(Side(items, places[firsts == places]), None):
            unite(pairs.left, pairs.right, parents)
    kernels.common.groups.point_at_roots(parents)

    stands_for_key = owners == places
    members, live = places[stands_for_key], live[stands_for_key]
    roots = parents[members]
    is_wanted = np.zeros(len(parents), bool)
    is_wanted[roots[roots != members]] = True
    if source.involved is not None:
        is_involved = np.zeros_like(is_wanted)
        is_involved[roots[np.isin(live, source.involved)]] = True
        is_wanted &= is_involved
    chosen = np.flatnonzero(is_wanted[roots])
    chosen = chosen[np.argsort(roots[chosen], kind="stable")]
    found: list[Any] = keys.keys_of(source.snapshot, live[chosen]).tolist()
    edges = [*np.flatnonzero(roots[chosen] == members[chosen]).tolist(), len(found)]
    return [found[start:stop] for start, stop in pairwise(edges)]


def spread_out(side: Side, join: Join) -> np.ndarray:
    """The rows that are not within the radius of an earlier one that is itself kept."""
    distinct = Side(side.items, side.rows[join.first_copies(side) == side.rows])
    return distinct.rows if join.only_copies else _keep_greedily(distinct, join)


def _keep_greedily(side: Side, join: Join) -> np.ndarray:
    held, count = [], 0
    for pairs in join.pairs(side, None):
        held.append(pairs)
        count += len(pairs.left)
        if count > MOST_PAIRS_HELD:
            del held
            return _keep_by_halves(side, join)
    if not held:
        return side.rows
    earlier, later, _ = map(np.concatenate, zip(*held, strict=True))
    order = np.argsort(earlier)
    kept = np.ones(len(side.items), bool)
    kernels.common.groups.drop_followers(earlier[order], later[order], kept)
    return side.rows[kept[side.rows]]


def _keep_by_halves(side: Side, join: Join) -> np.ndarray:
    """As `_keep_greedily`, for a side with too many pairs to hold.

    The rows kept from the first half are far apart, so they have few pairs with the second half.
    """
    middle = len(side.rows) // 2
    early, late = _keep_greedily(side.part(0, middle), join), side.part(middle, None)
    free = np.ones(len(side.items), bool)
    for pairs in join.pairs(Side(side.items, early), late):
        free[pairs.right] = False
    rest = Side(side.items, late.rows[free[late.rows]])
    return np.concatenate([early, _keep_greedily(rest, join)])
