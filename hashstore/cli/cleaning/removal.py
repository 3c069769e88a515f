"""Decides which copies could go. Each gets a copy that stays, and that is itself within the radius.

A group is a chain, so its first member may be far from its last. Going down the ranking, a member
that nothing has claimed stays, and claims the later ones that are near enough to it.
"""

from collections import Counter
from collections.abc import Iterator, Sequence

from hashstore.cli.cleaning.copies import Copy
from hashstore.cli.cleaning.grouping import MEMBERS_PER_BATCH, Group, Search
from hashstore.cli.media.judging import SAME_QUALITY, Verdict
from hashstore.cli.media.lineage import SAME_SIZE
from hashstore.results import Key

# Why a copy stays although another is near. Each reads on from "not listed, since".
SAME_FILE = "it is the same file under another name"
IN_BOTH = "the other index has the same key"
BETTER_THAN_OTHER = "it is better than its copy in the other index"
OTHER_SHOT = "it may be another shot"
CAMERAS_ORIGINAL = "it is a camera's original"
MAY_BE_BETTER = "it may be the better copy"
HAS_MORE_FRAMES = "it has more than one frame or page"
HAS_MORE_CODES = "it has codes that its copy lacks"


def decide(groups: Sequence[Group], search: Search) -> None:
    """Give a `keeper` to each member that could go. All the groups take each step together."""
    turns = [_Turns(group, search) for group in groups]
    while turns := [own for own in turns if own.advance()]:
        for own, near in zip(turns, _near_keepers(turns, search), strict=True):
            own.claim(near)


class _Turns:
    """One group, whose members that stay each take a turn to claim others."""

    def __init__(self, group: Group, search: Search) -> None:
        self.is_exact, self._search = group.is_exact, search
        self._waiting = iter(group.members)
        self._passed: set[Copy] = set()
        self.keeper = group.members[0]
        shared = _shared(group.members, search)
        # The members that may yet go, by key. They are all from the first index.
        self.open: dict[Key, Copy] = {}
        for copy in group.members:
            if copy.is_other or copy.is_protected or copy.fault:
                continue
            if objection := shared.get(copy):
                copy.objection = objection
            else:
                self.open[copy.key] = copy

    def advance(self) -> bool:
        """Move on to the next member that stays and may claim others, if there is any."""
        for copy in self._waiting if self.open else ():
            if copy.keeper is not None:
                continue
            if self._search.other and not copy.is_other:
                self._passed.add(copy)
                continue
            if not copy.is_other:
                self.open.pop(copy.key, None)
            if self.open and not copy.fault and not copy.is_in_bin:
                self.keeper = copy
                return True
        return False

    def claim(self, near: dict[Key, float]) -> None:
        for key, distance in near.items():
            if (copy := self.open.get(key)) is None:
                continue
            copy.objection = self._objection(copy)
            if copy.objection is None:
                copy.keeper, copy.distance = self.keeper, distance
                del self.open[key]

    def _objection(self, copy: Copy) -> str | None:
        keeper, search = self.keeper, self._search
        if copy.has_bytes_of(keeper):
            return None
        if copy in self._passed:
            return BETTER_THAN_OTHER
        if search.has_pictures:
            return _objection_to_picture(copy, keeper)
        if search.own.is_multi:  # Two videos may have nothing in common but a black frame.
            index = search.side_of(keeper).index
            partners = index.search_many(copy.item, radius=search.radius, among=[keeper.key])
            return None if len(partners.keys) == len(copy.item) else HAS_MORE_CODES
        return None


def _shared(members: list[Copy], search: Search) -> dict[Copy, str]:
    """The members whose removal would take away another name too, or free no space."""
    names = Counter(name.identity for copy in members for name in (copy, *copy.other_names))
    found = {}
    for copy in members:
        if copy.identity is not None and names[copy.identity] > 1:
            found[copy] = SAME_FILE
        elif search.other and isinstance(copy.key, str) and copy.key in search.other.index:
            found[copy] = IN_BOTH
    return found


def _objection_to_picture(copy: Copy, keeper: Copy) -> str | None:
    own, its = copy.verdict, keeper.verdict
    if own is None or its is None:
        # One of them is only a hash, and a file must not go for something that may not exist.
        return MAY_BE_BETTER if copy.stamp or keeper.stamp else None
    if own.has_more_frames:
        return HAS_MORE_FRAMES
    if own.shot.differs_from(its.shot):
        return OTHER_SHOT
    if own.digest and own.digest == its.digest and own.shot.marks <= its.shot.marks:
        return None
    if own.known_origin and own.shot.marks <= its.shot.marks:
        return None
    if own.shot.marks > its.shot.marks or (own.shot.marks == its.shot.marks > 0 and its.origin):
        return CAMERAS_ORIGINAL
    if own.shot.marks == its.shot.marks > 0 and not _is_plainly_worse(own, its):
        # The shots of a burst may share their second.
        return CAMERAS_ORIGINAL if keeper.is_protected else OTHER_SHOT
    if keeper.is_protected and not own.shot.marks:
        return None
    if own.shot.marks < its.shot.marks:
        return MAY_BE_BETTER if own.shows_more else None
    # A keeper that may itself be a copy could owe its pixels to enlarging.
    if own.origin or its.origin or keeper.objection == MAY_BE_BETTER:
        return MAY_BE_BETTER
    return None if _is_plainly_worse(own, its) else MAY_BE_BETTER


def _is_plainly_worse(own: Verdict, other: Verdict) -> bool:
    """Of two files with one size and about one quality, either may be the other's source."""
    if own.pixels * SAME_SIZE < other.pixels:
        return True
    if own.pixels > other.pixels * SAME_SIZE or (own.shot.second and not other.shot.second):
        return False
    if other.shot.second and not own.shot.second:
        return sum(own.steps) * SAME_QUALITY >= sum(other.steps)
    return other.position in own.finer_sources


def _near_keepers(turns: list[_Turns], search: Search) -> Iterator[dict[Key, float]]:
    """For each group, the keys within the radius of its present keeper."""
    searching = [own for own in turns if not own.is_exact]
    queries = [search.side_of(own.keeper).queries_of(own.keeper) for own in searching]
    # Listing the members of a long chain for each of its keepers would take quadratic time.
    is_few = sum(len(own.open) for own in searching) <= 2 * MEMBERS_PER_BATCH
    answers = iter(
        search.own.index.search_many(
            [query for own in queries for query in own],
            radius=search.radius,
            among=[key for own in searching for key in own.open] if is_few else None,
            threads=search.threads,
        )
    )
    counts = map(len, queries)
    for own in turns:
        near: dict[Key, float] = dict.fromkeys(own.open, 0) if own.is_exact else {}
        for _ in range(0 if own.is_exact else next(counts)):
            for key, distance, _ in next(answers):
                near[key] = min(distance, near.get(key, distance))
        yield near
