"""Finds the groups and pairs of duplicates, without those that only a poor hash connects.

A flat colour, or a logo on a plain ground, has a hash that is close to that of any other. Such
pictures are duplicates only if their files are equal. Hard links are one file, and not two.
"""

import itertools
from collections import defaultdict
from collections.abc import Iterable, Iterator
from typing import Any, NamedTuple

from hashstore.cli.cleaning.copies import Copy, Side
from hashstore.cli.media.files import Hashed
from hashstore.cli.media.pictures import FEATURELESS, is_from_older_rules
from hashstore.cli.media.workers import Workers
from hashstore.results import Key, Pair

# Groups are read, ranked and decided this many members at a time.
MEMBERS_PER_BATCH = 2000
_PAIRS_PER_BATCH = 2000

# An item of either index: whether that is the other one, and its key.
Name = tuple[bool, Key]


class Search(NamedTuple):
    """What `dups` was asked for."""

    own: Side
    other: Side | None
    radius: float
    where: dict[str, Any] | None
    threads: int | None

    @property
    def sides(self) -> list[Side]:
        return [self.own, self.other] if self.other else [self.own]

    @property
    def has_pictures(self) -> bool:
        return any(side.has_pictures for side in self.sides)

    def side_of(self, copy: Copy) -> Side:
        return self.sides[copy.is_other]


class Group(NamedTuple):
    members: list[Copy]
    # Whether its files are all equal, so that their hashes need not be compared.
    is_exact: bool = False


class Finder:
    """The duplicates of one search. It counts what it leaves out."""

    def __init__(self, search: Search, workers: Workers) -> None:
        self._search, self._workers = search, workers
        self._featureless: list[Copy] = []
        # Whether an older release's hash of a picture has been found to be right.
        self._is_confirmed: dict[Name, bool] = {}
        self._outdated: list[Copy] = []
        self._hard_links: set[Name] = set()
        self.featureless = self.outdated = 0
        self._where = search.where
        if search.has_pictures:
            # Asked for outright, a field that an older release's index lacks would be warned of.
            blank = {"$not": {FEATURELESS: {"$ne": True}}}
            for side in search.sides:
                records = side.index.records(where=_both(search.where, blank))
                self._featureless += map(side.copy_of, records)
            if self._featureless:
                self._where = _both(search.where, {FEATURELESS: {"$ne": True}})

    @property
    def hard_links(self) -> int:
        return len(self._hard_links)

    def batches(self) -> Iterator[list[Group]]:
        """All the groups. Members are in order of insertion."""
        batch: list[list[Copy]] = []
        size = 0
        for names in self._connected():
            batch.append(self._read(names))
            if (size := size + len(names)) >= MEMBERS_PER_BATCH:
                yield self._trusted(batch)
                batch, size = [], 0
        yield self._trusted(batch) + self._equal_files()

    def pairs(self) -> Iterator[Pair]:
        is_other = self._search.other is not None
        with self._all_pairs() as stream:
            while pairs := list(itertools.islice(stream, _PAIRS_PER_BATCH)):
                names = [((False, left), (is_other, right)) for left, right, _ in pairs]
                read = self._read(dict.fromkeys(itertools.chain(*names)))
                copies = {_name(copy): copy for copy in self._without_outdated(read)}
                for pair, ends in zip(pairs, names, strict=True):
                    left, right = map(copies.get, ends)
                    if left and right and len(self._without_hard_links([left, right])) == 2:
                        yield pair
        for members, _ in self._equal_files():
            for left, right in itertools.combinations(members, 2):
                if right.is_other == is_other and not left.is_other:
                    yield Pair(left.key, right.key, 0)

    def _all_pairs(self) -> Any:
        own, other, radius, _, threads = self._search
        return own.index.pairs(
            radius, other=other and other.index, where=self._where, threads=threads
        )

    def _connected(self) -> Iterable[list[Name]]:
        own, other, radius, _, threads = self._search
        if other is None:
            groups = own.index.groups(radius, where=self._where, threads=threads)
            return ([(False, key) for key in keys] for keys in groups)
        with self._all_pairs() as pairs:
            sets = _connected_sets(((False, left), (True, right)) for left, right, _ in pairs)
        wanted = set(itertools.chain(*sets))
        every = ((side.is_other, key) for side in (own, other) for key in side.index)
        places = {name: place for place, name in enumerate(every) if name in wanted}
        groups = [sorted(filter(places.__contains__, own), key=places.__getitem__) for own in sets]
        return sorted(filter(None, groups), key=lambda names: places[names[0]])

    def _read(self, names: Iterable[Name]) -> list[Copy]:
        sides = self._search.sides
        return list(filter(None, (sides[is_other].copy_under(key) for is_other, key in names)))

    def _trusted(self, batch: list[list[Copy]]) -> list[Group]:
        trusted = set(self._without_outdated([copy for members in batch for copy in members]))
        groups = []
        for members in batch:
            kept = [copy for copy in members if copy in trusted]
            for part in [kept] if len(kept) == len(members) else self._still_connected(kept):
                groups.append(Group(self._without_hard_links(part)))
        return list(filter(self._is_group, groups))

    def _is_group(self, group: Group) -> bool:
        has_each_side = len({copy.is_other for copy in group.members}) == len(self._search.sides)
        return len(group.members) > 1 and has_each_side

    def _without_outdated(self, copies: list[Copy]) -> list[Copy]:
        """Until `add` has run again, an older release's hashes are checked against their files."""
        for side in self._search.sides:
            if not side.encoder or not side.has_pictures:
                continue
            unchecked = [
                copy
                for copy in copies
                if copy.is_other == side.is_other
                and is_from_older_rules(copy.payload)
                and not copy.fault
                and _name(copy) not in self._is_confirmed
            ]
            outcomes = self._workers.map(side.encoder.hash_file, [copy.path for copy in unchecked])
            for copy, outcome in zip(unchecked, outcomes, strict=True):
                is_read = isinstance(outcome, Hashed)
                is_right = is_read and outcome.has_code(copy.item, side.encoder.bits)
                self._is_confirmed[_name(copy)] = is_right and not outcome.payload[FEATURELESS]
                if not self._is_confirmed[_name(copy)]:
                    (self._featureless if is_right else self._outdated).append(copy)
        return [copy for copy in copies if self._is_confirmed.get(_name(copy), True)]

    def _still_connected(self, members: list[Copy]) -> list[list[Copy]]:
        """The parts that a group falls into once it has lost some members."""
        search, by_name = self._search, {_name(copy): copy for copy in members}
        facing = search.sides[-1]
        among = [copy.key for copy in members if copy.is_other == facing.is_other]
        edges = [
            (_name(copy), (facing.is_other, key))
            for copy in members
            if not copy.is_other
            for key in facing.index.search_many(
                search.own.queries_of(copy), radius=search.radius, among=among
            ).keys.tolist()
        ]
        parts = map(set, _connected_sets(edges))
        return [[copy for name, copy in by_name.items() if name in part] for part in parts]

    def _without_hard_links(self, members: list[Copy]) -> list[Copy]:
        """Each index keeps the first of a file's names. A symbolic link stays, marked as one."""
        if len({copy.identity for copy in members}) == len(members):
            return members
        firsts: dict[object, Copy] = {}
        for copy in members:
            is_own_file = copy.identity is None or copy.is_link
            first = firsts.setdefault(copy if is_own_file else (copy.is_other, copy.identity), copy)
            if first is not copy:
                self._hard_links.add(_name(copy))
                first.other_names.append(copy)
        return list(firsts.values())

    def _equal_files(self) -> list[Group]:
        """The groups of pictures whose hashes say nothing. Only files of one size are read."""
        by_size: dict[int, list[Copy]] = defaultdict(list)
        for copy in sorted(self._featureless + self._outdated, key=lambda copy: copy.is_other):
            if copy.stamp and not copy.fault:
                by_size[copy.stamp.size].append(copy)
        by_content: dict[object, list[Copy]] = defaultdict(list)
        for copies in by_size.values():
            for copy in copies if len(copies) > 1 else ():
                by_content[copy.digest].append(copy)
        found = (Group(self._without_hard_links(equal), True) for equal in by_content.values())
        groups = list(filter(self._is_group, found))
        grouped = {copy for group in groups for copy in group.members}
        self.featureless = sum(copy not in grouped for copy in self._featureless)
        self.outdated = sum(copy not in grouped for copy in self._outdated)
        return groups


def _name(copy: Copy) -> Name:
    return copy.is_other, copy.key


def _both(where: dict[str, Any] | None, more: dict[str, Any]) -> dict[str, Any]:
    return {"$and": [where, more]} if where else more


def _connected_sets(edges: Iterable[tuple[Name, Name]]) -> list[list[Name]]:
    set_of: dict[Name, list[Name]] = {}
    for ends in edges:
        smaller, larger = sorted((set_of.setdefault(name, [name]) for name in ends), key=len)
        if smaller is not larger:
            larger += smaller
            set_of.update(dict.fromkeys(smaller, larger))
    return list({id(names): names for names in set_of.values()}.values())
