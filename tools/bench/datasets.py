"""Benchmark data, made from public packages and cached outside the checkout.

Descriptors come from photographs in four Debian wallpaper packages, so making them needs
`apt-get` and `dpkg`. Queries always come from photographs that are not in the stored set.
"""

from __future__ import annotations

import os
import subprocess
import sys
from collections.abc import Callable
from pathlib import Path
from typing import NamedTuple

import numpy as np

CACHE = Path(os.environ.get("HASHSTORE_BENCH_CACHE", Path.home() / ".cache" / "hashstore-bench"))

PLASMA_PHOTOS = (
    "BytheWater ColdRipple ColorfulCups DarkestHour EveningGlow FallenLeaf Grey Kite "
    "OneStandsOut Path summer_1am"
).split()
PHOTO_PATTERNS = {
    "lomiri-wallpapers-16.04": ["backgrounds/*.jpg"],
    "lomiri-wallpapers-20.04": ["backgrounds/Kleiber*.jpg"],
    "mate-backgrounds": ["backgrounds/mate/nature/*.jpg"],
    "plasma-workspace-wallpapers": [
        f"wallpapers/{name}/contents/images/2560x1600.jpg" for name in PLASMA_PHOTOS
    ],
}
DRAWINGS = ("umang_", "analogpattern_")
HOLD_OUT_EVERY = 9
QUERY_POOL = 50_000


class Dataset(NamedTuple):
    """Items to store and queries to ask, both shuffled."""

    items: np.ndarray
    queries: np.ndarray


def debian_package(name: str) -> Path:
    """Return the `usr/share` folder of a Debian package, unpacked but not installed."""
    folder = CACHE / "debian" / name
    if not (folder / "usr").exists():
        folder.mkdir(parents=True, exist_ok=True)
        subprocess.run(["apt-get", "download", name], cwd=folder, check=True, stdout=sys.stderr)
        (archive,) = folder.glob("*.deb")
        subprocess.run(["dpkg", "-x", archive, folder], check=True)
        archive.unlink()
    return folder / "usr" / "share"


def photographs() -> list[Path]:
    return [
        path
        for package, patterns in PHOTO_PATTERNS.items()
        for pattern in patterns
        for path in sorted(debian_package(package).glob(pattern))
        if not path.name.startswith(DRAWINGS)
    ]


def _cached(name: str, make: Callable[[], Dataset]) -> Dataset:
    path = CACHE / f"{name}.npz"
    if not path.exists():
        print(f"making {path}", file=sys.stderr)
        dataset = make()
        unfinished = path.with_suffix(".part.npz")
        np.savez(unfinished, items=dataset.items, queries=dataset.queries)
        unfinished.rename(path)
    with np.load(path) as arrays:
        return Dataset(arrays["items"], arrays["queries"])


def _descriptors(kind: str) -> Dataset:
    import cv2

    if kind == "sift":
        detector = cv2.SIFT_create(250_000, 4, 0.004)
    else:
        detector = cv2.ORB_create(250_000, fastThreshold=7)
    stored: list[np.ndarray] = []
    held_out: list[np.ndarray] = []
    for number, path in enumerate(photographs(), start=1):
        _, found = detector.detectAndCompute(cv2.imread(str(path), cv2.IMREAD_GRAYSCALE), None)
        if found is not None:
            (stored if number % HOLD_OUT_EVERY else held_out).append(found.astype(np.uint8))
    rng = np.random.default_rng(0)
    return Dataset(
        rng.permutation(np.concatenate(stored)),
        rng.permutation(np.concatenate(held_out))[:QUERY_POOL],
    )


def sift_vectors() -> Dataset:
    """SIFT descriptors: 128 values of `uint8` each."""
    return _cached("sift", lambda: _descriptors("sift"))


def orb_codes() -> Dataset:
    """ORB descriptors: packed codes of 256 bits."""
    return _cached("orb", lambda: _descriptors("orb"))


def sift_codes(bits: int) -> Dataset:
    """Signs of Gaussian projections of centred SIFT descriptors, as in Norouzi et al. (2014)."""

    def make() -> Dataset:
        vectors = sift_vectors()
        centre = vectors.items.mean(axis=0, dtype=np.float64).astype(np.float32)
        planes = np.random.default_rng(bits).standard_normal((128, bits), dtype=np.float32)

        def project(rows: np.ndarray) -> np.ndarray:
            parts = np.array_split(rows, 64)
            return np.vstack([np.packbits((part - centre) @ planes > 0, axis=1) for part in parts])

        return Dataset(project(vectors.items), project(vectors.queries))

    return _cached(f"sift-{bits}", make)


def uniform_codes(count: int, bits: int, seed: int = 0) -> Dataset:
    rng = np.random.default_rng(seed)
    codes = rng.integers(0, 256, (count + QUERY_POOL, bits // 8), dtype=np.uint8)
    return Dataset(codes[:count], codes[count:])
