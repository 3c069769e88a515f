"""The one way in which a search is prepared and run."""

from __future__ import annotations

from functools import partial
from typing import Any, NamedTuple

import numpy as np

from hashstore.engine.filters import planning
from hashstore.engine.filters.parsing import Filter
from hashstore.engine.kind import Kind, Search
from hashstore.engine.rows import keys
from hashstore.engine.rows.feeds import Feed
from hashstore.engine.rows.key_input import UnusableKeyError, parse_keys
from hashstore.engine.rows.lookup import Lookup, lookup_of
from hashstore.engine.search import answer_size, grouping
from hashstore.engine.search.request import NO_LIMIT, Answers, Request
from hashstore.engine.search.selection import NO_ROWS, Selection
from hashstore.errors import Error, InputError
from hashstore.storage.files import IndexFiles
from hashstore.storage.snapshot import View, per_snapshot

# The answers, the keys of their rows, and their payloads if those were asked for.
Found = tuple[Answers, np.ndarray, list[Any] | None]
_new = tuple.__new__  # A named tuple's own constructor is slow.


class Limits(NamedTuple):
    """What keeps rows out of an answer. The keys are sequences, since a read may be run again."""

    among: Any = None
    exclude: Any = None
    where: Filter | None = None
    group_by: str | None = None


_NO_LIMITS = Limits()


def limits_of(among: Any, exclude: Any, where: Any, group_by: Any = None) -> Limits | None:
    if among is exclude is group_by is None:
        return None if where is None else _new(Limits, (None, None, Filter.of(where), None))
    field = grouping.checked_field(group_by)
    return Limits(held(among, "among"), held(exclude, "exclude"), Filter.of(where), field)


def held(given: Any, name: str) -> Any:
    return None if given is None else Feed(given, name, ordered=False).take(NO_LIMIT)


def search(
    files: IndexFiles,
    kind: Kind,
    queries: Any,
    request: Request,
    limits: Limits | None,
    payloads: bool,
    threads: int,
) -> Found:
    is_brief = len(queries) == 1 and (
        limits is None or limits.among is limits.exclude is limits.group_by is None
    )
    try:
        found = files.read(
            _found, kind, queries, request, limits, payloads, threads, is_brief=is_brief
        )
        return found() if kind.calls_user_code else found
    except MemoryError as error:
        if isinstance(error, Error):
            raise
    raise answer_size.too_large(len(queries))  # Out here, the partial answer has been freed.


def answers_in(
    view: View, kind: Kind, queries: Any, request: Request, where: Filter | None, threads: int = 1
) -> Answers:
    """For a caller that is already reading or writing."""
    planned = planning.planned(view, kind, request, where, len(queries))
    return answer_size.within_memory(*planned, queries, threads, view, False)


def rows_of_keys(view: View, given: Any, name: str) -> np.ndarray:
    """The live rows of a caller's keys, in order. `name` is the argument that gave them."""
    try:
        wanted = parse_keys(given, view.manifest.key_type)
    except UnusableKeyError as error:
        raise InputError(f"in {name}, {error}") from None
    rows = np.sort(keys.find(view, wanted)[1])
    return rows[np.diff(rows, prepend=-1) > 0]


def _found(
    view: View,
    kind: Kind,
    queries: Any,
    request: Request,
    limits: Limits | None,
    payloads: bool,
    threads: int,
    run: Search | None = None,
) -> Any:
    """What `search` returns; or, if that takes the user's code, a call to make after the read."""
    if run is None and limits is None and not kind.calls_user_code:
        run, lookup = _unlimited(view, kind, request)
    else:
        lookup = lookup_of(view)
    if run is None:
        among, exclude, where, group_by = limits or _NO_LIMITS
        if among is not None or exclude is not None:
            request = request.selecting(selection_of(view, Limits(among, exclude)))
        if group_by is None:
            run, request = planning.planned(view, kind, request, where, len(queries))
        else:
            run = grouping.planned(view, kind, request, where, group_by, len(queries))
        if kind.calls_user_code:
            return partial(_found, view, kind, queries, request, None, payloads, threads, run)
    if len(queries) == 1:
        answers = run(queries, threads)
    else:
        answers = answer_size.within_memory(run, request, queries, threads, view, payloads)
    if lookup.keys_are_rows and not payloads:
        return answers, answers.rows, None
    return answers, *lookup.keys_and_payloads(view, answers.rows, payloads)


@per_snapshot()
def _unlimited(view: View, kind: Kind, request: Request) -> tuple[Search, Lookup]:
    return planning.prepared(view, kind, request), lookup_of(view)


def selection_of(view: View, limits: Limits) -> Selection:
    excluded = NO_ROWS if limits.exclude is None else rows_of_keys(view, limits.exclude, "exclude")
    if limits.among is None:
        return Selection(excluded)
    among = rows_of_keys(view, limits.among, "among")
    return Selection(np.setdiff1d(among, excluded, assume_unique=True), only_listed=True)
