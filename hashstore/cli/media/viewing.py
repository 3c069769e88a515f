"""Decodes a picture into what a viewer shows: upright, with 8 bits a channel, on a white ground."""

import io
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

import numpy as np

from hashstore.cli.media.formats import opened, pillow

_ORIENTATION = 0x0112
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
_JPEG_END = b"\xff\xd9"
_FILLERS = (b"\0" * 256, b"\xaa" * 256)


@contextmanager
def decoded(
    path: str, most_pixels: int, *, least_side: int | None = None, mode: str | None = None
) -> Iterator[Any]:
    """The loaded picture in a file. A JPEG comes sooner if it may be smaller, or of mode "L"."""

    def load(picture: Any) -> Any:
        if picture.width * picture.height > most_pixels:
            raise pillow().DecompressionBombError
        if least_side or mode:
            picture.draft(mode, least_side and (least_side, least_side))
        picture.load()
        return picture

    # Given a path, Pillow maps an uncompressed TIFF into memory, and may then turn it wrongly.
    with open(path, "rb") as file, opened(file) as picture:
        try:
            whole = load(picture)
        except OSError:
            if picture.format not in ("JPEG", "MPO"):
                raise
            # A decoder makes up what a JPEG lacks, once it meets the end marker. If the bytes
            # before that marker make no difference, then only the marker was missing.
            file.seek(0)
            content, endings = file.read(), []
            for filler in _FILLERS:
                with opened(io.BytesIO(content + filler + _JPEG_END)) as ended:
                    endings.append(load(ended))
            whole = endings[0]
            if whole.tobytes() != endings[1].tobytes():
                raise
        yield whole


def shown(picture: Any, mode: str) -> Any:
    """A loaded picture as it is seen, in the mode "L" or "RGB"."""
    turn, flat = _turn_of(picture), flattened(picture, mode)
    return flat if turn is None else flat.transpose(pillow().Transpose[turn])


def flattened(picture: Any, mode: str) -> Any:
    """As `shown`, but not turned."""
    if picture.mode.startswith(("I", "F")):
        picture = _in_eight_bits(picture)
    if picture.has_transparency_data:
        picture = _on_white(picture)
    return picture if picture.mode == mode else picture.convert(mode)


def _turn_of(picture: Any) -> str | None:
    """Pillow turns a TIFF itself as it loads, and then drops the orientation."""
    try:
        return _TURNS.get(picture.getexif().get(_ORIENTATION))
    except Exception:  # Damaged metadata does not spoil the pixels.
        return None


def _in_eight_bits(deep: Any) -> Any:
    """Pillow's own conversion would clip every grey above 255 to white."""
    levels = np.asarray(deep)
    if deep.mode.startswith("I;16") or (deep.mode == "I" and deep.format in ("PNG", "PPM")):
        # Scanners and microscopes store 10 or 12 bits in 16, which would leave only a few greys.
        brightest = int(levels.max())
        shift = 8 if brightest >= 1 << 12 else max(brightest.bit_length() - 8, 0)
        grey = (levels >> shift).astype(np.uint8)
    else:
        grey = _stretched(levels)
    if isinstance(clear := deep.info.get("transparency"), int):
        grey[levels == clear] = 255
    return pillow().fromarray(grey)


def _stretched(levels: np.ndarray) -> np.ndarray:
    """Floats and 32-bit integers have no fixed white, so the picture's own range decides."""
    levels = np.nan_to_num(levels.astype(np.float32), copy=False, posinf=0, neginf=0)
    low, high = float(levels.min()), float(levels.max())
    if low >= 0 and high <= 1:
        levels *= 255
    elif low < 0 or high > 255:
        scale = 255 / ((high - low) or 1)
        levels = levels * scale - low * scale
    return levels.clip(0, 255).astype(np.uint8)


def _on_white(picture: Any) -> Any:
    if picture.mode != "RGBA":
        picture = picture.convert("RGBA")
    flat = pillow().new("RGB", picture.size, "white")
    flat.paste(picture, mask=picture)
    return flat
