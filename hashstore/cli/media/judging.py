"""Puts the copies of one picture in order, the best first, by what their files hold."""

import functools
import hashlib
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from hashstore.cli.media import lineage
from hashstore.cli.media.cameras import Shot, shot_of
from hashstore.cli.media.formats import opened
from hashstore.cli.media.lineage import Origin
from hashstore.cli.media.overlay import Pixels
from hashstore.cli.media.pictures import MOST_PIXELS
from hashstore.cli.media.viewing import decoded, flattened

# Pixels are compared among this many of the leading files, since the work grows with the square.
MOST_COMPARED = 24
_MOST_PIXELS_HELD = 400_000_000
# JPEG files whose steps differ by less than this factor count as being of one quality.
SAME_QUALITY = 1.5


class Verdict(NamedTuple):
    """What was found out about one file."""

    # Its place in the list that was judged.
    position: int
    pixels: int = 0
    shot: Shot = Shot()
    # How it was compressed. Two files from one camera, or from one program, have the same.
    steps: tuple[int, ...] = ()
    origin: Origin | None = None
    # Whether it has detail that a smaller file, which comes before it, lacks.
    shows_more: bool = False
    # The positions of the files that beat it only by compression, and that it could be saved from.
    # Less compression alone proves nothing, since an edit is often saved at a high quality.
    finer_sources: frozenset[int] = frozenset()
    # The same for files that differ only in their metadata or their lossless format.
    digest: bytes | None = None
    # Whether it has frames or pages after the first, which is all that is hashed and compared.
    has_more_frames: bool = False

    @property
    def known_origin(self) -> Origin | None:
        return None if self.origin is Origin.DOUBTFUL else self.origin

    @property
    def rank(self) -> tuple[int, ...]:
        return -self.shot.marks, -self.pixels, sum(self.steps), self.shot.second is None


def judged(paths: Sequence[str]) -> list[Verdict]:
    """The verdicts, best first. Where nothing else decides, the paths keep their order."""
    verdicts = [_from_header(position, path) for position, path in enumerate(paths)]
    verdicts.sort(key=lambda verdict: verdict.rank)
    held = _MOST_PIXELS_HELD // max(1, *(verdict.pixels for verdict in verdicts))
    digests: dict[int, bytes | None] = {}

    @functools.lru_cache(max(held, 2))
    def pixels_of(position: int) -> Pixels | None:
        pixels, digests[position] = _decoded(paths[position])
        return pixels

    def both(first: Verdict, second: Verdict) -> tuple[Pixels, Pixels] | None:
        one, other = pixels_of(first.position), pixels_of(second.position)
        return (one, other) if one and other else None

    leading, rest = verdicts[:MOST_COMPARED], verdicts[MOST_COMPARED:]
    # From the worst up, each file goes in front of all that are placed, or else behind its source.
    placed: list[Verdict] = []
    for verdict in reversed(leading):
        place = 0
        for at, source in enumerate(placed):
            if source.shot.marks == verdict.shot.marks and (pair := both(verdict, source)):
                origin = lineage.origin_of(*pair)
                if origin is not None:
                    place, verdict = at + 1, verdict._replace(origin=origin)
                    break
        placed.insert(place, verdict)
    best = placed[0]
    for at, verdict in enumerate(placed):
        is_outranked = verdict.shot.marks < best.shot.marks and verdict.pixels > best.pixels
        if is_outranked and (pair := both(verdict, best)):
            origin = lineage.origin_of(*pair)
            shows_more = origin is not Origin.ENLARGED and lineage.shows_more(*pair)
            placed[at] = verdict._replace(origin=origin or verdict.origin, shows_more=shows_more)
    for at, verdict in enumerate(placed):
        sources = frozenset(
            source.position
            for source in placed
            if _loses_only_by_compression(verdict, source)
            and (pair := both(source, verdict))
            and lineage.accounts_for(*pair)
        )
        placed[at] = verdict._replace(finer_sources=sources)
    return [verdict._replace(digest=digests.get(verdict.position)) for verdict in placed + rest]


def _loses_only_by_compression(own: Verdict, other: Verdict) -> bool:
    """Whether `own` is plainly the more compressed, where origin, tags and size settle nothing."""
    if own.known_origin or own.shot.marks != other.shot.marks:
        return False
    fewer, more = sorted((own.pixels, other.pixels))
    return more <= fewer * lineage.SAME_SIZE and sum(own.steps) > SAME_QUALITY * sum(other.steps)


def _from_header(position: int, path: str) -> Verdict:
    try:
        with open(path, "rb") as file, opened(file) as picture:
            steps = tuple(getattr(picture, "quantization", {}).get(0, ()))
            verdict = Verdict(position, picture.width * picture.height, shot_of(picture), steps)
            # A camera's JPEG opens as MPO if it holds a preview, which is no picture of its own.
            has_more = picture.format != "MPO" and getattr(picture, "is_animated", False)
            return verdict._replace(has_more_frames=has_more)
    except Exception:  # Pillow raises errors of many types. Such a file comes last.
        return Verdict(position)


def _decoded(path: str) -> tuple[Pixels | None, bytes | None]:
    """The picture in grey, and its digest."""
    try:
        with decoded(path, MOST_PIXELS, mode="L") as picture:
            tables = getattr(picture, "quantization", {})
            digest = hashlib.sha256(repr((picture.size, tables, picture.getpalette())).encode())
            digest.update(picture.tobytes())
            if tables:
                digest.update(_colours_of_jpeg(path))
            steps = np.reshape(tables[0], (8, 8)) if 0 in tables else None
            pixels = Pixels(flattened(picture, "L").copy(), steps)
            return pixels, None if getattr(picture, "is_animated", False) else digest.digest()
    except Exception:
        return None, None


def _colours_of_jpeg(path: str) -> bytes:
    """Reading a JPEG in grey skips its colours. They are quick to read at an eighth of the size."""
    with decoded(path, MOST_PIXELS, least_side=1) as picture:
        return bytes(picture.tobytes())
