"""Shows each member of a group: as a picture, as a text, or by its key and payload."""

import base64
from collections.abc import Iterator
from datetime import datetime
from pathlib import Path
from typing import Any

from hashstore.cli.media.texts import TEXT_FIELD, read_text
from hashstore.cli.report import differences
from hashstore.cli.report.markup import escaped, shortened
from hashstore.cli.report.members import Group, Member, dimensions_of
from hashstore.io.reading.model import Bad, counted
from hashstore.io.tagged_json import dump_json

_MOST_CHARACTERS_OF_KEY = 1000
_MOST_CHARACTERS_OF_PAYLOAD = 600
_MOST_CHARACTERS_OF_FIRST_TEXT = 1200


def picture_cards(group: Group, thumbnails: list[bytes | Bad | None]) -> Iterator[str]:
    for position, (member, thumbnail) in enumerate(zip(group.members, thumbnails, strict=True)):
        if isinstance(thumbnail, bytes):
            source = f"data:image/jpeg;base64,{base64.b64encode(thumbnail).decode()}"
            view = f'<img loading="lazy" alt="Thumbnail" src="{source}">'
        elif reason := member.fault or (thumbnail and thumbnail.reason):
            view = _fault(str(reason))
        else:
            view = "No thumbnail"
        path = Path(str(member.key))
        can_open = member.stamp and not member.fault and path.is_absolute()
        link = f' href="{escaped(path.as_uri())}"' if can_open else ""
        label = "Best copy" if position == 0 and not member.fault else _distance(member, True)
        yield _card(member, label, f'<a class="view"{link}>{view}</a>', "")


def text_cards(group: Group) -> Iterator[str]:
    first = None
    for position, member in enumerate(group.members):
        text = _text_of(member)
        is_same = text == first
        if isinstance(text, Bad):
            passage = _fault(text.reason)
        elif first is None:
            first, passage = text, shortened(text, _MOST_CHARACTERS_OF_FIRST_TEXT)
        else:
            passage = differences.marked(first, text)
        label = _distance(member, True) if position else "First"
        if is_same:
            label += ", same text"
        rest = member.payload
        if isinstance(rest, dict):
            rest = {name: value for name, value in rest.items() if name != TEXT_FIELD} or None
        below = f'<p class="passage" dir="auto">{passage}</p>'
        yield _card(member, label, "", below + ("" if member.stamp else _payload(rest)))


def plain_cards(group: Group, in_bits: bool) -> Iterator[str]:
    for position, member in enumerate(group.members):
        label = _distance(member, in_bits) if position else "First"
        yield _card(member, label, "", _payload(member.payload))


def _card(member: Member, label: str, above: str, below: str) -> str:
    key = shortened(str(member.key), _MOST_CHARACTERS_OF_KEY)
    facts = f'<p class="facts">{" · ".join(_facts(member))}</p>' if member.stamp else ""
    return f'<li>{above}<b>{label}</b><p class="key">{key}</p>{facts}{below}</li>'


def _facts(member: Member) -> Iterator[str]:
    if dimensions := dimensions_of(member.payload):
        yield f"{dimensions[0]} \N{MULTIPLICATION SIGN} {dimensions[1]}"
    yield _file_size(member.payload["size"])
    if isinstance(date := member.payload.get("date", member.payload["modified"]), datetime):
        yield date.date().isoformat()


def _file_size(size: int) -> str:
    if size < 1000:
        return counted(size, "byte")
    return f"{size / 1e3:.0f} kB" if size < 999_500 else f"{size / 1e6:,.1f} MB"


def _distance(member: Member, in_bits: bool) -> str:
    if member.distance is None:
        return "Just deleted"
    if in_bits:
        return f"{counted(int(member.distance), 'bit')} apart"
    return f"{member.distance:.4g} apart"


def _fault(reason: str) -> str:
    return f'<span class="fault">Not shown: {escaped(reason)}</span>'


def _payload(payload: Any) -> str:
    if payload is None:
        return ""
    return f'<p class="payload">{shortened(dump_json(payload), _MOST_CHARACTERS_OF_PAYLOAD)}</p>'


def _text_of(member: Member) -> str | Bad:
    fields = member.payload if isinstance(member.payload, dict) else {}
    if isinstance(text := fields.get(TEXT_FIELD), str):
        return text
    if member.stamp is None or member.fault:
        return Bad(member.fault or "the payload holds no text")
    encoding = fields.get("encoding")
    text = read_text(str(member.key), encoding if isinstance(encoding, str) else None)
    return Bad("it is not text") if text is None else text
