"""`CodeIndex`: binary codes under Hamming distance."""

from __future__ import annotations

from collections.abc import Iterator
from typing import Any

import numpy as np

from hashstore.codes import forms
from hashstore.codes.costs import usual_costs
from hashstore.codes.layout import choose_layout, expand_layout
from hashstore.codes.searcher import Directory, Plan, Searcher, SegmentTables
from hashstore.errors import InputError
from hashstore.index import rows
from hashstore.index.base import Index
from hashstore.index.keys import KeyMap
from hashstore.index.query import Answers, Request
from hashstore.index.rows import Rows
from hashstore.index.tables import SegmentPlan
from hashstore.storage.files import IndexFiles
from hashstore.storage.snapshot import Snapshot

_BYTES_A_PIECE = 8 << 20
_METHOD_CODES = {"auto": 0, "scan": 1, "mih": 2, "varlen": 3}


class CodeIndex(Index):
    """Binary codes of one width. Get one from `Store.codes`."""

    kind = "codes"
    _methods = tuple(_METHOD_CODES)

    def __init__(self, files: IndexFiles, store: Any) -> None:
        super().__init__(files, store)
        self._bits: int = files.pointer.settings["bits"]
        self._multi = files.pointer.settings["multi"]
        self._bytes, self._words = -(-self._bits // 8), -(-self._bits // 64)
        self._padding = bytes(8 * self._words - self._bytes)

    @property
    def bits(self) -> int:
        return self._bits

    @property
    def multi(self) -> bool:
        """Whether a key holds many codes."""
        return self._multi

    @staticmethod
    def _checked_settings(bits: Any, multi: Any) -> dict[str, Any]:
        if multi is not None and not isinstance(multi, bool | np.bool_):
            raise InputError(f"multi must be True or False, not {multi!r}")
        return {
            "bits": None if bits is None else forms.check_bits(bits),
            "multi": None if multi is None else bool(multi),
        }

    @classmethod
    def _new_settings(cls, name: str, given: dict[str, Any]) -> dict[str, Any]:
        if given["bits"] is None:
            raise InputError(f"there is no index {name!r} yet; to create it, give its bits")
        return given | {"multi": bool(given["multi"])}

    def _one_row(self, item: Any) -> Rows:
        return Rows(1, items=self._one_query(item))

    def _many_rows(self, items: Any) -> Iterator[Rows]:
        for packed in forms.packed_chunks(items, self._bits, _BYTES_A_PIECE // (8 * self._words)):
            yield Rows(len(packed), items=self._as_words(packed))

    def _one_query(self, query: Any) -> np.ndarray:
        return np.frombuffer(forms.pack_code(query, self._bits) + self._padding, np.uint64)[None]

    def _many_queries(self, queries: Any) -> np.ndarray:
        return self._as_words(forms.as_codes(queries, self._bits))

    def _as_words(self, packed: np.ndarray) -> np.ndarray:
        if self._padding:
            packed = np.pad(packed, ((0, 0), (0, len(self._padding))))
        return np.require(np.ascontiguousarray(packed).view(np.uint64), requirements="A")

    def _read_items(self, snapshot: Snapshot, wanted: np.ndarray) -> list[bytes]:
        packed = rows.verified(snapshot, rows.ITEMS, wanted)[:, : self._bytes].tobytes()
        return [packed[start : start + self._bytes] for start in range(0, len(packed), self._bytes)]

    def _row_bytes(self, snapshot: Snapshot) -> dict[str, int]:
        return {rows.ITEMS: 8 * self._words}

    def _codes(self, snapshot: Snapshot) -> np.ndarray:
        return snapshot.array(rows.ITEMS).bytes.view(np.uint64).reshape(-1, self._words)

    def _plan_segment(self, snapshot: Snapshot, start: int, stop: int, layout: Any) -> SegmentPlan:
        layout = layout or choose_layout(self._bits, stop - start)
        expanded = expand_layout(layout)
        codes = rows.fixed_width(snapshot, rows.ITEMS)[start:stop]
        return SegmentPlan(layout, [h.source(codes) for h in expanded.substrings + expanded.keys])

    def _searcher(self, snapshot: Snapshot) -> Searcher:
        searcher = snapshot.derived.get(Searcher)
        if searcher is None:
            kept = snapshot.stored_segments.derived
            if Directory not in kept:
                segments = [
                    SegmentTables(s.start, s.stop, expand_layout(s.layout), s.tables)
                    for s in snapshot.segments
                ]
                kept[Directory] = Directory(segments, usual_costs(self._words))
            searcher = snapshot.derived[Searcher] = Searcher(
                self._codes(snapshot),
                kept[Directory],
                snapshot.tombstones.value,
                KeyMap.of(snapshot).owners,
            )
        return searcher

    def _plan(self, request: Request) -> tuple[Any, ...]:
        k, radius, _, method, listed, only_listed = request
        radius = int(radius) if radius < self._bits else self._bits
        return listed, k, radius, radius, _METHOD_CODES[method] | 16 | 8 * only_listed

    def _search_one(
        self, snapshot: Snapshot, query: Any, request: Request
    ) -> tuple[np.ndarray, np.ndarray, list[int]]:
        if request.only_listed:
            return super()._search_one(snapshot, query, request)
        words = np.frombuffer(forms.pack_code(query, self._bits) + self._padding, np.uint64)
        return self._searcher(snapshot).one(words, self._plan(request))

    def _search(self, snapshot: Snapshot, queries: Any, request: Request, threads: int) -> Answers:
        return self._searcher(snapshot).many(queries, Plan(*self._plan(request)), threads)
