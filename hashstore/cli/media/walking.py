"""Lists the files under a folder, each once, however links lead to it."""

import os
import re
import stat
from collections import deque
from collections.abc import Iterator, Sequence
from fnmatch import fnmatch
from pathlib import PurePath

from hashstore.cli.media.files import Stamp, unreadable
from hashstore.io.reading.model import Bad
from hashstore.storage.catalog import MARKER_FILE

# Version control's folders, and the thumbnails that a desktop or a file server makes of pictures.
_SKIPPED_FOLDERS = frozenset((".git", ".hg", ".svn", ".thumbnails", "@eaDir"))
# The recycle bins of Windows, macOS, Linux, file servers and photo programs, and Android's files.
_BIN = re.compile(
    r"(^|[\\/])(\$recycle\.bin|recycler|\.trash(es|-\d+)?|\.local[\\/]share[\\/]trash|[#@.]recycle"
    r"|\.dtrash|\.trashed-\d+-[^\\/]*)($|[\\/])",
    re.IGNORECASE,
)
_MARKER_OPENING = b"hashstore format "


def is_in_bin(path: str) -> bool:
    return _BIN.search(path) is not None


class Exclusions:
    """The patterns of `--exclude`, for the paths under one folder."""

    def __init__(self, root: str, patterns: Sequence[str] = ()) -> None:
        self._root, self._skips_bins = root, not is_in_bin(root)
        self._patterns = {pattern: os.path.normpath(pattern) for pattern in patterns}
        self._used: set[str] = set()

    def __contains__(self, path: str) -> bool:
        """A pattern may match the name, the path from the folder, or the whole path."""
        if self._skips_bins and is_in_bin(path):
            return True
        if not self._patterns:
            return False
        spellings = (os.path.basename(path), os.path.relpath(path, self._root), path)
        used = {
            given
            for given, pattern in self._patterns.items()
            # A path is matched as typed too, since brackets are common in the names of folders.
            if pattern in spellings
            or any(fnmatch(spelling, pattern) for spelling in spellings)
            or (os.sep in given and os.path.realpath(given) == os.path.abspath(path))
        }
        self._used |= used
        return bool(used)

    @property
    def unused(self) -> list[str]:
        return [pattern for pattern in self._patterns if pattern not in self._used]


def walk(root: str, excluded: Exclusions | None = None) -> Iterator[tuple[str, Stamp | Bad]]:
    """Each regular file with its stamp, and each path that could not be looked into.

    A link must never be reported as a copy of its own target, or the user might delete the target.
    So links are followed last, and only to what has not been reached in another way. Of a file's
    hard links, only the first is given.
    """
    excluded = excluded or Exclusions(root)
    reached: set[str] = set()
    hard_linked: set[tuple[int, int]] = set()
    # Each entry has a path as it will be reported, and that path with its links resolved.
    pending = [(root, os.path.realpath(root))]
    above_root = set(map(str, PurePath(pending[0][1]).parents))
    links: deque[tuple[str, str]] = deque()
    while pending or links:
        path, real = pending.pop() if pending else links.popleft()
        if real in reached or real in above_root:
            continue
        if path != root and path in excluded:
            continue
        reached.add(real)
        try:
            status = os.stat(path)
            if stat.S_ISREG(status.st_mode):
                identity = (status.st_dev, status.st_ino)
                if identity not in hard_linked:
                    yield path, Stamp.of_file(status)
                if status.st_nlink > 1 and status.st_ino:
                    hard_linked.add(identity)
            elif stat.S_ISDIR(status.st_mode):  # Reading anything else, such as a pipe, may hang.
                plain, linked = _children(path, real)
                pending += reversed(plain)
                links += linked
        except OSError as error:
            yield path, unreadable(error)


def _children(path: str, real: str) -> tuple[list[tuple[str, str]], list[tuple[str, str]]]:
    """What a folder holds, in order of name: first all but the links, then the links."""
    with os.scandir(path) as listing:
        entries = sorted(listing, key=lambda entry: entry.name)
    plain: list[tuple[str, str]] = []
    linked: list[tuple[str, str]] = []
    if any(map(_marks_store, entries)):
        # Stores are skipped. A process loses its locks on a store if it opens those files again.
        return plain, linked
    for entry in entries:
        if entry.name in _SKIPPED_FOLDERS:
            continue
        direct = target = os.path.join(real, entry.name)
        # Some links to folders, such as junctions, show only when they are resolved.
        if not entry.is_file(follow_symlinks=False):
            target = os.path.realpath(direct)
        (plain if target == direct else linked).append((entry.path, target))
    return plain, linked


def _marks_store(entry: os.DirEntry[str]) -> bool:
    if entry.name != MARKER_FILE or not entry.is_file():
        return False
    with open(entry.path, "rb") as file:
        return file.read(len(_MARKER_OPENING)) == _MARKER_OPENING
