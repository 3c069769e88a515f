"""Sets as kernels take them: each is a count and sorted hashes, somewhere in an array of bytes."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any

import numpy as np

from hashstore import kernels
from hashstore.engine.rows import records
from hashstore.kernels.sets.structs import COUNT_BYTES
from hashstore.storage.snapshot import Snapshot

_FIRST = np.zeros(1, np.int64)
# Every row has a record, so row r has entry r. Its object starts where its payload ends.
_OBJECT_START, _ENTRY_WORDS = 1 + records.PAYLOAD, records.ENTRY_BYTES // 8


class PackedSets:
    """Set i starts at byte `starts[i * step]` of `data`. Indexing gives a step of 1."""

    __slots__ = ("data", "starts", "step")

    def __init__(self, data: np.ndarray, starts: np.ndarray, step: int = 1) -> None:
        self.data, self.starts, self.step = data, starts, step

    @staticmethod
    def stored(snapshot: Snapshot) -> PackedSets:
        starts = records.entries_of(snapshot).reshape(-1)[_OBJECT_START:]
        return PackedSets(snapshot.array(records.BYTES).bytes, starts, _ENTRY_WORDS)

    @staticmethod
    def joined(packed: Sequence[bytes | memoryview]) -> PackedSets:
        data = np.frombuffer(b"".join(packed), np.uint8)
        if len(packed) == 1:
            return PackedSets(data, _FIRST)
        lengths = np.fromiter(map(len, packed), np.int64, len(packed))
        return PackedSets(data, lengths.cumsum() - lengths)

    def __len__(self) -> int:
        return -(-len(self.starts) // self.step)

    def __getitem__(self, rows: slice | np.ndarray) -> PackedSets:
        return PackedSets(self.data, np.ascontiguousarray(self.starts[:: self.step][rows]))

    def __reduce__(self) -> tuple[Any, ...]:
        """A pickle holds the hashes of these sets, and none of the records around them."""
        starts, data = self[:].starts, self.data.data
        spans = map(slice, starts.tolist(), (starts + COUNT_BYTES + 8 * self.sizes()).tolist())
        alone = PackedSets.joined([data[span] for span in spans])
        return PackedSets, (alone.data, alone.starts)

    def sizes(self) -> np.ndarray:
        sizes = np.empty(len(self), np.int64)
        kernels.sets.packed.count_members(self.data, self[:].starts, sizes)
        return sizes


def after_hashes(record: bytes | memoryview) -> bytes | memoryview:
    """What a record holds besides its packed set: the text, or the members."""
    return record[COUNT_BYTES + 8 * int.from_bytes(record[:COUNT_BYTES], "little") :]
