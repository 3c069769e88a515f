"""`group_by=`: the nearest item for each value of a field.

A search runs in rounds. Each later round is filtered to the items that have a value not yet seen.
So a value with very many near items costs one round, and those items are never listed.
"""

from __future__ import annotations

from collections.abc import Callable, Iterable, Iterator
from itertools import pairwise
from typing import Any

import numpy as np

from hashstore.engine.filters import mistakes, paths, planning
from hashstore.engine.filters.operands import Operand, operand_of
from hashstore.engine.filters.parsing import Filter
from hashstore.engine.filters.tables import checked_name
from hashstore.engine.kind import Kind, Search
from hashstore.engine.rows.members import payloads_of
from hashstore.engine.search.request import NO_LIMIT, Answers, Request
from hashstore.errors import InputError
from hashstore.kernels.filters.structs import NUMBER
from hashstore.storage.snapshot import View

# An exact round asks for this many times the hits of the one before, starting from k.
_GROWTH = 4
_MOST_HITS_PER_ROUND = 4096
_PAYLOADS_PER_READ = 64


def checked_field(group_by: Any) -> str | None:
    return None if group_by is None else checked_name(group_by, "group_by takes one field")


class _Groups:
    """The values that a field has had so far, in hits that are offered nearest first."""

    def __init__(self, field: str, k: int) -> None:
        self.operands: list[Operand] = []
        self._field, self._k = field, k
        # For each value, the digits of the decimals that it stands for. No digits equal any.
        self._digits: dict[tuple[Any, ...], set[bytes]] = {}

    @property
    def is_full(self) -> bool:
        return len(self.operands) >= self._k

    def leaders(self, payloads: Iterable[Any]) -> list[int]:
        """The positions of the payloads that bring a new value, until there are k values."""
        found = []
        for position, payload in enumerate(payloads):
            if sum(map(self._is_added, paths.values_of(payload, self._field))):
                found.append(position)
                if self.is_full:
                    break
        return found

    def _is_added(self, value: Any) -> bool:
        try:
            operand = operand_of(value, self._field)
        except InputError:  # It equals nothing, as a dict does.
            return False
        if operand is None:
            return False
        key, digits = (operand[:3], operand[3]) if operand[0] == NUMBER else (operand, b"")
        known = self._digits.setdefault(key, set())
        if known and (not digits or digits in known or b"" in known):
            return False
        known.add(digits)
        self.operands.append(operand)
        return True


def leaders_among(payloads: Iterable[Any], field: str, k: int) -> list[int]:
    """The positions of those that bring the first k values, among hits that are nearest first."""
    return _Groups(field, k).leaders(payloads)


def leaders(
    found: Answers, read_payloads: Callable[[np.ndarray], list[Any]], field: str, k: int
) -> Answers:
    """Group answers that are sure to include the nearest item for each of the first k values."""
    is_kept = np.zeros(len(found.rows), bool)
    for start, stop in pairwise(found.offsets.tolist()):
        is_kept[start:stop][leaders_among(read_payloads(found.rows[start:stop]), field, k)] = True
    return found.where(is_kept)


def planned(
    view: View, kind: Kind, request: Request, where: Filter | None, field: str, queries: int
) -> Search:
    """The search for so many queries. It refers to the view, so it must not be kept."""
    mistakes.require_values(view, field)
    base = where or Filter({})
    mistakes.require_known_kinds(view, base)
    if kind.calls_user_code:
        # Each round would call the distance function again, and would need the tables to plan.
        where, k = base.and_outside(field, []), NO_LIMIT
    else:
        k = _next_k(request, request.k)
    first_round = planning.planned(view, kind, request._replace(k=k), where, 1)[0]

    def search_one(query: Any, threads: int) -> Answers:
        groups, parts, run, asked = _Groups(field, request.k), [], first_round, k
        while True:
            found = run(query, threads)
            new = groups.leaders(_payloads(view, found.rows))
            rows, distances = found.rows[new], found.distances[new]
            parts.append(Answers(rows, distances, np.array([len(rows)]), found.work))
            if groups.is_full or len(found.rows) < asked or (len(parts) > 1 and not new):
                return Answers.merged(parts, NO_LIMIT) if len(parts) > 1 else parts[0]
            asked, unseen = _next_k(request, asked), base.and_outside(field, groups.operands)
            run = planning.planned(view, kind, request._replace(k=asked), unseen, 1)[0]

    def search(batch: Any, threads: int) -> Answers:
        return Answers.joined([search_one(batch[i : i + 1], threads) for i in range(len(batch))])

    return search if queries else planning.planned(view, kind, request, where, 0)[0]


def _next_k(request: Request, last: int) -> int:
    """An approximate search keeps its k, since a tuning may reach no further."""
    if request.recall < 1:
        return request.k
    return max(request.k, min(_GROWTH * last, _MOST_HITS_PER_ROUND))


def _payloads(view: View, rows: np.ndarray) -> Iterator[Any]:
    for start in range(0, len(rows), _PAYLOADS_PER_READ):
        yield from payloads_of(view, rows[start : start + _PAYLOADS_PER_READ])
