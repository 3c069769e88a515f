"""Puts the members of each group in order, so that the copy which should stay comes first."""

from collections import Counter
from collections.abc import Callable, Sequence
from typing import Any

from hashstore.cli.cleaning.copies import Copy
from hashstore.cli.cleaning.grouping import Group, Search
from hashstore.cli.media import judging
from hashstore.cli.media.workers import Workers


def rank(
    groups: Sequence[Group], search: Search, workers: Workers, advance: Callable[[int], object]
) -> None:
    """Pictures go by their quality, and other items stay in order of insertion."""
    if search.has_pictures:
        _rank_pictures(groups, workers, advance)
    for members, _ in groups:
        members.sort(key=lambda copy: _standing(copy, search.has_pictures))
        advance(sum(copy.verdict is None for copy in members))


def _standing(copy: Copy, by_quality: bool) -> tuple[bool, ...]:
    """The user may delete all but the first, so that one has to last."""
    may_not_last = copy.fault is not None or copy.is_in_bin
    is_second_choice = not (by_quality or copy.is_other)
    return may_not_last, copy.fault is not None, not copy.is_protected, is_second_choice


def _rank_pictures(
    groups: Sequence[Group], workers: Workers, advance: Callable[[int], object]
) -> None:
    contents = [_by_content(members) for members, _ in groups]
    contested = [sets for sets in contents if len(sets) > 1]
    paths = [[equal[0].path for equal in sets] for sets in contested]
    for sets, verdicts in zip(contested, workers.map(judging.judged, paths, 1), strict=True):
        if not isinstance(verdicts, list):  # A decoder crashed.
            for equal in sets:
                for copy in equal:
                    copy.fault = verdicts.reason
            continue
        for verdict in verdicts:
            for copy in sets[verdict.position]:
                copy.verdict = verdict
        advance(sum(map(len, sets)))
        sets[:] = [sets[verdict.position] for verdict in verdicts]
    for (members, _), sets in zip(groups, contents, strict=True):
        places = {copy: place for place, copy in enumerate(c for equal in sets for c in equal)}
        members.sort(key=lambda copy: places.get(copy, len(places)))


def _by_content(members: list[Copy]) -> list[list[Copy]]:
    """The files that can be read, in sets of equal ones."""
    files = sorted((copy for copy in members if copy.stamp and not copy.fault), key=_seniority)
    sizes = Counter(copy.payload["size"] for copy in files)
    sets: dict[object, list[Copy]] = {}
    for copy in files:
        sets.setdefault(copy.digest if sizes[copy.payload["size"]] > 1 else copy, []).append(copy)
    # Of equal files, "a.jpg" is more likely the original than "a (copy).jpg".
    for equal in sets.values():
        equal.sort(key=lambda copy: (not copy.is_other, copy.is_link, len(copy.path)))
    return list(sets.values())


def _seniority(copy: Copy) -> tuple[Any, ...]:
    """Decides between files of one quality."""
    return not copy.is_other, copy.payload["modified"].timestamp(), len(copy.path)
