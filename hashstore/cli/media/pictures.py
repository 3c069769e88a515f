"""Reads one picture, for its hash or for a thumbnail."""

import io
import os
from contextlib import suppress
from datetime import datetime

import numpy as np

from hashstore.cli.media import cameras, hashes, variants
from hashstore.cli.media.files import Hashed, Outcome, Oversized, Stamp, unreadable
from hashstore.cli.media.formats import pillow, why_unidentified
from hashstore.cli.media.viewing import decoded, shown
from hashstore.io.reading.model import Bad

# Just under the size at which Pillow refuses a picture. Each pixel takes five bytes of memory.
MOST_PIXELS = 175_000_000
# pdqhash takes some thirty bytes for each pixel.
MOST_PIXELS_FOR_PDQ = 65_000_000
# The payload's field that says whether a picture shows too little for its hash to mean anything.
FEATURELESS = "featureless"


def hash_picture(name: str, bits: int, path: str, *, with_variants: bool = False) -> Outcome:
    """The hash that imagehash or pdqhash gives for the picture as a viewer shows it."""
    image_module = pillow()
    hashes.library(name)  # A missing library is an error, and not the fault of this file.
    most_pixels = MOST_PIXELS_FOR_PDQ if name == "pdq" else MOST_PIXELS
    try:
        # Taken first, so that a file which changes while it is read is read again next time.
        stamp = Stamp.of_file(os.stat(path))
        with decoded(path, most_pixels) as picture:
            taken = cameras.time_taken(picture)
            upright = shown(picture, hashes.mode_for(name))
            found = (variants if with_variants else hashes).bits_of(name, bits, upright)
            width, height = upright.size
    except image_module.DecompressionBombError:
        return Oversized(f"it has more than the limit of {most_pixels:,} pixels")
    except image_module.UnidentifiedImageError:
        return why_unidentified(path)
    except Exception as error:  # Pillow's decoders raise errors of many types for a damaged file.
        return unreadable(error)
    padding = -bits % 8
    codes = [int.from_bytes(row.tobytes()) >> padding for row in np.packbits(found.rows, axis=1)]
    date = taken or _local_time(stamp.modified)
    payload = {"width": width, "height": height, "date": date, **stamp._asdict()}
    payload[FEATURELESS] = found.is_featureless
    return Hashed(list(dict.fromkeys(codes)), payload)


def is_from_older_rules(payload: object) -> bool:
    """Whether its hash may be wrong, since its release ignored transparency and depth."""
    return (
        isinstance(payload, dict)
        and FEATURELESS not in payload
        and "width" in payload
        and Stamp.of_payload(payload) is not None
    )


def thumbnail(side: int, path: str) -> bytes | Bad:
    """An upright JPEG that fits in a square."""
    pillow()
    try:
        with decoded(path, MOST_PIXELS, least_side=2 * side) as picture:
            small = shown(picture, "RGB")
            small.thumbnail((side, side))
            # Pillow would copy a comment from the original.
            small.save(encoded := io.BytesIO(), "JPEG", quality=70, optimize=True, comment="")
    except Exception as error:
        return unreadable(error)
    return encoded.getvalue()


def _local_time(moment: datetime) -> datetime:
    """Local time without a zone. A camera's time has none, and a filter must compare both."""
    with suppress(OSError, OverflowError, ValueError):
        moment = moment.astimezone()
    return moment.replace(tzinfo=None, microsecond=0)
