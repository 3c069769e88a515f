"""What a picture's metadata tells of the camera, and of whether the file is as it wrote it."""

import re
from datetime import datetime
from typing import Any, NamedTuple

_MAKE, _MODEL, _SOFTWARE, _TIME_CHANGED, _CAMERA_TAGS = 0x010F, 0x0110, 0x0131, 0x0132, 0x8769
_TIME_TAKEN, _FRACTION_TAKEN, _MAKER_NOTE, _WIDTH, _HEIGHT = 0x9003, 0x9291, 0x927C, 0xA002, 0xA003
_CAMERA_FORMATS = ("JPEG", "MPO", "HEIF")
# Cameras put their firmware's name in the same tag, so only known editors count.
_EDITORS = re.compile(
    r"photoshop|lightroom|gimp|darktable|rawtherapee|digikam|shotwell|picasa|paint|magick|"
    r"snapseed|affinity|pixelmator|capture one|acdsee|irfanview|luminar|photo editor",
    re.IGNORECASE,
)


class Shot(NamedTuple):
    """What a file says of the photo in it."""

    # When it was taken, to the fraction of a second if that is recorded.
    second: datetime | None = None
    fraction: str = ""
    # 0 unless the file may be as a camera wrote it. Then 1, and one more for each sign of that.
    marks: int = 0

    def differs_from(self, other: "Shot") -> bool:
        """Whether the two were taken at different moments. A copy may have lost either part."""
        return any(own and its and own != its for own, its in zip(self[:2], other[:2], strict=True))


def time_taken(picture: Any) -> datetime | None:
    try:
        text = picture.getexif().get_ifd(_CAMERA_TAGS)[_TIME_TAKEN]
        return datetime.fromisoformat(text[:19].replace(":", "-", 2))
    except Exception:  # It is absent, damaged, or all zeros from a camera whose clock was not set.
        return None


def shot_of(picture: Any) -> Shot:
    try:
        tags = picture.getexif()
        tags = {**tags, **tags.get_ifd(_CAMERA_TAGS)}
    except Exception:  # Damaged metadata does not spoil the pixels.
        return Shot()
    if not tags.keys() & {_MAKE, _MODEL, _TIME_TAKEN}:
        return Shot()
    fraction = str(tags.get(_FRACTION_TAKEN, "")).strip("\0 ").rstrip("0")
    return Shot(time_taken(picture), fraction, _marks(picture, tags))


def _marks(picture: Any, tags: dict[int, Any]) -> int:
    recorded = (tags.get(_WIDTH), tags.get(_HEIGHT))
    has_size = all(isinstance(side, int) and side > 0 for side in recorded)
    if (
        picture.format not in _CAMERA_FORMATS
        or (has_size and picture.size not in (recorded, recorded[::-1]))
        or _EDITORS.search(str(tags.get(_SOFTWARE, "")))
    ):
        return 0
    # Saving a file again tends to destroy each of these.
    signs = (
        has_size,
        _MAKER_NOTE in tags,
        _TIME_TAKEN in tags and tags.get(_TIME_CHANGED) == tags[_TIME_TAKEN],
        # Most programs start a JPEG with a JFIF header, and most cameras do not.
        picture.format == "HEIF" or "jfif" not in picture.info,
    )
    return 1 + sum(signs)
