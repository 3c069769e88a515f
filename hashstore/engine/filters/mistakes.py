"""Reports a comparison that cannot match, such as 2019 for "2019", or a misspelt field.

An index of the field proves the mistake, which is then refused. Without one it is a warning.
"""

from __future__ import annotations

import contextlib
from collections.abc import Iterable, Iterator
from contextvars import ContextVar
from dataclasses import dataclass
from typing import NamedTuple

from hashstore.contexts import assign
from hashstore.engine.filters.operands import names_of_kinds
from hashstore.engine.filters.parsing import Filter
from hashstore.engine.filters.tables import kinds_in, tables_of
from hashstore.engine.rows import rows
from hashstore.errors import InputError
from hashstore.kernels.filters.structs import COMPARABLE_KINDS, OTHER
from hashstore.storage.snapshot import Snapshot, View, per_generation, per_snapshot
from hashstore.warning import warn

# Payloads are read in growing pages, since the first few nearly always settle it.
_FIRST_PAGE, _LONGEST_PAGE = 16, 1 << 20


class Finding(NamedTuple):
    """Masks of the kinds that a field is compared with, and of those that it was seen to hold.

    `asked` is 0 if any kind will do.
    """

    field: str
    asked: int
    held: int
    is_optional: bool

    @property
    def doubt(self) -> str | None:
        field, asked, held, is_optional = self
        if _is_settled(asked, held) or (is_optional and not held):
            return None
        if not held:
            advice = "; a path goes through dicts, but not through lists" * ("." in field)
            return f"no item has a value in field {field!r}{advice}"
        found = names_of_kinds(held) or "values that equal nothing, such as dicts and NaN"
        compared = f" is compared with {names_of_kinds(asked & ~held)}, but it" * bool(asked)
        return f"field {field!r}{compared} holds only {found}"


@dataclass
class _Seen:
    """How many rows of a generation have been read for a field, and the kinds found in them."""

    progress: tuple[int, int] = (0, 0)


_collected: ContextVar[list[Finding] | None] = ContextVar("findings", default=None)


def require_known_kinds(view: View, where: Filter) -> None:
    for field, asked in where.kinds.items():
        held, is_indexed = _kinds_held(view, field, asked)
        if not asked & ~held and _collected.get() is None:
            continue
        if asked & ~held and is_indexed and held & COMPARABLE_KINDS:
            raise InputError(
                f"field {field!r} is compared with {names_of_kinds(asked & ~held)}, "
                f"but it has only ever held {names_of_kinds(held)}"
            )
        is_news = field not in where.doubted
        if is_news and _report(view, Finding(field, asked, held, field in where.optional)):
            where.doubted |= {field}


def require_values(view: View, field: str) -> None:
    """Warn unless some item has a value in a field that can be compared."""
    _report(view, Finding(field, 0, _kinds_held(view, field, 0)[0], False))


@per_snapshot()
def _kinds_held(view: View, field: str, asked: int) -> tuple[int, bool]:
    """Also whether an index says so."""
    tables = tables_of(view, field)
    return (_kinds_seen(view, field, asked), False) if tables is None else (tables.kinds, True)


def _is_settled(asked: int, held: int) -> bool:
    return not asked & ~held and held & COMPARABLE_KINDS != 0


def _kinds_seen(snapshot: Snapshot, field: str, asked: int) -> int:
    """Read live payloads until the field has shown the kinds asked for, or none is left."""
    seen, length = _seen_in(snapshot, field), _FIRST_PAGE
    start, held = seen.progress
    while not _is_settled(asked, held) and start < snapshot.manifest.rows:
        # A transaction's rows may be taken back, so what they show is not kept.
        is_committed = start < snapshot.committed_rows
        end = snapshot.committed_rows if is_committed else snapshot.manifest.rows
        stop, length = min(start + length, end), min(8 * length, _LONGEST_PAGE)
        found = kinds_in(snapshot, field, rows.live(snapshot, start, stop))
        start, held = stop, held | found & (COMPARABLE_KINDS | 1 << OTHER)
        if is_committed:
            seen.progress = start, held
    return held


@per_generation()
def _seen_in(snapshot: Snapshot, field: str) -> _Seen:
    return _Seen()


def _report(snapshot: Snapshot, finding: Finding) -> bool:
    """Returns whether the caller was warned."""
    if not snapshot.manifest.live_keys:
        return False
    if (findings := _collected.get()) is not None:
        findings.append(finding)
        return False
    return _warn(finding)


def _warn(finding: Finding) -> bool:
    if (doubt := finding.doubt) is None:
        return False
    warn(doubt)
    return True


@contextlib.contextmanager
def collecting() -> Iterator[list[Finding]]:
    """Gather findings in place of warning. One shard cannot judge for the others."""
    findings: list[Finding] = []
    earlier = _collected.get()
    assign(_collected, findings)
    try:
        yield findings
    finally:
        assign(_collected, earlier)


def warn_of(findings: Iterable[Finding]) -> None:
    """Warn of each comparison that none of the shards bears out."""
    together: dict[Finding, int] = {}
    for finding in findings:
        question = finding._replace(held=0)
        together[question] = together.get(question, 0) | finding.held
    for question, held in together.items():
        _warn(question._replace(held=held))
