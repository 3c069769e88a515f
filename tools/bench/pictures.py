"""Hashing a folder with `hashstore add --encode`, beside a plain loop on each core; and the report.

    python tools/bench/pictures.py hash [--scale 1] [--encoders phash dhash pdq] [--tuned-loop]
    python tools/bench/pictures.py report [--groups 10000]

This script draws the pictures, with about the detail, and so the file size, of photos. Both sides
are whole commands, timed from start to exit, with the files in the page cache and with bytecode and
kernels compiled. The plain loop only prints its hashes. hashstore also reads EXIF and commits.
"""

from __future__ import annotations

import argparse
import json
import os
import shutil
import subprocess
import sys
import tempfile
from collections.abc import Iterator
from pathlib import Path

import numpy as np
from common import figure, note, print_machine, print_table, seconds
from PIL import Image

import hashstore
from hashstore.cli.media.workers import MEMORY_SETTINGS

# The kind of picture in each folder, and how many it has. Start-up decides the last two.
FOLDERS = [("phone", 120), ("web", 800), ("thumbnail", 5000), ("phone", 20), ("web", 20)]
LABELS = {"phone": "4032 x 3024", "web": "300 to 2000 wide", "thumbnail": "256 x 192"}
PDQ_SHARE = 0.25  # PDQ is several times slower, so its large folders get fewer pictures.
FEWEST_PICTURES = 20
# A short run is noisy. It is repeated up to three times within this, and the best time counts.
SECONDS_OF_REPEATS = 4

# It imports only what the encoder needs, and does so once, before the pool starts.
PLAIN_LOOP = """
import json, multiprocessing, os, pathlib, sys
from PIL import Image

folder, encoder = sys.argv[1:]
if encoder == "pdq":
    import numpy, pdqhash
else:
    import imagehash
if encoder == "phash":
    import scipy.fftpack

def code(path):
    with Image.open(path) as picture:
        if encoder != "pdq":
            return str(getattr(imagehash, encoder)(picture))
        rgb = picture if picture.mode == "RGB" else picture.convert("RGB")
        return numpy.packbits(pdqhash.compute(numpy.asarray(rgb))[0]).tobytes().hex()

if __name__ == "__main__":
    paths = [str(path) for path in pathlib.Path(folder).iterdir()]
    cores = len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count()
    with multiprocessing.Pool(cores) as pool:
        # Small tasks keep every core busy to the end.
        codes = pool.map(code, paths, len(paths) // (64 * cores) + 1)
    print(json.dumps(dict(zip(paths, codes))))
"""


def drawn(seed: int, size: tuple[int, int]) -> Image.Image:
    """Large patches of colour under a finer grain."""
    generator = np.random.default_rng(seed)

    def layer(width: int, height: int) -> Image.Image:
        pixels = generator.integers(0, 256, (height, width, 3), dtype=np.uint8)
        return Image.fromarray(pixels).resize(size, Image.Resampling.BICUBIC)

    return Image.blend(layer(12, 9), layer(size[0] // 3, size[1] // 3), 0.2)


def originals(kind: str) -> Iterator[tuple[Image.Image, str, dict]]:
    """The distinct pictures of a kind, each with its suffix and its options for saving."""
    if kind == "phone":
        exif = Image.Exif()
        exif.update({0x010F: "Maker", 0x0110: "Model", 0x0112: 1})
        exif.get_ifd(0x8769).update({0x9003: "2024:05:06 07:08:09", 0x927C: bytes(2000)})
        for seed, size in enumerate([(4032, 3024), (4032, 3024), (3024, 4032)]):
            yield drawn(seed, size), "jpg", {"quality": 90, "exif": exif}
    elif (
        kind == "web"
    ):  # Each has its own size, so that nothing worked out for one serves the next.
        whole, generator = drawn(0, (2000, 2000)), np.random.default_rng(0)
        for number in range(200):
            width = int(generator.integers(300, 2000))
            part = whole.crop((0, 0, width, min(int(width * generator.uniform(0.5, 1.4)), 2000)))
            if number % 20 == 19:
                yield part, "png", {"compress_level": 1}
            else:
                yield part, "jpg", {"quality": 85, "progressive": number % 5 == 0}
    else:
        for seed in range(50):
            yield drawn(seed, (256, 192)), "jpg", {"quality": 85}


def filled(work: Path, kind: str, count: int) -> Path:
    """A new folder of copies of a kind's pictures."""
    kept, folder = work / kind, work / "pictures"
    if not kept.exists():
        kept.mkdir()
        for number, (picture, suffix, options) in enumerate(originals(kind)):
            picture.save(kept / f"{number:03}.{suffix}", **options)
    files = sorted(kept.iterdir())
    folder.mkdir()
    for number in range(count):
        file = files[number % len(files)]
        shutil.copy(file, folder / f"{number:05}{file.suffix}")
    if hasattr(os, "sync"):  # Or else hashstore's first commit could wait for these writes.
        os.sync()
    return folder


def python(*arguments: object, settings: dict[str, str] | None = None) -> str:
    command = [sys.executable, *map(str, arguments)]
    environment = os.environ | (settings or {})
    environment.pop("PYTHONDONTWRITEBYTECODE", None)  # An installed package has its bytecode.
    options = {"check": True, "capture_output": True, "text": True, "env": environment}
    return subprocess.run(command, **options).stdout


def timed(*arguments: object, settings: dict[str, str] | None = None) -> tuple[float, float, str]:
    """A command's seconds on the clock, those of all its processes, and its output."""
    printed, before = [], os.times()
    clock = seconds(lambda: printed.append(python(*arguments, settings=settings)))
    return clock, sum(os.times()[2:4]) - sum(before[2:4]), printed[0]


def hashing_row(work: Path, kind: str, count: int, encoder: str, tuned_loop: bool) -> list[str]:
    folder, store = filled(work, kind, count), work / "store"
    command = ("-m", "hashstore", "add", store, "i", folder, "--encode", encoder)
    settings = MEMORY_SETTINGS if tuned_loop else None
    plain, ours = [], []
    while len(ours) < 3 and sum(run[0] for run in plain + ours) < SECONDS_OF_REPEATS:
        shutil.rmtree(store, ignore_errors=True)
        plain.append(timed(work / "loop.py", folder, encoder, settings=settings))
        ours.append(timed(*command))
    again = timed(*command)[0]
    with hashstore.open(store, readonly=True) as opened:
        codes = {record.key: record.item.hex() for record in opened["i"].records()}
    if codes != json.loads(plain[0][2]):
        raise SystemExit(f"the {encoder} hashes differ from the plain loop's")
    shutil.rmtree(folder)
    (plain_clock, plain_work, _), (clock, own_work, _) = min(plain), min(ours)
    times = (plain_clock, clock, plain_clock / clock, plain_work, own_work, again)
    return [f"{encoder}, {count:,} of {LABELS[kind]}", *map(figure, times)]


def hashing(work: Path, arguments: argparse.Namespace) -> None:
    (work / "loop.py").write_text(PLAIN_LOOP)
    # This compiles the bytecode and the kernels, if they are not yet cached.
    hashing_row(work, "thumbnail", 2, arguments.encoders[0], False)

    def rows() -> Iterator[list[str]]:
        for encoder in arguments.encoders:
            share = arguments.scale * (PDQ_SHARE if encoder == "pdq" else 1)
            for kind, count in FOLDERS:
                if count > FEWEST_PICTURES:
                    count = max(int(count * share), FEWEST_PICTURES + 1)
                yield hashing_row(work, kind, count, encoder, arguments.tuned_loop)

    header = ["Pictures", "Plain loop, s", "hashstore, s", "Speed-up"]
    header += ["Loop's processor time, s", "hashstore's, s", "Second run, s"]
    print_table(header, rows())
    print("\nEvery hash is the same as the plain loop's.")


def report(work: Path, arguments: argparse.Namespace) -> None:
    folder, store, page = work / "pictures", work / "store", work / "report.html"
    folder.mkdir()
    for number in range(arguments.groups):
        drawn(number, (160, 120)).save(folder / f"{number}.jpg")
        shutil.copy(folder / f"{number}.jpg", folder / f"{number} copy.jpg")
    python("-m", "hashstore", "add", store, "i", folder, "--encode", "phash")
    python("-m", "hashstore", "dups", store, "i", "-r", 2, "--groups")  # Compiles the kernels.
    writing = seconds(
        lambda: python("-m", "hashstore", "dups", store, "i", "-r", 2, "--html", page)
    )
    text = page.read_text("utf-8")
    row = [f"{text.count(tag):,}" for tag in ("<article", "<img")]
    row += [figure(writing), figure(page.stat().st_size / 1e6), seconds_to_open(page)]
    print_table(["Groups", "Thumbnails", "Writing, s", "MB", "Loading in Chromium, s"], [row])


def seconds_to_open(page: Path) -> str:
    if not (program := shutil.which("chromium")):
        note("Chromium is not on the PATH")
        return "-"
    from playwright.sync_api import sync_playwright

    with sync_playwright() as driver:
        tab = driver.chromium.launch(executable_path=program).new_page(offline=True)
        return figure(seconds(lambda: tab.goto(page.as_uri(), timeout=0)))


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__.partition("\n")[0])
    commands = parser.add_subparsers(required=True)
    command = commands.add_parser("hash")
    command.add_argument("--scale", type=float, default=1.0, help="multiplies the large folders")
    encoders = ["phash", "dhash", "pdq"]
    command.add_argument("--encoders", nargs="+", choices=encoders, default=encoders)
    command.add_argument(
        "--tuned-loop", action="store_true", help="give the loop our workers' memory settings too"
    )
    command.set_defaults(run=hashing)
    command = commands.add_parser("report")
    command.add_argument("--groups", type=int, default=10_000)
    command.set_defaults(run=report)
    arguments = parser.parse_args()
    print_machine("pillow", "imagehash", "pdqhash")
    with tempfile.TemporaryDirectory() as work:
        arguments.run(Path(work).resolve(), arguments)


if __name__ == "__main__":
    main()
