"""The envelope of every small stored value: a checksum, the format version, then the body."""

from __future__ import annotations

from typing import Any

import mmh3
import msgpack

from hashstore.errors import CorruptionError, FormatVersionError

FORMAT = 3


def checksum(data: Any) -> bytes:
    """Eight bytes that depend on all of a contiguous buffer."""
    return mmh3.mmh3_x64_128_digest(data)[:8]


def require_known_format(version: int, what: object) -> None:
    if version > FORMAT:
        raise FormatVersionError(
            f"{what} is in format {version}, and this release reads formats up to {FORMAT}; "
            "upgrade hashstore"
        )


def seal(value: Any, version: int = 1) -> bytes:
    """Only manifests pass a `version`. Other values are reached through a manifest, or are the same
    in every format.
    """
    body = version.to_bytes(4, "little") + msgpack.packb(value, unicode_errors="surrogatepass")
    return checksum(body) + body


def version_of(sealed: bytes) -> int:
    return int.from_bytes(sealed[8:12], "little")


def unseal(sealed: bytes | None, what: object) -> Any:
    """The value inside an envelope. `what` names it in errors."""
    if sealed is None:
        raise CorruptionError(f"{what} is missing")
    if len(sealed) <= 12 or checksum(sealed[8:]) != sealed[:8]:
        raise CorruptionError(f"{what} fails its checksum")
    require_known_format(version_of(sealed), what)
    return msgpack.unpackb(sealed[12:], unicode_errors="surrogatepass")
