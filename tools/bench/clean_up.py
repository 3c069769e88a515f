"""Cleaning up a photo library: which copies `dups` finds, which it would let go, and how soon.

    python tools/bench/clean_up.py variants [--encoders phash dhash pdq]
    python tools/bench/clean_up.py removable
    python tools/bench/clean_up.py dups [--pictures 100000]

The copies are made from the photographs of `data_sets`, with random sizes, filters and qualities.
Every file gets a random name and time, so that neither gives the original away.
"""

from __future__ import annotations

import argparse
import io
import json
import os
import random
import tempfile
from collections import Counter
from collections.abc import Callable, Iterator
from datetime import UTC, datetime
from pathlib import Path

import numpy as np
from common import figure, note, print_machine, print_table
from data_sets import photographs
from pictures import python, timed
from PIL import Image, ImageEnhance, ImageOps

import hashstore
from hashstore.cli.media import hashes, variants

RADII = {"phash": 6, "dhash": 6, "pdq": 31}
Turn = Image.Transpose
TURNS = (Turn.ROTATE_90, Turn.ROTATE_180, Turn.ROTATE_270)
MIRRORINGS = (Turn.FLIP_LEFT_RIGHT, Turn.FLIP_TOP_BOTTOM, Turn.TRANSPOSE, Turn.TRANSVERSE)
FILTERS = (Image.Resampling.BILINEAR, Image.Resampling.BICUBIC, Image.Resampling.LANCZOS)
Edit = Callable[[Image.Image, random.Random], Image.Image]


def resized(photo: Image.Image, rng: random.Random, low: float, high: float) -> Image.Image:
    scale = rng.uniform(low, high)
    return photo.resize([round(side * scale) for side in photo.size], rng.choice(FILTERS))


def framed(photo: Image.Image, rng: random.Random) -> Image.Image:
    colour = rng.choice(["white", "black", tuple(rng.randbytes(3))])
    return ImageOps.expand(photo, round(min(photo.size) * rng.uniform(0.02, 0.15)), colour)


def letterboxed(photo: Image.Image, rng: random.Random) -> Image.Image:
    screens = [(1920, 1080), (1600, 1200), (1080, 1080), (1080, 1920)]
    shape = photo.width / photo.height
    unlike = [size for size in screens if abs(size[0] / size[1] / shape - 1) > 0.05]
    return ImageOps.pad(photo, rng.choice(unlike), color="black")


VARIANTS: dict[str, Edit] = {
    "Turned": lambda photo, rng: photo.transpose(rng.choice(TURNS)),
    "Mirrored": lambda photo, rng: photo.transpose(rng.choice(MIRRORINGS)),
    "Framed": framed,
    "Letterboxed": letterboxed,
}
# Each with the range of its JPEG quality, or None for PNG.
COPIES: dict[str, tuple[Edit, tuple[int, int] | None]] = {
    "Enlarged": (lambda photo, rng: resized(photo, rng, 1.1, 1.8), (70, 95)),
    "Shrunk": (lambda photo, rng: resized(photo, rng, 0.2, 0.9), (70, 95)),
    "Saved at a low quality": (lambda photo, rng: photo, (40, 70)),
    "Saved at a high quality": (lambda photo, rng: photo, (90, 98)),
    "Saved as PNG": (lambda photo, rng: photo, None),
    "Brightened": (lambda photo, rng: ImageEnhance.Brightness(photo).enhance(1.1), (75, 95)),
    **{kind: (edit, (75, 95)) for kind, edit in VARIANTS.items()},
}


class Library:
    """A folder, which remembers the photograph and the kind of copy in each of its files."""

    def __init__(self, folder: Path, seed: int) -> None:
        self.folder, self.rng = folder, random.Random(seed)
        self.files: dict[str, tuple[int, str]] = {}
        folder.mkdir()

    def put(self, number: int, kind: str, content: bytes) -> None:
        suffix = "png" if content.startswith(b"\x89PNG") else "jpg"
        path = self.folder / f"{self.rng.randbytes(self.rng.randint(4, 8)).hex()}.{suffix}"
        path.write_bytes(content)
        os.utime(path, (self.rng.uniform(1.5e9, 1.7e9),) * 2)
        self.files[str(path)] = (number, kind)

    def add(self, store: Path, name: str, *flags: str) -> tuple[float, float, str]:
        return timed("-m", "hashstore", "add", store, name, self.folder, *flags)


def encoded(photo: Image.Image, qualities: tuple[int, int] | None, rng: random.Random) -> bytes:
    file = io.BytesIO()
    if qualities:
        photo.save(file, "JPEG", quality=rng.randint(*qualities))
    else:
        photo.save(file, "PNG", compress_level=1)
    return file.getvalue()


def dups(store: Path, name: str, radius: int, *flags: str) -> list[dict]:
    printed = python("-m", "hashstore", "dups", store, name, "-r", radius, "--json", *flags)
    return list(map(json.loads, printed.splitlines()))


def find_variants(work: Path, arguments: argparse.Namespace) -> None:
    library, store = Library(work / "photos", arguments.seed), work / "store"
    note("making the copies")
    for number, path in enumerate(photographs()):
        library.put(number, "Original", path.read_bytes())
        photo = Image.open(path).convert("RGB")
        for _ in range(2):
            smaller = resized(photo, library.rng, 0.25, 0.6)
            for kind, edit in VARIANTS.items():
                library.put(
                    number, kind, encoded(edit(smaller, library.rng), (60, 95), library.rng)
                )
    made = Counter(kind for _, kind in library.files.values())

    def rows() -> Iterator[list[object]]:
        for encoder in arguments.encoders:
            plain = library.add(store, f"plain {encoder}", "--encode", encoder)
            ours = library.add(store, encoder, "--encode", encoder, "--variants")
            found, false = Counter(), 0
            for pair in dups(store, encoder, RADII[encoder]):
                (left, one), (right, other) = (
                    library.files[pair[end]] for end in ("left", "right")
                )
                false += left != right
                if left == right and "Original" in (one, other):
                    found.update((one, other))
            with hashstore.open(store, readonly=True) as opened:
                blank = opened[encoder].count({"featureless": True})
            shares = [f"{found[kind] / made[kind]:.0%}" for kind in VARIANTS]
            ratios = [figure(own / other) for own, other in zip(ours[:2], plain, strict=False)]
            yield [f"{encoder}, radius {RADII[encoder]}", *shares, false, blank, *ratios]

    header = [f"Found, of {made['Turned']} each", *VARIANTS, "False pairs", "Featureless files"]
    print_table([*header, "Time over plain", "Processor time over plain"], rows())


def with_exif(jpeg: bytes, number: int, size: tuple[int, int]) -> bytes:
    """The same pixels, with a camera's tags in place of any others."""
    jpeg = jpeg.replace(b"Exif\0\0", b"Gone\0\0")
    exif = Image.Exif()
    taken = f"2024:05:06 07:{number:02}:00"
    exif.update({0x010F: "Maker", 0x0110: "Model", 0x0132: taken})
    exif.get_ifd(0x8769).update({0x9003: taken, 0xA002: size[0], 0xA003: size[1]})
    tags = exif.tobytes()
    return jpeg[:2] + b"\xff\xe1" + (len(tags) + 2).to_bytes(2) + tags + jpeg[2:]


def choose_removable(work: Path, arguments: argparse.Namespace) -> None:
    bare, tagged = (Library(work / name, arguments.seed) for name in ("bare", "tagged"))
    note("making the copies")
    for number, path in enumerate(photographs()):
        photo, rng = Image.open(path).convert("RGB"), bare.rng
        bare.put(number, "Original", path.read_bytes())
        tagged.put(number, "Original", with_exif(path.read_bytes(), number, photo.size))
        for kind in ["Enlarged", *rng.sample(list(COPIES)[1:], 3)]:
            edit, qualities = COPIES[kind]
            content = encoded(edit(photo, rng), qualities, rng)
            bare.put(number, kind, content)
            keeps_tags = qualities and rng.random() < 0.5
            tagged.put(
                number, kind, with_exif(content, number, photo.size) if keeps_tags else content
            )

    def row(label: str, library: Library) -> list[object]:
        store, name = work / "store", library.folder.name
        library.add(store, name, "--encode", "phash", "--variants")
        clock, _, printed = timed(
            *("-m", "hashstore", "dups", store, name, "-r", 6, "--removable", "--json")
        )
        listed = [
            (library.files[line["key"]], library.files[line["stays"]])
            for line in map(json.loads, printed.splitlines())
        ]
        lost = [(own, its) for own, its in listed if own[1] == "Original"]
        for (number, _), (_, kind) in lost:
            note(f"{photographs()[number]} is listed in favour of the copy {kind!r}")
        firsts = [library.files[group["keys"][0]][1] for group in dups(store, name, 6, "--groups")]
        copies = sum(kind != "Original" for _, kind in library.files.values())
        return [
            label,
            len(lost),
            f"{firsts.count('Original')} of {len(firsts)}",
            f"{len(listed) - len(lost)} of {copies}",
            figure(clock),
        ]

    rows = [row("With a camera's tags, which half the copies keep", tagged)]
    rows.append(row("As they are published, most with no tags", bare))
    header = ["Originals", "Originals listed", "Original first", "Copies listed", "Seconds"]
    print_table(header, rows)


def drawn_codes(encoder: str, count: int) -> Iterator[np.ndarray]:
    """The variants of random pictures with a photo's spectrum. Each tenth is a turned copy."""
    rng, bits = np.random.default_rng(0), 256 if encoder == "pdq" else 64
    frequencies = np.hypot(np.fft.fftfreq(64)[:, None], np.fft.rfftfreq(64)) + 1 / 64
    for number in range(count):
        if number % 10 < 9:
            pixels = np.fft.irfft2(np.fft.rfft2(rng.standard_normal((64, 64))) / frequencies)
            pixels = 128 + pixels * (45 / pixels.std())
        else:
            pixels = np.rot90(pixels) + rng.normal(0, 2, pixels.shape)
        picture = Image.fromarray(pixels.clip(0, 255).astype(np.uint8))
        found = variants.bits_of(encoder, bits, picture.convert(hashes.mode_for(encoder)))
        yield np.packbits(found.rows, axis=1)


def time_dups(work: Path, arguments: argparse.Namespace) -> None:
    """The index has no files behind it, so this leaves out looking into those of each group."""
    (empty := work / "empty").mkdir()
    store, count = work / "store", arguments.pictures
    payload = {"width": 64, "height": 64, "size": 1, "modified": datetime.now(UTC)}

    def rows() -> Iterator[list[object]]:
        for encoder in arguments.encoders:
            every = list(drawn_codes(encoder, count))
            for flags, lists in (((), [own[:1] for own in every]), (("--variants",), every)):
                name = " ".join((encoder, *flags))
                python("-m", "hashstore", "add", store, name, empty, "--encode", encoder, *flags)
                keys = [str(empty / f"{at}.jpg") for at, own in enumerate(lists) for _ in own]
                payloads = [
                    None if at else payload | {"featureless": False}
                    for own in lists
                    for at in range(len(own))
                ]
                with hashstore.open(store) as opened:
                    opened[name].add_many(np.concatenate(lists), keys, payloads)
                command = ("-m", "hashstore", "dups", store, name, "-r", RADII[encoder])
                pairs, groups = timed(*command), timed(*command, "--groups")
                found = f"{pairs[2].count(chr(10)):,}"
                yield [name, f"{len(keys):,}", found, figure(pairs[0]), figure(groups[0])]

    print_table([f"{count:,} pictures", "Codes", "Pairs", "dups, s", "dups --groups, s"], rows())


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__.partition("\n")[0])
    runs = {"variants": find_variants, "removable": choose_removable, "dups": time_dups}
    parser.add_argument("what", choices=runs)
    parser.add_argument("--encoders", nargs="+", choices=RADII, default=["phash", "pdq"])
    parser.add_argument("--pictures", type=int, default=100_000)
    parser.add_argument("--seed", type=int, default=0)
    arguments = parser.parse_args()
    print_machine("pillow", "imagehash", "pdqhash")
    python("-m", "hashstore", "warm")  # So that no timed command has to compile.
    with tempfile.TemporaryDirectory() as work:
        runs[arguments.what](Path(work).resolve(), arguments)


if __name__ == "__main__":
    main()
