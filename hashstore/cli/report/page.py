"""Writes the report, within limits that keep it quick to open, and says what they left out."""

from collections.abc import Callable, Iterator, Sequence
from functools import partial
from importlib import resources
from typing import IO, Any

from hashstore.cli.media import pictures
from hashstore.cli.media.encoders import Encoder
from hashstore.cli.media.workers import Workers
from hashstore.cli.report import cards
from hashstore.cli.report.markup import escaped
from hashstore.cli.report.members import MOST_MEMBERS_PER_GROUP, Group, group_of
from hashstore.io.reading.model import Bad, counted
from hashstore.results import Key

MOST_GROUPS = 20_000
MOST_MEMBERS = 60_000
MOST_THUMBNAIL_BYTES = 60_000_000
# The limit on the HTML of a report without pictures.
MOST_CHARACTERS = 60_000_000
# A browser lays out only the sections that are open, and at first only one is.
GROUPS_PER_SECTION = 100

# With more pictures than this, thumbnails are smaller, so that more of them fit.
_MOST_LARGE_THUMBNAILS = 4000
_LARGE_SIDE, _SMALL_SIDE = 240, 128
# Making fewer thumbnails than this takes less time than starting a worker.
_THUMBNAILS_WORTH_WORKERS = 50

OPENING = '<!DOCTYPE html>\n<html lang="en" data-generator="hashstore">\n'
# A second defence: if a user's text were ever left unescaped, it could not run or fetch anything.
_POLICY = "default-src 'none'; img-src data:; style-src 'unsafe-inline'"


class Report:
    """The groups of one index, largest first."""

    def __init__(self, index: Any, groups: list[list[Key]], criteria: str) -> None:
        """`criteria` says how the groups were found, such as "within 6 bits"."""
        self._index, self._encoder, self._criteria = index, Encoder.of(index), criteria
        self._all = sorted(groups, key=len, reverse=True)
        self._groups: list[Group] = []
        self._has_pictures = self._encoder is not None and self._encoder.reads_pictures
        self._style = "pictures" if self._has_pictures else "texts" if self._encoder else "plain"
        self._thumbnails: dict[Key, bytes | Bad] = {}
        self._without_room = 0

    def write(self, file: IO[str], threads: int | None, advance: Callable[[], object]) -> list[str]:
        """Returns what was left out, in sentences. `advance` is called for each item."""
        self._choose_groups()
        if self._has_pictures:
            self._make_thumbnails(threads, advance)
        articles, length = [], 0
        for number, group in enumerate(self._groups, 1):
            if length > MOST_CHARACTERS:
                break
            articles.append(self._article(number, group))
            if not self._has_pictures:
                length += len(articles[-1])
                for _ in group.members:
                    advance()
        del self._groups[len(articles) :]
        omissions = list(self._omissions())
        file.write(self._head(omissions))
        file.writelines(_sections(articles))
        file.write("</main></body></html>\n")
        return omissions

    def _choose_groups(self) -> None:
        members = 0
        for keys in self._all[:MOST_GROUPS]:
            if members >= MOST_MEMBERS:
                break
            self._groups.append(group_of(self._index, self._encoder, keys))
            members += len(self._groups[-1].members)

    def _make_thumbnails(self, threads: int | None, advance: Callable[[], object]) -> None:
        members = (member for group in self._groups for member in group.members)
        paths = [member.key for member in members if member.stamp and not member.fault]
        side = _LARGE_SIDE if len(paths) <= _MOST_LARGE_THUMBNAILS else _SMALL_SIDE
        size = 0
        with Workers(threads if len(paths) >= _THUMBNAILS_WORTH_WORKERS else 1) as workers:
            made = workers.map(partial(pictures.thumbnail, side), paths)
            for path, thumbnail in zip(paths, made, strict=True):
                size += len(thumbnail) if isinstance(thumbnail, bytes) else 0
                if size > MOST_THUMBNAIL_BYTES:
                    break
                self._thumbnails[path] = thumbnail
                advance()
        self._without_room = len(paths) - len(self._thumbnails)

    def _article(self, number: int, group: Group) -> str:
        if self._has_pictures:
            thumbnails = [self._thumbnails.get(member.key) for member in group.members]
            shown = cards.picture_cards(group, thumbnails)
        elif self._encoder:
            shown = cards.text_cards(group)
        else:
            shown = cards.plain_cards(group, self._index.metric == "hamming")
        count = counted(group.size, self._noun)
        if hidden := group.size - len(group.members):
            count += f", of which {hidden:,} left out"
        heading = f"<h2>Group {number:,} <small>{count}</small></h2>"
        return f'<article id="group-{number}">{heading}<ol>{"".join(shown)}</ol></article>\n'

    @property
    def _noun(self) -> str:
        return {"pictures": "picture", "texts": "text", "plain": "item"}[self._style]

    def _omissions(self) -> Iterator[str]:
        if groups := len(self._all) - len(self._groups):
            yield (
                f"Left out: the smallest {counted(groups, 'group')}. "
                "'hashstore dups --groups' lists them all."
            )
        if members := sum(group.size - len(group.members) for group in self._groups):
            yield (
                f"Left out: {counted(members, self._noun)} of groups that have more than "
                f"{MOST_MEMBERS_PER_GROUP}. A smaller --radius splits such groups."
            )
        if self._without_room:
            yield (
                f"Left out: the last {counted(self._without_room, 'thumbnail')}, to keep this file "
                "small. --where makes a report of a part."
            )
        faults = sum(bool(member.fault) for group in self._groups for member in group.members)
        faults += sum(isinstance(thumbnail, Bad) for thumbnail in self._thumbnails.values())
        if faults:
            yield (
                f"Not shown: {counted(faults, 'file')} that changed, went or became unreadable "
                "after hashing. 'hashstore add --prune' brings the index up to date."
            )

    def _head(self, omissions: Sequence[str]) -> str:
        title = f"Duplicates in {escaped(self._index.name)}"
        style = resources.files(__package__).joinpath("page.css").read_text("utf-8")
        members = counted(sum(map(len, self._all)), self._noun)
        found = f"{members} in {counted(len(self._all), 'group')}" if self._all else "No duplicates"
        encoder = f", by {self._encoder.name}" if self._encoder else ""
        guide = f'<p class="guide">{_GUIDES[self._style]} {_CAUTION}</p>' if self._all else ""
        notices = "".join(f'<p class="notice">{escaped(text)}</p>' for text in omissions)
        return (
            f'{OPENING}<head><meta charset="utf-8">\n'
            f'<meta http-equiv="Content-Security-Policy" content="{_POLICY}">\n'
            '<meta name="viewport" content="width=device-width, initial-scale=1">\n'
            f"<title>{title}</title>\n<style>\n{style}</style></head>\n"
            f'<body class="{self._style}"><header><h1>{title}</h1>'
            f"<p>{found} {escaped(self._criteria)}{encoder}.</p>{guide}{notices}</header>\n<main>\n"
        )


_GUIDES = {
    "pictures": "The best copy has the most pixels, then the largest file. Distances are from it.",
    "texts": "Each text is compared with the first: <ins>added</ins> and <del>removed</del> words.",
    "plain": "Distances are from the first item of each group.",
}
_CAUTION = "A group is a chain of close pairs, so two of its members may be far apart."


def _sections(articles: list[str]) -> Iterator[str]:
    if len(articles) <= GROUPS_PER_SECTION:
        yield from articles
        return
    for start in range(0, len(articles), GROUPS_PER_SECTION):
        part = articles[start : start + GROUPS_PER_SECTION]
        yield "<details>" if start else "<details open>"
        yield f"<summary>Groups {start + 1:,} to {start + len(part):,}</summary>\n"
        yield from part
        yield "</details>\n"
