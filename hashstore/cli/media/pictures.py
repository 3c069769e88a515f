"""Reads one picture, for its hash or for a thumbnail."""

import io
import os
from contextlib import suppress
from datetime import datetime
from typing import Any

import numpy as np

from hashstore.cli.media import hashes
from hashstore.cli.media.files import Hashed, Outcome, Oversized, Stamp, unreadable
from hashstore.cli.media.formats import opened, pillow, why_unidentified
from hashstore.io.reading.model import Bad

# Just under the size at which Pillow refuses a picture. Each pixel takes five bytes of memory.
MOST_PIXELS = 175_000_000
# pdqhash takes some thirty bytes for each pixel.
MOST_PIXELS_FOR_PDQ = 65_000_000

_ORIENTATION, _CAMERA_TAGS, _TIME_TAKEN = 0x0112, 0x8769, 0x9003
# For each EXIF orientation but the upright one, what makes the picture upright.
_TURNS = {
    2: "FLIP_LEFT_RIGHT",
    3: "ROTATE_180",
    4: "FLIP_TOP_BOTTOM",
    5: "TRANSPOSE",
    6: "ROTATE_270",
    7: "TRANSVERSE",
    8: "ROTATE_90",
}


def hash_picture(name: str, bits: int, path: str) -> Outcome:
    """The hash that imagehash or pdqhash gives for the picture, once it is upright."""
    image_module = pillow()
    hashes.library(name)  # A missing library is an error, and not the fault of this file.
    most_pixels = MOST_PIXELS_FOR_PDQ if name == "pdq" else MOST_PIXELS
    try:
        # Taken first, so that a file which changes while it is read is read again next time.
        stamp = Stamp.of_file(os.stat(path))
        with opened(path) as picture:
            if picture.width * picture.height > most_pixels:
                raise image_module.DecompressionBombError
            picture.load()
            turn, taken = _turn_of(picture), _time_taken(picture)
            upright = _turned(picture, turn, hashes.mode_for(name))
            vector = hashes.bits_of(name, bits, upright)
            width, height = upright.size
    except image_module.DecompressionBombError:
        return Oversized(f"it has more than the limit of {most_pixels:,} pixels")
    except image_module.UnidentifiedImageError:
        return why_unidentified(path)
    except Exception as error:  # Pillow's decoders raise errors of many types for a damaged file.
        return unreadable(error)
    code = int.from_bytes(np.packbits(vector).tobytes()) >> (-bits % 8)  # Without the padding.
    date = taken or _local_time(stamp.modified)
    return Hashed(code, {"width": width, "height": height, "date": date, **stamp._asdict()})


def thumbnail(side: int, path: str) -> bytes | Bad:
    """An upright JPEG that fits in a square."""
    image_module = pillow()
    try:
        with opened(path) as picture:
            picture.draft(None, (2 * side, 2 * side))  # A JPEG then decodes many times faster.
            picture.load()
            turn, small = _turn_of(picture), picture
            if small.mode.startswith("I;16"):  # Pillow would clip 16-bit greys to white.
                small = image_module.fromarray((np.asarray(small) >> 8).astype(np.uint8))
            small = _turned(small, None, "RGBA" if small.has_transparency_data else "RGB")
            small.thumbnail((side, side))
            small = _turned(small, turn, "RGBA")
        flat = image_module.new("RGB", small.size, "white")
        flat.paste(small, mask=small)
        flat.save(encoded := io.BytesIO(), "JPEG", quality=70, optimize=True)
    except Exception as error:
        return unreadable(error)
    return encoded.getvalue()


def _turn_of(picture: Any) -> str | None:
    """Call this once the picture is loaded, since Pillow turns a TIFF itself as it loads."""
    try:
        return _TURNS.get(picture.getexif().get(_ORIENTATION))
    except Exception:  # Damaged metadata does not spoil the pixels.
        return None


def _time_taken(picture: Any) -> datetime | None:
    try:
        text = picture.getexif().get_ifd(_CAMERA_TAGS)[_TIME_TAKEN]
        return datetime.fromisoformat(text[:19].replace(":", "-", 2))
    except Exception:  # It is absent, damaged, or all zeros from a camera whose clock was not set.
        return None


def _local_time(moment: datetime) -> datetime:
    """Local time without a zone. A camera's time has none, and a filter must compare both."""
    with suppress(OSError, OverflowError, ValueError):
        moment = moment.astimezone()
    return moment.replace(tzinfo=None, microsecond=0)


def _turned(picture: Any, turn: str | None, mode: str) -> Any:
    if picture.mode != mode:
        picture = picture.convert(mode)
    return picture if turn is None else picture.transpose(pillow().Transpose[turn])
