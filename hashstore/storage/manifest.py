"""What one commit says about an index, and the pointer to the generation that holds it."""

from __future__ import annotations

from dataclasses import dataclass, field
from operator import attrgetter
from typing import Any

from hashstore.storage.seal import FORMAT, seal, unseal, version_of

MANIFEST_KEY = b"manifest"
SEGMENTS_KEY = b"segments"
TUNING_KEY = b"tuning"


@dataclass(frozen=True)
class Pointer:
    """The contents of an index's `current` file. Only `generation` ever changes."""

    name: str
    kind: str
    settings: dict[str, Any]
    identity: str  # Random, so that an index dropped and made again is another index.
    generation: str


@dataclass(eq=False)
class Manifest:
    """The committed state of a generation. Fields are replaced, never changed in place."""

    rows: int = 0
    dead_rows: int = 0
    live_keys: int = 0
    # Array name to its length in bytes, and the CRC-32 of its last, incomplete block.
    arrays: dict[str, list[int]] = field(default_factory=dict)

    key_type: str | None = None
    next_key: int = 0
    # The last row whose key is in a range, and that key.
    last_ranged: list[int] | None = None
    # Rows below `paged_rows` have their serials in pages; the rest have row + `serial_offset`.
    paged_rows: int = 0
    serial_offset: int = 0

    # Counts the tombstone chunks ever written. The latest are listed, so readers fetch only those.
    tombstone_writes: int = 0
    recent_chunks: list[int] = field(default_factory=list)
    # The id of the newest segment, which is also the version of the list of segments.
    last_segment: int = 0
    # Random, and new with each tuning; empty for none.
    tuning_id: str = ""
    # Small facts that belong to the kind of index.
    notes: dict[str, Any] = field(default_factory=dict)
    # Set just before the pointer moves or the index is dropped: check the pointer on every call.
    retiring: bool = False

    # The journal's epoch and size, or None if there is no journal.
    journal: list[int] | None = None
    # Some of the deleted rows, counted, and the bytes that their records take.
    dead_records: list[int] = field(default_factory=lambda: [0, 0])
    # A segment that a release of format 2 has left half built. Its tables are never used.
    building: list[Any] | None = None
    # The indexed fields. Each is a name, and a mask of the kinds of value that the field had in
    # earlier generations.
    fields: list[list[Any]] = field(default_factory=list)

    # Whoever stores something that an earlier format lacks calls `upgrade`. This is the version
    # in the seal, so the commit that stores the new thing also turns earlier releases away.
    format: int = FORMAT

    @staticmethod
    def unsealed(sealed: bytes | None, what: object) -> Manifest:
        return Manifest(**unseal(sealed, what), format=version_of(sealed or b""))

    def sealed(self) -> bytes:
        fields = vars(self).copy()
        version = fields.pop("format")
        for name in _ADDED_IN_FORMAT_2 if version == 1 else ():
            del fields[name]
        return seal(fields, version)

    def upgrade(self, version: int) -> None:
        self.format = max(self.format, version)

    def __eq__(self, other: object) -> bool:
        """Quicker than a dataclass's own, and every commit asks."""
        return isinstance(other, Manifest) and self.__dict__ == other.__dict__

    def copy(self) -> Manifest:
        copy = object.__new__(Manifest)
        copy.__dict__ = self.__dict__.copy()
        return copy


_ADDED_IN_FORMAT_2 = ("journal", "dead_records", "building", "fields")
# The fields that adds and deletes change. An entry of the journal can change no others.
JOURNALLED = (
    "rows",
    "dead_rows",
    "live_keys",
    "arrays",
    "key_type",
    "next_key",
    "last_ranged",
    "dead_records",
)
journalled_fields = attrgetter(*JOURNALLED)
other_fields = attrgetter(*(name for name in vars(Manifest()) if name not in JOURNALLED))
