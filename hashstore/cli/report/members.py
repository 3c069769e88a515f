"""Chooses the members of a group that the report shows, and puts the best first."""

import os
from collections.abc import Sequence
from contextlib import suppress
from typing import Any, NamedTuple

from hashstore.cli.media.encoders import Encoder
from hashstore.cli.media.files import Stamp, unreadable
from hashstore.cli.media.texts import TEXT_FIELD
from hashstore.results import Key, Record

MOST_MEMBERS_PER_GROUP = 50


class Member(NamedTuple):
    key: Key
    payload: Any
    # The distance from the first member of its group. None if the item has just been deleted.
    distance: float | None
    # Set if the item was made from a file.
    stamp: Stamp | None
    # Why the file cannot be shown: it has changed or gone since it was hashed.
    fault: str | None


class Group(NamedTuple):
    members: list[Member]
    # Counts the members that are not shown too.
    size: int


def group_of(index: Any, encoder: Encoder | None, keys: Sequence[Key]) -> Group:
    has_pictures = encoder is not None and encoder.reads_pictures
    records: dict[Key, Record] = {}
    # Pictures must all be seen to find the best. Other items stay in order of insertion.
    for key in keys if has_pictures else keys[:MOST_MEMBERS_PER_GROUP]:
        with suppress(KeyError):  # Another process has just deleted it.
            records[key] = index.get(key)
    members = [_member(record, encoder) for record in records.values()]
    members.sort(key=_picture_rank if has_pictures else lambda member: member.fault is not None)
    members = members[:MOST_MEMBERS_PER_GROUP]
    if members:
        distances = _distances(index, records[members[0].key].item, [m.key for m in members])
        members = [member._replace(distance=distances.get(member.key)) for member in members]
    return Group(members, len(keys))


def dimensions_of(payload: Any) -> tuple[int, int] | None:
    if not isinstance(payload, dict):
        return None
    width, height = payload.get("width"), payload.get("height")
    return (width, height) if isinstance(width, int) and isinstance(height, int) else None


def _member(record: Record, encoder: Encoder | None) -> Member:
    key, _, payload = record
    # A row of a table may have columns that look like a file's stamp.
    is_row = isinstance(payload, dict) and TEXT_FIELD in payload
    stamp = (
        Stamp.of_payload(payload) if encoder and (encoder.reads_pictures or not is_row) else None
    )
    fault = None
    if stamp is not None:
        try:
            if Stamp.of_file(os.stat(str(key))) != stamp or not os.path.isfile(str(key)):
                fault = "it has changed since it was hashed"
        except (OSError, ValueError) as error:
            fault = unreadable(error).reason
    return Member(key, payload, None, stamp, fault)


def _picture_rank(member: Member) -> tuple[Any, ...]:
    """The best copy sorts first. The user may delete all the others, so it must stand alone.

    That rules out a file that is gone, and a link whose target is in the group too. The two meet
    if they were added from different folders.
    """
    width, height = dimensions_of(member.payload) or (0, 0)
    size = member.stamp.size if member.stamp else 0
    path = str(member.key)
    is_link = bool(member.stamp and not member.fault and os.path.realpath(path) != path)
    # Of equal files, "a.jpg" is more likely the original than "a (copy).jpg".
    return member.fault is not None, -width * height, -size, is_link, len(path)


def _distances(index: Any, first: Any, keys: list[Key]) -> dict[Key, float]:
    """Each key's distance from `first`. For keys with many codes, the closest two codes count."""
    nearest: dict[Key, float] = {}
    for query in first if getattr(index, "multi", False) else [first]:
        for hit in index.search(query, len(keys), among=keys):
            nearest[hit.key] = min(hit.distance, nearest.get(hit.key, hit.distance))
    return nearest
