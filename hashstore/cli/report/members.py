"""Chooses the members of a group that the report shows, and says what becomes of each."""

from typing import Any, NamedTuple

from hashstore.cli.cleaning.copies import Copy
from hashstore.cli.cleaning.grouping import Search
from hashstore.cli.media.lineage import SAME_SIZE, Origin

MOST_MEMBERS_PER_GROUP = 50


class Group(NamedTuple):
    members: list[Copy]
    # Counts the members that are not shown too.
    size: int


def shown_part(members: list[Copy]) -> Group:
    """The first members. A copy that stays is never ranked below one that goes in its favour."""
    return Group(members[:MOST_MEMBERS_PER_GROUP], len(members))


def dimensions_of(payload: Any) -> tuple[int, int] | None:
    if not isinstance(payload, dict):
        return None
    width, height = payload.get("width"), payload.get("height")
    return (width, height) if isinstance(width, int) and isinstance(height, int) else None


def fate_of(copy: Copy, members: list[Copy], search: Search) -> str:
    """Whether it stays or could go, and why, as plain text."""
    if copy.keeper:
        why = _why_worse(copy, copy.keeper)
        instead = "" if copy.keeper is members[0] else f" {copy.keeper.key} stays in its place."
        return f"Could go: {why}.{instead}" if why else f"Could go.{instead}"
    if copy.fault:
        return "Not listed: its hash is out of date."
    return f"Stays: {_why_it_stays(copy, members, search)}."


def _why_it_stays(copy: Copy, members: list[Copy], search: Search) -> str:
    if copy.is_protected:
        return "it is protected"
    if copy.is_other:
        return f"it is in {search.side_of(copy).index.name}"
    if copy.is_link and copy.objection:
        return "it is only a link"
    if copy is not members[0]:
        return copy.objection or "no better copy that stays is within the radius"
    rivals = [other for other in members[1:] if not other.fault and not other.is_in_bin]
    if not rivals:
        return "the others have changed, or are gone or in a recycle bin"
    if not search.has_pictures or not copy.stamp:
        return "it was added first"
    return _why_best(copy, rivals)


def _why_best(best: Copy, rivals: list[Copy]) -> str:
    own = best.verdict
    others = [rival.verdict for rival in rivals if rival.verdict and rival.verdict is not own]
    if own is None or not others:
        return "the files are equal, and its path is the shortest"
    if own.shot.marks > max(other.shot.marks for other in others):
        return "it is the camera's original"
    if origins := {other.origin for other in others if other.origin and other.pixels >= own.pixels}:
        verb = "may have been" if Origin.DOUBTFUL in origins else "were"
        return f"the larger files {verb} made from it"
    if own.pixels > others[0].pixels:
        return "it has the most pixels"
    return "it is the least compressed" if own.steps != others[0].steps else "it is the oldest"


def _why_worse(copy: Copy, keeper: Copy) -> str | None:
    own, its = copy.verdict, keeper.verdict
    if copy.is_in_bin:
        return "it is in a recycle bin"
    if copy.has_bytes_of(keeper):
        return "an equal file"
    if own is None or its is None:
        return None
    if own.known_origin:
        return own.known_origin.value
    if own.pixels * SAME_SIZE < its.pixels:
        return "a smaller copy"
    if own.shot.marks < its.shot.marks:
        return "not as the camera wrote it"
    return "more compressed" if sum(own.steps) > sum(its.steps) else None
