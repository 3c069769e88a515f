"""`CodeIndex.match` on vPDQ's hashes of videos, beside brute force and faiss.

    python tools/bench/clips.py FOLDER [--videos 10000]

FOLDER has the sample hashes of vPDQ, from Meta's ThreatExchange repository. The large set is made
of scenes. Each starts at the PDQ hash of a random part of a photograph, and its bits then change as
they do in a random stretch of a sample video. Both sides have one core. faiss only finds the pairs,
and its time leaves out grouping them by video.
"""

from __future__ import annotations

import argparse
import os
import statistics
import tempfile
import time
from collections.abc import Callable
from pathlib import Path

import numpy as np
from common import figure, note, print_machine, print_table
from data_sets import photographs
from PIL import Image

import hashstore

RADIUS, FRAMES, FRAMES_PER_SCENE, CLIPS = 31, 600, 120, 4


def seconds(work: Callable[[], object]) -> float:
    """Of the processor, which on one core is the time on the clock of an idle machine."""
    began = time.process_time()
    work()
    return time.process_time() - began


def samples(folder: Path) -> dict[str, np.ndarray]:
    return {
        path.stem: hashstore.as_codes([line.split(",")[2] for line in path.open()], 256)
        for path in sorted(folder.glob("*.txt"))
        if path.stem != "LICENSE"
    }


def compare_with_brute_force(store: hashstore.Store, videos: dict[str, np.ndarray]) -> None:
    index, matches, pairs = store.codes("samples", 256, multi=True), 0, 0
    for name, codes in videos.items():
        index.add_many(codes, [name] * len(codes))
    for clip in videos.values():
        expected = []
        for name, codes in videos.items():
            distances = np.bitwise_count(clip[:, None] ^ codes).sum(axis=2, dtype=np.int64)
            if (near := distances <= RADIUS).any():
                mean = distances.min(axis=1)[near.any(axis=1)].mean()
                listed = np.column_stack([*near.nonzero(), distances[near]])
                shares = near.any(axis=1).mean(), near.any(axis=0).mean()
                expected.append(hashstore.Match(name, *shares, mean, listed))
        expected.sort(key=lambda match: (-match.query_share, match.distance))
        if index.match(clip, RADIUS) != expected:
            raise SystemExit("the matches differ from those of brute force")
        matches, pairs = matches + len(expected), pairs + sum(len(one.pairs) for one in expected)
    print(f"\n{len(videos)} videos: {matches} matches and {pairs:,} pairs, equal to brute force.")


def scenes(count: int, videos: dict[str, np.ndarray], rng: np.random.Generator) -> np.ndarray:
    import pdqhash

    photos = [Image.open(path).convert("RGB").resize((384, 256)) for path in photographs()]
    moving = [codes for codes in videos.values() if len(codes) >= FRAMES_PER_SCENE]
    made = np.empty((count, FRAMES_PER_SCENE, 32), np.uint8)
    for scene in made:
        size = rng.uniform(0.2, 0.7) * np.array([384, 256])
        corner = rng.uniform(0, 1, 2) * (np.array([384, 256]) - size)
        box = (*corner, *(corner + size))
        part = photos[rng.integers(len(photos))].resize((64, 64), Image.Resampling.BOX, box)
        first = np.packbits(pdqhash.compute(np.asarray(part))[0])
        codes = moving[rng.integers(len(moving))]
        start = rng.integers(len(codes) - FRAMES_PER_SCENE + 1)
        scene[:] = first ^ codes[start] ^ codes[start : start + FRAMES_PER_SCENE]
    return made


def time_clips(store: hashstore.Store, videos: dict[str, np.ndarray], count: int) -> None:
    import faiss

    faiss.omp_set_num_threads(1)
    rng = np.random.default_rng(0)
    note("making the videos")
    made = scenes((count + CLIPS) * FRAMES // FRAMES_PER_SCENE, videos, rng).reshape(-1, FRAMES, 32)
    absent, stored = made[:CLIPS], [*made[CLIPS:], *videos.values()]
    codes = np.concatenate(stored)
    keys = np.repeat(np.arange(len(stored)), list(map(len, stored)))
    index, flat = store.codes("many", 256, multi=True), faiss.IndexBinaryFlat(256)
    index.add_many(codes, keys)
    flat.add(codes)
    noise = np.packbits(rng.random((CLIPS, FRAMES, 256)) < 12 / 256, axis=2)
    kinds = {
        "Of no stored video": absent,
        "A stored video, with 12 bits a frame changed": made[CLIPS : 2 * CLIPS] ^ noise,
        "A sample video": [own[:FRAMES] for own in videos.values() if len(own) >= FRAMES][:CLIPS],
    }
    index.match(made[-1], RADIUS)
    rows = []
    for kind, clips in kinds.items():
        ours, theirs, pairs = [], [], []
        for clip in clips:
            found: list = []
            theirs.append(seconds(lambda: found.append(flat.range_search(clip, RADIUS + 1))))
            ours.append(seconds(lambda: found.append(index.match(clip, RADIUS))))
            pairs.append(sum(len(match.pairs) for match in found[1]))
            hit_keys = set(keys[found[0][2]].tolist())
            if (len(found[0][2]), hit_keys) != (pairs[-1], {match.key for match in found[1]}):
                raise SystemExit("the pairs differ from faiss's")
        own, other = statistics.mean(ours), statistics.mean(theirs)
        times = map(figure, (1000 * own, 1000 * other, other / own))
        rows.append([kind, f"{statistics.mean(pairs):,.0f}", *times])
    header = [f"A clip of {FRAMES} frames among {len(codes):,}", "Pairs", "hashstore, ms"]
    print_table([*header, "faiss flat, ms", "Times as fast"], rows)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__.partition("\n")[0])
    parser.add_argument("folder", type=Path, help="vPDQ's sample hashes")
    parser.add_argument("--videos", type=int, default=10_000)
    arguments = parser.parse_args()
    print_machine("faiss-cpu", "pdqhash")
    if hasattr(os, "sched_setaffinity"):  # `match` uses every core that it may.
        os.sched_setaffinity(0, [max(os.sched_getaffinity(0))])
    videos = samples(arguments.folder)
    with tempfile.TemporaryDirectory() as work, hashstore.open(work) as store:
        compare_with_brute_force(store, videos)
        time_clips(store, videos, arguments.videos)


if __name__ == "__main__":
    main()
