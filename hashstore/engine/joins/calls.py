"""The work of `pairs` and `groups`: what is settled in one read, before the join streams."""

from __future__ import annotations

import contextlib
from collections.abc import Callable
from typing import Any, TypeVar

import numpy as np

from hashstore.engine.core import Engine
from hashstore.engine.filters import matching
from hashstore.engine.filters.mistakes import require_known_kinds
from hashstore.engine.filters.parsing import Filter
from hashstore.engine.joins import duplicates, involved_rows
from hashstore.engine.joins.duplicates import Source
from hashstore.engine.joins.join import Items
from hashstore.engine.joins.pair_stream import PairStream
from hashstore.engine.kind import JoinableKind
from hashstore.engine.rows.key_input import plain_key
from hashstore.engine.search.answer_size import TooLargeError
from hashstore.engine.search.request import NO_LIMIT, Answers, Request, checked_radius, thread_count
from hashstore.engine.search.running import answers_in, held, rows_of_keys
from hashstore.engine.search.selection import Selection
from hashstore.results import Key
from hashstore.storage.draft import Draft
from hashstore.storage.snapshot import View

T = TypeVar("T")


def pairs(
    engines: list[Engine[JoinableKind]],
    radius: Any,
    threads: Any,
    where: Filter | None,
    involving: Any,
) -> PairStream:
    """The pairs within one index, or across two."""
    kind, threads, chosen = engines[0].kind, thread_count(threads), held(involving, "involving")
    radius = checked_radius(radius, kind.least_radius)

    def settle(sources: list[Source]) -> list[Source]:
        sources = _with_involved(sources, chosen, where)
        if all(map(_has_few_involved, sources)):
            searches = [
                _search_within(engine.kind, source.snapshot, radius, where, threads)
                for engine, source in zip(engines, sources, strict=True)
            ]
            # If the pairs do not fit in memory, the join is used, since it streams them.
            with contextlib.suppress(TooLargeError):
                found = involved_rows.pairs_of(sources, searches)
                return [sources[0]._replace(known_pairs=found), *sources[1:]]
        return [_with_allowed(source, where) for source in sources]

    left, *right = _reading(engines, [], settle)
    join, other = kind.join(radius, threads), right[0] if right else None
    key_types = [source.snapshot.manifest.key_type for source in (left, other or left)]
    return PairStream(duplicates.key_pairs(left, other, join), key_types, join.distance_type)


def groups(
    engine: Engine[JoinableKind], radius: Any, threads: Any, where: Filter | None, involving: Any
) -> list[list[Key]]:
    kind, threads, chosen = engine.kind, thread_count(threads), held(involving, "involving")
    radius = checked_radius(radius, kind.least_radius)
    join = kind.join(radius, threads)

    def settle(sources: list[Source]) -> Source:
        (source,) = _with_involved(sources, chosen, where)
        if _has_few_involved(source):
            search = _search_within(kind, source.snapshot, radius, where, threads)
            with contextlib.suppress(TooLargeError):
                source = source._replace(allowed=involved_rows.connected(source, search, join))
        return _with_allowed(source, where) if source.allowed is None else source

    return duplicates.groups(_reading([engine], [], settle), join)


def _reading(
    engines: list[Engine[JoinableKind]], sources: list[Source], work: Callable[[list[Source]], T]
) -> T:
    """`work` on these sources and on one for each engine, inside a read of each."""
    if not engines:
        return work(sources)
    files, kind = engines[0].files, engines[0].kind

    def inside(view: View) -> T:
        view = files.in_transaction(Draft.lend) or view
        return _reading(engines[1:], [*sources, Source(files, view, kind.items(view))], work)

    return files.read(inside)


def _search_within(
    kind: JoinableKind, view: View, radius: float, where: Filter | None, threads: int
) -> involved_rows.Search:
    def search(items: Items, excluded: np.ndarray) -> Answers:
        request = Request(NO_LIMIT, radius, selection=Selection(excluded))
        return answers_in(view, kind, kind.as_queries(items), request, where, threads)

    return search


def _with_allowed(source: Source, where: Filter | None) -> Source:
    if where is None:
        return source
    return source._replace(allowed=matching.matching_rows(source.snapshot, where))


def _with_involved(sources: list[Source], chosen: Any, where: Filter | None) -> list[Source]:
    """Give each source the rows of the caller's `involving` keys that match the filter.

    If one index has int keys and the other str keys, each takes the keys of its own type.
    """
    if chosen is None:
        return sources
    is_mixed = {source.snapshot.manifest.key_type for source in sources} == {"int", "str"}
    found = []
    for source in sources:
        snapshot, own = source.snapshot, chosen
        if is_mixed:
            has_text = snapshot.manifest.key_type == "str"
            own = [key for key in chosen if isinstance(plain_key(key), str) == has_text]
        rows = rows_of_keys(snapshot, own, "involving")
        if where is not None:
            require_known_kinds(snapshot, where)
            rows = matching.kept(snapshot, where, rows)
        found.append(source._replace(involved=rows))
    return found


def _has_few_involved(source: Source) -> bool:
    return source.involved is not None and len(source.involved) <= involved_rows.most_searches(
        source
    )
