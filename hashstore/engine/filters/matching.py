"""Finds the rows whose payloads match a filter, through the fields' tables where that pays."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from hashstore import kernels
from hashstore.engine.filters.mistakes import require_known_kinds
from hashstore.engine.filters.parsing import AND, NOT, OR, TESTS, Filter, Node
from hashstore.engine.filters.tables import payloads_of, tables_of
from hashstore.engine.rows import keys, records, rows
from hashstore.engine.search.selection import NO_ROWS
from hashstore.kernels.filters.structs import CONTAINS, IS_EXACT, REPORT_WORDS
from hashstore.kernels.memory import room_for_addresses
from hashstore.storage import tombstones
from hashstore.storage.snapshot import Snapshot, View, per_snapshot

# Rows are tested in parts. Ctrl-C cannot interrupt a kernel, and a list of all rows would be large.
_ROWS_PER_CALL = 1 << 20


class Spans(NamedTuple):
    """Stretches of a field's tables that include every matching row, and perhaps others.

    `postings` is their total length, and `described` is what `find_spans` wrote. If `is_exact`,
    every row in them matches, unless it is deleted.
    """

    postings: int
    described: np.ndarray
    is_exact: bool


def fewest_spans(view: View, where: Filter, node: Node) -> Spans | None:
    """The spans of the most selective condition that is indexed and that every match must meet.

    None if the node has no such condition.
    """
    if node[0] != TESTS:
        how, parts, best = node[0], node[1], None
        for part in parts if how == AND or (how == OR and len(parts) == 1) else ():
            spans = fewest_spans(view, where, part)
            if spans and (best is None or spans.postings < best.postings):
                best = spans
        return Spans(best.postings, best.described, False) if best and len(parts) > 1 else best
    _, first_test, test_count = node
    field, operator, operands = where.tests[first_test]
    tables = tables_of(view, field)
    if tables is None or operator == CONTAINS:
        return None
    most_spans = len(tables.runs) * (len(operands) + 1)
    described = room_for_addresses(REPORT_WORDS + 4 * most_spans, tables.runs)
    postings = kernels.filters.spans.find_spans(
        payloads_of(view),
        tables.runs,
        where.program,
        first_test,
        test_count,
        described,
    )
    return tuple.__new__(Spans, (postings, described, described.item(IS_EXACT) != 0))


def marks(payloads: np.ndarray, where: Filter, tested: np.ndarray) -> np.ndarray:
    """Whether the payload of each row matches."""
    found = np.empty(len(tested), bool)
    for start in range(0, len(tested), _ROWS_PER_CALL):
        part = slice(start, start + _ROWS_PER_CALL)
        kernels.filters.matching.mark_matches(payloads, where.program, tested[part], found[part])
    return found


def kept(snapshot: Snapshot, where: Filter, tested: np.ndarray) -> np.ndarray:
    """Filter some live rows by the payloads of their keys. This reads no table."""
    holders = _holders(snapshot)
    return tested[
        marks(payloads_of(snapshot), where, tested if holders is None else holders[tested])
    ]


def matching_rows(view: View, where: Filter, spans: Spans | None = None) -> np.ndarray:
    """All the live rows whose keys match, in order. `spans` are the root's, if already found."""
    require_known_kinds(view, where)
    found, is_exact = _candidates(view, where, where.root, spans)
    if found is None:
        total = view.manifest.rows
        pages = (
            rows.live(view, start, min(start + _ROWS_PER_CALL, total))
            for start in range(0, total, _ROWS_PER_CALL)
        )
        return np.concatenate([NO_ROWS, *(kept(view, where, page) for page in pages)])
    if not is_exact:
        found = found[marks(payloads_of(view), where, found)]
    holders = _holders(view)
    if holders is None:
        return found
    holds_a_match = np.zeros(len(holders), bool)
    holds_a_match[found] = True
    return np.flatnonzero(holds_a_match[holders])  # A key's rows are deleted together.


def _candidates(
    view: View, where: Filter, node: Node, spans: Spans | None = None
) -> tuple[np.ndarray | None, bool]:
    """Use the fields' tables to narrow down the rows whose own payloads could match a node.

    Returns those live rows in order, and whether all of them are sure to match. The rows are None
    if the tables cannot narrow them down.
    """
    spans = spans or fewest_spans(view, where, node)
    if spans is not None:
        return rows_of(view, spans), spans.is_exact
    how = node[0]
    if how == TESTS:
        return None, False
    parts = []
    for part in node[1]:
        found, is_exact = _candidates(view, where, part)
        if found is not None and (is_exact or how != NOT):
            parts.append((found, is_exact))
        elif how != AND:
            return None, False
    if how == OR:
        every = np.concatenate([NO_ROWS, *(found for found, _ in parts)])
        return _sorted_once(every, view), all(is_exact for _, is_exact in parts)
    if how == NOT:
        others = np.ones(view.manifest.rows, bool)
        others[parts[0][0]] = False
        others = np.flatnonzero(others)
        return others[~tombstones.are_dead(view.tombstones.value, others)], True
    best, is_exact = min(parts, key=lambda part: len(part[0]), default=(None, False))
    return best, is_exact and len(node[1]) == 1


def rows_of(snapshot: Snapshot, spans: Spans) -> np.ndarray:
    """The distinct live rows of some postings, in order."""
    found = np.empty(spans.postings, np.int64)
    count = kernels.filters.spans.live_rows(payloads_of(snapshot), spans.described, found)
    return found[:count] if count >= 0 else _sorted_once(found[:-count], snapshot)


def _sorted_once(found: np.ndarray, snapshot: Snapshot) -> np.ndarray:
    if len(found) > snapshot.manifest.rows // 256:
        marks = np.zeros(snapshot.manifest.rows // 64 + 1, np.uint64)
        return found[: kernels.filters.spans.sort_distinct(found, marks)]
    found.sort()
    is_repeat = found[1:] == found[:-1]
    return np.delete(found, np.flatnonzero(is_repeat)) if is_repeat.any() else found


@per_snapshot()
def _holders(snapshot: Snapshot) -> np.ndarray | None:
    """With `multi=True`: for each row, the row that stores its key's payload. Otherwise None."""
    owners = keys.key_map_of(snapshot).owners
    if not len(owners):
        return None
    entries = records.entries_of(snapshot)
    with_payload = entries[entries[:, 2] > entries[:, 1], 0].clip(0, len(owners) - 1)
    owners, latest = owners.clip(0, len(owners) - 1), np.arange(len(owners))
    np.maximum.at(latest, owners[with_payload], with_payload)
    return latest[owners]
