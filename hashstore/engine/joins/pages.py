"""Steps of bounded size, from which a join of indexes in separate processes is put together.

Rows are named by their serials, which survive compaction. So a step needs nothing from an earlier
one, and can be run again, or in a new process.
"""

from __future__ import annotations

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from hashstore import kernels
from hashstore.engine.core import Engine
from hashstore.engine.filters import matching, mistakes
from hashstore.engine.filters.parsing import Filter
from hashstore.engine.joins.involved_rows import ROWS_JOINED_PER_SEARCH
from hashstore.engine.joins.join import Items, Join, RowPairs, Side
from hashstore.engine.kind import JoinableKind
from hashstore.engine.rows import keys, order, rows
from hashstore.engine.search.request import Request, thread_count
from hashstore.engine.search.running import answers_in
from hashstore.storage.snapshot import Snapshot, View

PAGE_ROWS, _PAGE_BYTES = 1 << 18, 6 << 20
# A step gives up if it would have to hold more than this, and its caller splits it.
MOST_ROWS, MOST_PAIRS = 1 << 24, 1 << 20
_QUERIES_AT_ONCE = 1024
_SERIAL_BLOCK_BITS = 16


class Job(NamedTuple):
    """With `only_links`, steps give just enough of their pairs to connect the same groups."""

    radius: float
    threads: int | None
    where: Filter | None
    only_links: bool


class Extent(NamedTuple):
    """The serials that an index has used, and the types in its pairs."""

    serials: range
    key_type: str | None
    distance_type: type[np.number]


class Labels(NamedTuple):
    serials: np.ndarray
    keys: np.ndarray

    def at(self, chosen: np.ndarray | slice) -> Labels:
        return Labels(self.serials[chosen], self.keys[chosen])


class Page(NamedTuple):
    """Copies of some rows, to be joined with another index."""

    items: Items
    labels: Labels

    def at(self, chosen: slice) -> Page:
        return Page(self.items[chosen], self.labels.at(chosen))


class Step(NamedTuple):
    """Join some of an index's serials with themselves, with later ones, or with a page."""

    own: range
    other: range | Page | None = None

    def halves(self) -> list[Step]:
        own, other = self
        early, late = own[: len(own) // 2], own[len(own) // 2 :]
        if other is None:
            return [Step(early), Step(late), Step(early, late)]
        size = len(other) if isinstance(other, range) else len(other.items)
        if size <= len(own):
            return [Step(early, other), Step(late, other)]
        spans = slice(size // 2), slice(size // 2, None)
        return [Step(own, other[s] if isinstance(other, range) else other.at(s)) for s in spans]


class Joined(NamedTuple):
    """Pairs. Those of a step's `own` serials are on the left."""

    left: Labels
    right: Labels
    distances: np.ndarray


def extent(engine: Engine[JoinableKind], job: Job) -> Extent:
    def read(view: View) -> Extent:
        if job.where is not None:
            mistakes.require_known_kinds(view, job.where)
        distance_type = engine.kind.join(job.radius, 1).distance_type
        return Extent(range(order.next_serial(view)), view.manifest.key_type, distance_type)

    return engine.files.read(read)


def first_page(engine: Engine[JoinableKind], job: Job, serials: range) -> tuple[Page, range]:
    """A page from the start of some serials, which may be empty; and the serials that are left."""

    def read(view: View) -> tuple[Page, range]:
        span = _span_of(view, serials)
        own = span[: rows.page_length(view, PAGE_ROWS, _PAGE_BYTES)]
        side = _side_of(view, engine.kind, job, own)
        if job.only_links:
            side = _without_copies(side, engine.kind.join(job.radius, 1))[0]
        rest = serials.stop if own == span else int(order.serials(view, own.stop, own.stop + 1)[0])
        return Page(side.items[side.rows], _labels_of(view, side.rows)), range(rest, serials.stop)

    return engine.files.read(read)


def run(engine: Engine[JoinableKind], job: Job, step: Step) -> Joined | None:
    """The pairs of a step, or None if it must be split."""
    kind, other = engine.kind, step.other
    join = kind.join(job.radius, thread_count(job.threads))
    if isinstance(other, Page):  # A copy, since arrays from another process may not be aligned.
        other = Page(other.items[np.arange(len(other.items))], other.labels)

    def settle(view: View) -> tuple[Snapshot, RowPairs | list[Side] | None]:
        spans = [_span_of(view, own) for own in step if isinstance(own, range)]
        if isinstance(other, Page) and (found := _by_searching(view, kind, job, spans[0], other)):
            return view, found
        if max(map(len, spans)) > MOST_ROWS:
            return view, None
        return view, [_side_of(view, kind, job, span) for span in spans]

    snapshot, found = engine.files.read(settle)
    if isinstance(found, list):
        if isinstance(other, Page):
            found.append(Side(other.items, np.arange(len(other.items))))
        left, right = found[0], None if other is None else found[1]
        found = _links(left, right, join) if job.only_links else _held(join.pairs(left, right))
    if found is None:
        return None
    if isinstance(other, Page):
        right_labels = other.labels.at(found.right)
    else:
        right_labels = _labels_of(snapshot, found.right)
    return Joined(_labels_of(snapshot, found.left), right_labels, found.distances)


def _span_of(snapshot: Snapshot, serials: range) -> range:
    return range(*(order.first_row_from(snapshot, own) for own in (serials.start, serials.stop)))


def _side_of(view: View, kind: JoinableKind, job: Job, span: range) -> Side:
    live = rows.live(view, span.start, span.stop)
    return Side(
        kind.items(view), live if job.where is None else matching.kept(view, job.where, live)
    )


def _labels_of(snapshot: Snapshot, found: np.ndarray) -> Labels:
    distinct, places = np.unique(found, return_inverse=True)
    blocks = np.split(distinct, np.flatnonzero(np.diff(distinct >> _SERIAL_BLOCK_BITS)) + 1)
    serials = [
        order.serials(snapshot, own[0], own[-1] + 1)[own - own[0]] if len(own) else own
        for own in blocks
    ]
    return Labels(np.concatenate(serials), keys.keys_of(snapshot, distinct)).at(places)


def _by_searching(
    view: View, kind: JoinableKind, job: Job, span: range, page: Page
) -> RowPairs | None:
    """Search the index's own tables for each item. None if a join would do better."""
    if len(page.items) * ROWS_JOINED_PER_SEARCH > len(span):
        return None
    request = Request(MOST_PAIRS // _QUERIES_AT_ONCE + 1, job.radius)
    held, count = [], 0
    for first in range(0, len(page.items), _QUERIES_AT_ONCE):
        queries = kind.as_queries(page.items[first : first + _QUERIES_AT_ONCE])
        with mistakes.collecting():  # The filter was judged in `extent`, with every index's facts.
            found = answers_in(view, kind, queries, request, job.where, thread_count(job.threads))
        count += len(found.rows)
        if found.counts.max() == request.k or count > MOST_PAIRS:
            return None
        pairs = RowPairs(found.rows, first + found.queries, found.distances)
        held.append(pairs.where((span.start <= found.rows) & (found.rows < span.stop)))
    return _concatenated(held)


def _held(chunks: Iterator[RowPairs]) -> RowPairs | None:
    held, count = [], 0
    for pairs in chunks:
        held.append(pairs)
        if (count := count + len(pairs.left)) > MOST_PAIRS:
            return None
    return _concatenated(held)


def _links(left: Side, right: Side | None, join: Join) -> RowPairs:
    """Fewer pairs than the sides have rows, which connect what all their pairs do.

    Only the first of equal items is joined. The step that joins a side with itself links the rest.
    """
    left, copies = _without_copies(left, join)
    held = [copies] if right is None else []
    if right is None and join.only_copies:
        return copies
    right = right and _without_copies(right, join)[0]
    second, offset = (left, 0) if right is None else (right, len(left.rows))
    parents = np.arange(offset + len(second.rows))
    for pairs in join.pairs(left, right):
        ends = left.rows.searchsorted(pairs.left), offset + second.rows.searchsorted(pairs.right)
        is_link = np.empty(len(pairs.left), bool)
        kernels.common.groups.mark_links(*ends, parents, is_link)
        held.append(pairs.where(is_link))
    return _concatenated(held)


def _without_copies(side: Side, join: Join) -> tuple[Side, RowPairs]:
    """The first of each item, and a link from it to each of its copies."""
    firsts = join.first_copies(side)
    copies = RowPairs(firsts, side.rows, np.zeros(len(firsts))).where(firsts != side.rows)
    return Side(side.items, side.rows[firsts == side.rows]), copies


def _concatenated(parts: list[RowPairs]) -> RowPairs:
    if not parts:
        return RowPairs(*np.zeros((3, 0), np.int64))
    return RowPairs(*map(np.concatenate, zip(*parts, strict=True)))
