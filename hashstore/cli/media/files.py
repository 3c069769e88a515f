"""What is known of one file: whether it has changed, and what came of hashing it."""

import os
from datetime import UTC, datetime, timedelta
from typing import Any, NamedTuple

from hashstore.io.reading.model import Bad

_EPOCH = datetime(1970, 1, 1, tzinfo=UTC)


class Stamp(NamedTuple):
    """A file counts as unchanged while its size and its time of modification stay the same."""

    size: int
    modified: datetime

    @classmethod
    def of_file(cls, status: os.stat_result) -> "Stamp":
        try:
            modified = _EPOCH + timedelta(microseconds=status.st_mtime_ns // 1000)
        except OverflowError:  # Some file systems hold times past the year 9999.
            modified = _EPOCH
        return cls(status.st_size, modified)

    @classmethod
    def of_payload(cls, payload: Any) -> "Stamp | None":
        """None for an item that was not made from a file."""
        if not isinstance(payload, dict):
            return None
        size, modified = payload.get("size"), payload.get("modified")
        is_stamp = isinstance(size, int) and isinstance(modified, datetime)
        return cls(payload["size"], payload["modified"]) if is_stamp else None


class Hashed(NamedTuple):
    # The file's own code, and then those of its variants. For shingles, it is the text itself.
    codes: list[Any]
    payload: dict[str, Any]

    def has_code(self, item: bytes | list[bytes], bits: int) -> bool:
        """Whether an item, as an index gives it, starts with the file's own code."""
        packed = item[0] if isinstance(item, list) else item
        return int.from_bytes(packed) >> (-bits % 8) == self.codes[0]


class Oversized(Bad):
    """Stands in for a file that would take too much memory to read."""


class Absent(Bad):
    """Stands in for a file that is not there, such as the target of a broken link."""


# None stands for a file of another kind, such as a video among pictures.
Outcome = Hashed | Bad | None


def unreadable(error: Exception) -> Bad:
    if isinstance(error, MemoryError):
        return Oversized("there is not enough memory to read it")
    if isinstance(error, FileNotFoundError):
        return Absent("it is gone, or is a broken link")
    return Bad(getattr(error, "strerror", None) or str(error) or type(error).__name__)
