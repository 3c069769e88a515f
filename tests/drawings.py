"""Draws pictures for tests."""

import sys
from pathlib import Path

import numpy as np
import pytest
from PIL import Image

needs_unix_names = pytest.mark.skipif(
    sys.platform != "linux", reason="needs links, and a file system that takes any bytes as a name"
)


def blobs(seed, size=(160, 120)):
    """Smooth patches of colour, which differ for each seed and survive resizing."""
    coarse = np.random.default_rng(seed).integers(0, 256, (9, 12, 3), dtype=np.uint8)
    return Image.fromarray(coarse).resize(size, Image.Resampling.BICUBIC)


def save(path, seed, size=(160, 120), **options):
    """Returns the key that the file gets."""
    return put(path, blobs(seed, size), **options)


def photo(seed, size=(640, 480)):
    """Detail at every scale, as a photograph has."""
    generator = np.random.default_rng(seed)
    frequencies = np.hypot(np.fft.fftfreq(size[1])[:, None], np.fft.rfftfreq(size[0])) + 0.002
    noise = np.fft.rfft2(generator.standard_normal(size[::-1]))
    grey = np.fft.irfft2(noise / frequencies**1.3, size[::-1])
    grey = Image.fromarray((128 + grey * (45 / grey.std())).clip(0, 255).astype(np.uint8))
    return Image.blend(grey.convert("RGB"), blobs(seed, size), 0.25)


def camera_tags(size=(640, 480), taken="2024:05:06 07:08:09"):
    exif = Image.Exif()
    exif.update({0x010F: "Maker", 0x0110: "Model", 0x0132: taken})
    exif.get_ifd(0x8769).update({0x9003: taken, 0xA002: size[0], 0xA003: size[1]})
    return exif


def put(path, picture, **options):
    """Saves a picture, and returns the key that the file gets."""
    path = Path(path)
    path.parent.mkdir(parents=True, exist_ok=True)
    picture.save(path, **options)
    return str(path.resolve())
