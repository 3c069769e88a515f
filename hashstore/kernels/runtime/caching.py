"""Compiled kernels on disk: one checksummed file for each kernel and level.

The build puts them in `SHIPPED`, and what is compiled later goes to a cache folder. numba's own
cache does not serve here: it needs numba, misses edits to imported modules, and has no checksum.
"""

from __future__ import annotations

import contextlib
import hashlib
import marshal
import os
import sys

from hashstore.errors import StorageError
from hashstore.kernels.runtime import sources
from hashstore.kernels.runtime.image import Image
from hashstore.kernels.runtime.levels import Level

SHIPPED = os.path.join(sources.PACKAGE, "kernels", "_compiled")
# The settings of numba that reach the compiler. All others are for the user's own functions.
SETTINGS = ("NUMBA_BOUNDSCHECK",)

_CHECKSUM_BYTES = hashlib.sha256().digest_size
_MARSHAL_VERSION = 4
# Wrappers call only the stable ABI, and read the fields of arrays, which follow an object's
# header. So one file serves every release of CPython with this size of header.
_PYTHON = (sys.implementation.name, object.__basicsize__)


def file_name(kernel: str, source_digest: str, level: Level) -> str:
    """A name that changes with everything that the machine code depends on."""
    settings = [os.environ.get(name, "") for name in SETTINGS]
    system = "" if level.triple else sys.platform
    identity = repr((kernel, source_digest, tuple(level), system, settings, _PYTHON))
    digest = hashlib.sha256(identity.encode()).hexdigest()[:20]
    return f"{kernel.removeprefix('hashstore.kernels.')}-{level.name}-{digest}.kernel"


def user_folder() -> str:
    """The cache folder of last resort, which serves only the present user."""
    if sys.platform == "win32":
        caches = os.environ.get("LOCALAPPDATA", "")
    elif sys.platform == "darwin":
        caches = os.path.expanduser("~/Library/Caches")
    else:
        caches = os.environ.get("XDG_CACHE_HOME") or os.path.expanduser("~/.cache")
    return os.path.join(caches, "numba", "hashstore")


def cache_folders(source: str) -> list[str]:
    """Where the kernels of a source file may be cached, in order of preference."""
    folders = []
    if chosen := os.environ.get("NUMBA_CACHE_DIR"):
        folders.append(os.path.join(chosen, "hashstore"))
    if os.path.isfile(source):
        folders.append(os.path.join(os.path.dirname(source), "__pycache__"))
    if os.path.isabs(user_folder()):  # For a user with no home, the path still starts with "~".
        folders.append(user_folder())
    return folders


def read(file: str) -> Image | None:
    """What `save` wrote, or None if the file is missing, unreadable or damaged."""
    if file.startswith(SHIPPED):
        content = sources.read(file) or b""
    else:
        try:
            with open(file, "rb") as opened:
                content = opened.read()
        except OSError:
            return None
    checksum, body = content[:_CHECKSUM_BYTES], content[_CHECKSUM_BYTES:]
    if checksum != _checksum(os.path.basename(file), body):
        return None
    return Image(*marshal.loads(body))


def save(image: Image, name: str, folders: list[str]) -> str:
    """Write to the first folder that allows it, and give the file's path."""
    body = marshal.dumps(tuple(image), _MARSHAL_VERSION)
    refusals = []
    for folder in folders:
        file = os.path.join(folder, name)
        try:  # Only a write can tell. On Windows, `os.access` approves of every folder.
            _replace(file, _checksum(name, body) + body)
        except OSError as error:
            refusals.append(f"{folder} ({error.strerror})")
        else:
            trace("saved to", file)
            return file
    raise StorageError(f"none of these folders is writable: {', '.join(refusals)}")


def trace(event: str, file: str) -> None:
    """Obey `NUMBA_DEBUG_CACHE`, in numba's own words."""
    if os.environ.get("NUMBA_DEBUG_CACHE", "0") not in ("", "0"):
        print(f"[cache] data {event} {file!r}")


def _checksum(name: str, body: bytes) -> bytes:
    # With the name in it, one kernel's file cannot pass for another's.
    return hashlib.sha256(name.encode() + body).digest()


def _replace(file: str, content: bytes) -> None:
    """Replace a file in one step. It needs no sync, since the checksum shows what a crash cut."""
    folder = os.path.dirname(file)
    os.makedirs(folder, exist_ok=True)
    draft = os.path.join(folder, f"{os.urandom(8).hex()}.tmp")
    try:
        with open(draft, "wb") as opened:
            opened.write(content)
        os.replace(draft, file)
    finally:
        with contextlib.suppress(OSError):
            os.unlink(draft)
