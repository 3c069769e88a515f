"""Which files are taken for pictures, and how Pillow or one of its plugins opens them."""

import functools
import os
import warnings
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from typing import IO, Any

from hashstore.forking import load
from hashstore.io.dataframes import optional
from hashstore.io.reading.model import Bad

SUFFIXES = (
    *(".jpg", ".jpeg", ".jpe", ".jfif", ".png", ".gif", ".webp", ".bmp", ".tif", ".tiff", ".jp2"),
    *(".ico", ".ppm", ".pgm", ".pbm", ".heic", ".heif", ".hif", ".avif", ".jxl"),
)
# Pillow loads these formats much sooner than all the others, so they are tried first.
_COMMON_FORMATS = ("JPEG", "PNG", "GIF", "BMP", "PPM")
# Pillow knows more formats, but it runs another program to read some of them.
_OTHER_FORMATS = ("WEBP", "AVIF", "HEIF", "JXL", "TIFF", "JPEG2000", "ICO")

_ADVICE = {
    "HEIF": "HEIC pictures need another library: pip install pillow-heif",
    "AVIF": "AVIF pictures need a newer Pillow or a plugin: pip install pillow-avif-plugin",
    "JXL": "JPEG XL pictures need another library: pip install pillow-jxl-plugin",
}
# HEIC and AVIF files start with a list of four-letter brands, which say what they hold.
# An AVIF file may list "mif1" too, so AVIF comes first.
_BRANDS = {
    "AVIF": (b"avif", b"avis"),
    "HEIF": (b"heic", b"heix", b"heim", b"heis", b"hevc", b"hevx", b"mif1", b"msf1"),
}
_JXL_OPENINGS = (b"\xff\x0a", b"\0\0\0\x0cJXL ")


def pillow() -> Any:
    return optional("PIL.Image", "reading pictures")


@contextmanager
def opened(file: IO[bytes]) -> Iterator[Any]:
    """The picture in a file. Its format is told from its content, whatever its suffix."""
    # Pillow warns of large pictures and odd metadata, and the user can do nothing about either.
    with warnings.catch_warnings(action="ignore"):
        image_module = pillow()
        try:
            picture = image_module.open(file, formats=_common_formats())
        except image_module.UnidentifiedImageError:
            picture = image_module.open(file, formats=_other_formats())
        with picture:
            yield picture


def why_unidentified(path: str) -> Bad | None:
    """Explain a file that Pillow does not recognise. None if nothing suggests a picture."""
    name = _plugin_format(path)
    if name is not None and name not in _other_formats():
        return Bad(_ADVICE[name])
    if name is not None or os.path.splitext(path)[1].lower() in SUFFIXES:
        return Bad("it is damaged, or is not a picture")
    return None


@functools.cache
def _common_formats() -> tuple[str, ...]:
    pillow().preinit()
    return _COMMON_FORMATS


@functools.cache
def _other_formats() -> list[str]:
    """Those that Pillow can read, with the help of any plugins that are installed."""
    image_module = pillow()
    image_module.init()
    for plugin in ("pillow_avif", "pillow_jxl"):  # Importing one of these registers it.
        with suppress(ImportError):
            load(plugin)
    for plugin in ("pi_heif", "pillow_heif"):
        with suppress(ImportError):
            load(plugin).register_heif_opener()
    return list(filter(_can_decode, _OTHER_FORMATS))


def _can_decode(name: str) -> bool:
    if name not in pillow().OPEN:
        return False
    # A Pillow that was built without its AVIF decoder still lists the format.
    opener, _ = pillow().OPEN[name]
    return name != "AVIF" or getattr(load(opener.__module__), "SUPPORTED", True)


def _plugin_format(path: str) -> str | None:
    """Which of the formats that may need a plugin a file has, going by its first bytes."""
    try:
        with open(path, "rb") as file:
            head = file.read(64)
    except OSError:
        return None
    if head[4:8] != b"ftyp":
        return "JXL" if head.startswith(_JXL_OPENINGS) else None
    end = min(int.from_bytes(head[:4]), len(head))
    listed = {head[start : start + 4] for start in range(8, end, 4)}
    return next((name for name, brands in _BRANDS.items() if listed.intersection(brands)), None)
