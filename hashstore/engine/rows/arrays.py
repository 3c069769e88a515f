"""Every array that an index can have. Appending, copying and checking follow these lists."""

from __future__ import annotations

from hashstore.errors import FormatVersionError
from hashstore.storage.snapshot import Snapshot

# These have a fixed number of bytes per row. They hold the item, what a tuning has computed from
# it, and the row's owner. With `multi=True` a key has many rows, and the first is the owner of them
# all. `Rows` has an attribute of the same name for each array.
ROW_ARRAYS = ITEMS, DERIVED, OWNERS = "items", "derived", "owners"
# These are written by `keys`, `records` and `order`, which say what they hold.
KEY_ARRAYS = RANGES, LISTED = "key-ranges", "keys"
RECORD_ARRAYS = RECORD_BYTES, RECORD_ENTRIES = "records", "record-ends"
SERIAL_ARRAYS = SERIAL_PAGES, SERIAL_GAPS = "serial-pages", "serial-gaps"

_KNOWN = {*ROW_ARRAYS, *KEY_ARRAYS, *RECORD_ARRAYS, *SERIAL_ARRAYS}


def require_known(snapshot: Snapshot) -> None:
    """Refuse an index with an array that is not listed here, since a copy would leave it out."""
    if unknown := sorted(snapshot.manifest.arrays.keys() - _KNOWN):
        raise FormatVersionError(
            f"{snapshot.directory} has an array {unknown[0]!r} that this release does not know; "
            "upgrade hashstore"
        )
