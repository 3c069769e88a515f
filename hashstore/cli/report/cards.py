"""Shows each member of a group: as a picture, as a text, or by its key and payload."""

import base64
from collections.abc import Iterator
from datetime import datetime
from pathlib import Path
from typing import Any

from hashstore.cli.cleaning.copies import Copy
from hashstore.cli.cleaning.grouping import Search
from hashstore.cli.media.texts import TEXT_FIELD, read_text
from hashstore.cli.report import differences
from hashstore.cli.report.markup import escaped, shortened
from hashstore.cli.report.members import Group, dimensions_of, fate_of
from hashstore.io.reading.model import Bad, counted
from hashstore.io.tagged_json import dump_json

_MOST_CHARACTERS_OF_KEY = 1000
_MOST_CHARACTERS_OF_PAYLOAD = 600
_MOST_CHARACTERS_OF_FIRST_TEXT = 1200


class Cards:
    """The cards of one search's groups."""

    def __init__(self, search: Search) -> None:
        self._search = search
        self._in_bits = getattr(search.own.index, "metric", None) == "hamming"

    def of_pictures(self, group: Group, thumbnails: dict[str, bytes | Bad]) -> Iterator[str]:
        for member in group.members:
            thumbnail = thumbnails.get(member.path)
            if isinstance(thumbnail, bytes) and not member.fault:
                source = f"data:image/jpeg;base64,{base64.b64encode(thumbnail).decode()}"
                view = f'<img loading="lazy" alt="Thumbnail" src="{source}">'
            elif reason := member.fault or (isinstance(thumbnail, Bad) and thumbnail.reason):
                view = _fault(reason)
            else:
                view = "No thumbnail"
            path = Path(member.path)
            can_open = member.stamp and not member.fault and path.is_absolute()
            link = f' href="{escaped(path.as_uri())}"' if can_open else ""
            label = self._label(member, group, "Best copy")
            yield self._card(member, group, label, f'<a class="view"{link}>{view}</a>', "")

    def of_texts(self, group: Group) -> Iterator[str]:
        """A text that could go is compared with the one that stays, and others with the first."""
        texts = {member: _text_of(member) for member in group.members}
        first = next((member for member, text in texts.items() if isinstance(text, str)), None)
        for member, text in texts.items():
            label = self._label(member, group, "First")
            base = texts.get(member.keeper or first or member)
            if isinstance(text, Bad):
                passage = _fault(text.reason)
            elif member is first or not isinstance(base, str):
                passage = shortened(text, _MOST_CHARACTERS_OF_FIRST_TEXT)
            else:
                passage = differences.marked(base, text)
                label += ", same text" * (text == base)
            rest = member.payload
            if isinstance(rest, dict) and not isinstance(member.item, str):
                rest = {name: value for name, value in rest.items() if name != TEXT_FIELD} or None
            below = f'<p class="passage" dir="auto">{passage}</p>'
            below += "" if member.stamp else _payload(rest)
            yield self._card(member, group, label, "", below)

    def of_items(self, group: Group) -> Iterator[str]:
        for member in group.members:
            label = self._label(member, group, "First")
            yield self._card(member, group, label, "", _payload(member.payload))

    def _label(self, member: Copy, group: Group, if_first: str) -> str:
        if member.fault:
            return "Out of date"
        if member.distance is None:
            return if_first if member is group.members[0] else "Also stays"
        if self._in_bits:
            return f"{counted(int(member.distance), 'bit')} apart"
        return f"{member.distance:.4g} apart"

    def _card(self, member: Copy, group: Group, label: str, above: str, below: str) -> str:
        key = shortened(str(member.key), _MOST_CHARACTERS_OF_KEY)
        facts = list(_facts(member)) if member.stamp else []
        if self._search.other:
            facts.insert(0, f"in {escaped(self._search.side_of(member).index.name)}")
        line = f'<p class="facts">{" · ".join(facts)}</p>' if facts else ""
        fate = shortened(fate_of(member, group.members, self._search), _MOST_CHARACTERS_OF_KEY)
        style = "goes" if member.keeper else "unknown" if member.fault else "stays"
        return (
            f'<li class="{style}">{above}<b>{label}</b><p class="key">{key}</p>{line}'
            f'<p class="fate">{fate}</p>{below}</li>'
        )


def _facts(member: Copy) -> Iterator[str]:
    if dimensions := dimensions_of(member.payload):
        yield f"{dimensions[0]} \N{MULTIPLICATION SIGN} {dimensions[1]}"
    yield _file_size(member.payload["size"])
    if isinstance(date := member.payload.get("date", member.payload["modified"]), datetime):
        yield date.date().isoformat()


def _file_size(size: int) -> str:
    if size < 1000:
        return counted(size, "byte")
    return f"{size / 1e3:.0f} kB" if size < 999_500 else f"{size / 1e6:,.1f} MB"


def _fault(reason: str) -> str:
    return f'<span class="fault">Not shown: {escaped(reason)}</span>'


def _payload(payload: Any) -> str:
    if payload is None:
        return ""
    return f'<p class="payload">{shortened(dump_json(payload), _MOST_CHARACTERS_OF_PAYLOAD)}</p>'


def _text_of(member: Copy) -> str | Bad:
    if isinstance(member.item, str):
        return Bad(member.fault) if member.fault else member.item
    fields = member.payload if isinstance(member.payload, dict) else {}
    if isinstance(text := fields.get(TEXT_FIELD), str):
        return text
    if member.stamp is None or member.fault:
        return Bad(member.fault or "the payload holds no text")
    encoding = fields.get("encoding")
    text = read_text(str(member.key), encoding if isinstance(encoding, str) else None)
    return Bad("it is not text") if text is None else text
