"""Lists the files under a folder, each once, however links lead to it."""

import os
import stat
from collections import deque
from collections.abc import Iterator
from pathlib import PurePath

from hashstore.cli.media.files import Stamp, unreadable
from hashstore.io.reading.model import Bad
from hashstore.storage.catalog import MARKER_FILE

# Version control's folders, and the thumbnails that a desktop or a file server makes of pictures.
_SKIPPED_FOLDERS = frozenset((".git", ".hg", ".svn", ".thumbnails", "@eaDir"))
_MARKER_OPENING = b"hashstore format "


def walk(root: str) -> Iterator[tuple[str, Stamp | Bad]]:
    """Each regular file with its stamp, and each path that could not be looked into.

    A link must never be reported as a copy of its own target, or the user might delete the target.
    So links are followed last, and only to what has not been reached in another way.
    """
    reached: set[str] = set()
    # Each entry has a path as it will be reported, and that path with its links resolved.
    pending = [(root, os.path.realpath(root))]
    above_root = set(map(str, PurePath(pending[0][1]).parents))
    links: deque[tuple[str, str]] = deque()
    while pending or links:
        path, real = pending.pop() if pending else links.popleft()
        if real in reached or real in above_root:
            continue
        reached.add(real)
        try:
            status = os.stat(path)
            if stat.S_ISREG(status.st_mode):
                yield path, Stamp.of_file(status)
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
