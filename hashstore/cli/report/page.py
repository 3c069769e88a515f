"""Writes the report, within limits that keep it quick to open, and says what they left out."""

import heapq
from collections.abc import Callable, Iterable, Iterator, Sequence
from functools import partial
from importlib import resources
from typing import IO

from hashstore.cli.cleaning.copies import Copy
from hashstore.cli.cleaning.grouping import Search
from hashstore.cli.media import pictures
from hashstore.cli.media.workers import Workers
from hashstore.cli.report.cards import Cards
from hashstore.cli.report.markup import escaped
from hashstore.cli.report.members import MOST_MEMBERS_PER_GROUP, Group, shown_part
from hashstore.io.reading.model import Bad, counted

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

OPENING = '<!DOCTYPE html>\n<html lang="en" data-generator="hashstore">\n'
# A second defence: if a user's text were ever left unescaped, it could not run or fetch anything.
_POLICY = "default-src 'none'; img-src data:; style-src 'unsafe-inline'"


class Report:
    """The groups of one search, largest first."""

    def __init__(self, search: Search, groups: Iterable[list[Copy]], criteria: str) -> None:
        """`criteria` says how the groups were found, such as "within 6 bits"."""
        self._search, self._criteria, self._cards = search, criteria, Cards(search)
        self._encoder = next((side.encoder for side in search.sides if side.encoder), None)
        self._has_pictures = search.has_pictures
        self._style = "pictures" if self._has_pictures else "texts" if self._encoder else "plain"
        self._thumbnails: dict[str, bytes | Bad] = {}
        self.group_count = self._members = self._removable = self._without_room = 0
        self._groups: list[Group] = []
        members = 0
        for group in heapq.nlargest(MOST_GROUPS, map(self._count, groups), lambda own: own.size):
            if members < MOST_MEMBERS:
                self._groups.append(group)
                members += len(group.members)

    def _count(self, members: list[Copy]) -> Group:
        self.group_count += 1
        self._members += len(members)
        self._removable += sum(member.keeper is not None for member in members)
        return shown_part(members)

    def write(
        self, file: IO[str], remarks: Sequence[str], workers: Workers, advance: Callable[[], object]
    ) -> list[str]:
        """Returns what was left out, in sentences. `advance` is called for each item."""
        if self._has_pictures:
            self._make_thumbnails(workers, advance)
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
        file.write(self._head([*remarks, *omissions]))
        file.writelines(_sections(articles))
        file.write("</main></body></html>\n")
        return omissions

    def _make_thumbnails(self, workers: Workers, advance: Callable[[], object]) -> None:
        members = (member for group in self._groups for member in group.members)
        paths = list({member.path: None for member in members if member.stamp and not member.fault})
        side = _LARGE_SIDE if len(paths) <= _MOST_LARGE_THUMBNAILS else _SMALL_SIDE
        size = 0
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
            shown = self._cards.of_pictures(group, self._thumbnails)
        else:
            shown = self._cards.of_texts(group) if self._encoder else self._cards.of_items(group)
        count = counted(group.size, self._noun)
        if hidden := group.size - len(group.members):
            count += f", of which {hidden:,} left out"
        heading = f"<h2>Group {number:,} <small>{count}</small></h2>"
        return f'<article id="group-{number}">{heading}<ol>{"".join(shown)}</ol></article>\n'

    @property
    def _noun(self) -> str:
        return {"pictures": "picture", "texts": "text", "plain": "item"}[self._style]

    def _omissions(self) -> Iterator[str]:
        if groups := self.group_count - len(self._groups):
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
        names = " and ".join(side.index.name for side in self._search.sides)
        title = f"Duplicates in {escaped(names)}"
        style = resources.files(__package__).joinpath("page.css").read_text("utf-8")
        found, outcome, guide = "No duplicates", "", ""
        if self.group_count:
            found = f"{counted(self._members, self._noun)} in {counted(self.group_count, 'group')}"
            outcome = f" {self._removable:,} could go. Nothing was deleted."
            guide = f'<p class="guide">{_GUIDE}{_MARKS * (self._style == "texts")}</p>'
        encoder = f", by {self._encoder.name}" if self._encoder else ""
        notices = "".join(f'<p class="notice">{escaped(text)}</p>' for text in omissions)
        return (
            f'{OPENING}<head><meta charset="utf-8">\n'
            f'<meta http-equiv="Content-Security-Policy" content="{_POLICY}">\n'
            '<meta name="viewport" content="width=device-width, initial-scale=1">\n'
            f"<title>{title}</title>\n<style>\n{style}</style></head>\n"
            f'<body class="{self._style}"><header><h1>{title}</h1>'
            f"<p>{found} {escaped(self._criteria)}{encoder}.{outcome}</p>"
            f"{guide}{notices}</header>\n<main>\n"
        )


_GUIDE = (
    "Those with a green edge stay. Each of the others is within the radius of one that stays, and "
    "'hashstore dups --removable' lists them."
)
_MARKS = " Texts show their <ins>added</ins> and <del>removed</del> words."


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
