"""Reads vPDQ's files, which have a line for each frame of a video: number, quality, hash, time."""

import os
import re
from collections.abc import Callable, Iterator
from contextlib import ExitStack
from itertools import islice
from typing import Any, NamedTuple

from hashstore.cli.media.hashes import LEAST_PDQ_QUALITY
from hashstore.cli.media.walking import Exclusions, walk
from hashstore.errors import Error, InputError
from hashstore.io.reading.model import Bad, Rejects, shown
from hashstore.io.reading.streams import Source, Text

BITS = 256
_HASH, _QUALITY = r"(?P<hash>[0-9a-fA-F]{64})", r"(?P<quality>100|\d\d?)"
# vPDQ's program puts the quality before the hash, and its Python example after it.
_LINES = [
    re.compile(rf"\s*(?P<frame>\d{{1,18}}),\s*{a},\s*{b},\s*(?P<time>-?\d+(\.\d*)?(e-?\d+)?)\s*")
    for a, b in ((_QUALITY, _HASH), (_HASH, _QUALITY))
]
_ENDINGS = re.compile(r"(\.(txt|csv|vpdq))?(\.(gz|bz2|xz|zst))?$", re.IGNORECASE)
_OPENING_LINES, _OPENING_FILES = 5, 200


class Video(NamedTuple):
    """The frames that vPDQ compares: each hash once, and none of a low quality."""

    codes: list[bytes]
    # The number and the time, in seconds, of each code's frame.
    frames: list[int]
    times: list[float]
    # How many lines were left out for those reasons.
    dropped: int

    @property
    def payload(self) -> dict[str, Any]:
        return {"frames": self.frames, "times": self.times}


def is_video(path: str) -> bool:
    """Whether a file has a frame among its first lines."""
    try:
        with ExitStack() as stack:
            return any(_frame_of(line) for _, line in islice(_lines(path, stack), _OPENING_LINES))
    except (Error, OSError):
        return False


def holds_videos(folder: str) -> bool:
    """Judged by its first files, since it may hold many pictures, or Parquet."""
    for path, stamp in islice(walk(folder), _OPENING_FILES):
        if path.lower().endswith(".parquet"):
            return False
        if not isinstance(stamp, Bad) and is_video(path):
            return True
    return False


def videos_in(
    folder: str, excluded: Exclusions | None, passed_over: Callable[[str], None]
) -> dict[str, str]:
    """The path of each video's file, by name. That is its path in the folder, less ".txt"."""
    paths: dict[str, str] = {}
    for path, stamp in walk(folder, excluded):
        if isinstance(stamp, Bad):
            raise InputError(f"{path}: {stamp.reason}")
        if not is_video(path):
            passed_over(path)
            continue
        relative = os.path.relpath(path, folder).replace(os.sep, "/")
        name = _ENDINGS.sub("", relative, 1) or relative
        if paths.setdefault(name, path) != path:
            raise InputError(f"{paths[name]} and {path} would both be the video {shown(name)}")
    return paths


def read_video(path: str, reject: Rejects) -> Video:
    frames: dict[bytes, tuple[int, float]] = {}
    count = 0
    with ExitStack() as stack:
        for number, line in _lines(path, stack):
            if frame := _frame_of(line):
                count += 1
                if int(frame["quality"]) >= LEAST_PDQ_QUALITY:
                    code = bytes.fromhex(frame["hash"])
                    frames.setdefault(code, (int(frame["frame"]), float(frame["time"])))
            elif count or "hash" not in line.lower():  # Otherwise it is a header.
                reject(number, f"expected frame,quality,hash,time but found {shown(line)}")
    numbers, times = [own[0] for own in frames.values()], [own[1] for own in frames.values()]
    return Video(list(frames), numbers, times, count - len(frames))


def _lines(path: str, stack: ExitStack) -> Iterator[tuple[int, str]]:
    text = Text(Source(os.path.abspath(path), stack), None, lambda remark: None)
    return ((number, line) for number, line in text.lines() if line.strip())


def _frame_of(line: str) -> re.Match[str] | None:
    return _LINES[0].fullmatch(line) or _LINES[1].fullmatch(line)
