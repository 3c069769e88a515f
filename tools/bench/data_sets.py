"""Benchmark data, made from public packages and cached outside the checkout.

Descriptors come from photographs in four Debian wallpaper packages, and sentences from two
dictionaries, so making them needs `apt-get` and `dpkg`. Queries are never in the stored set.
"""

from __future__ import annotations

import gzip
import itertools
import os
import random
import re
import subprocess
import sys
import sysconfig
import zipfile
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
TEXT_QUERIES = MOLECULE_QUERIES = 3000
FINGERPRINT_BITS = 2048
MINILM = "Xenova/all-MiniLM-L6-v2", "onnx/model_quantized.onnx"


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
        CACHE.mkdir(parents=True, exist_ok=True)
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


def sentences() -> list[str]:
    """Distinct glosses and examples from WordNet, and definitions from GCIDE, shuffled."""
    found = []
    for path in sorted(debian_package("wordnet-base").glob("wordnet/data.*")):
        for line in path.read_text("latin-1").splitlines():
            found += line.partition(" | ")[2].split(";")
    with gzip.open(
        debian_package("dict-gcide") / "dictd/gcide.dict.dz", "rt", errors="ignore"
    ) as f:
        for paragraph in f.read().split("\n\n"):
            # Brackets hold etymologies and sources, and backslashes pronunciations.
            plain = re.sub(r"\[[^]]*\]|^.*\\.*\n|^\s*\d+\.|--.*|[{}]", " ", paragraph)
            found.append(plain)
    tidy = (" ".join(text.split()).strip('"') for text in found)
    distinct = sorted({text for text in tidy if 20 <= len(text) <= 200})
    return [distinct[i] for i in np.random.default_rng(0).permutation(len(distinct))]


def paragraphs() -> list[str]:
    """Paragraphs of 20 words or more from GCIDE and from Python's standard library, shuffled.

    A tenth of them also come as a copy in which each word has a 2% chance of being another.
    """
    with gzip.open(
        debian_package("dict-gcide") / "dictd/gcide.dict.dz", "rt", errors="ignore"
    ) as dictionary:
        files = [dictionary.read()]
    library = Path(sysconfig.get_path("stdlib"))
    for path in sorted([*library.rglob("*.py"), *library.rglob("*.txt")]):
        if not {"site-packages", "dist-packages"} & {*path.relative_to(library).parts}:
            files.append(path.read_text("utf-8", "ignore"))
    every = (paragraph for file in files for paragraph in re.split(r"\n\s*\n", file))
    found = [
        own for own in every if len(words := own.split()) >= 20 and any(map(str.isalnum, words))
    ]
    rng = random.Random(0)

    def sometimes_another(word: re.Match[str]) -> str:
        return rng.choice(rng.choice(found).split()) if rng.random() < 0.02 else word[0]

    found += [re.sub(r"\S+", sometimes_another, own) for own in rng.sample(found, len(found) // 10)]
    rng.shuffle(found)
    return found


def _embedded(model: str, weights: str, texts: list[str]) -> Dataset:
    """The normalised mean of each sentence's tokens. Batches of one length need no padding."""
    import onnxruntime
    from huggingface_hub import hf_hub_download
    from tokenizers import Tokenizer

    tokenizer = Tokenizer.from_file(hf_hub_download(model, "tokenizer.json"))
    if hasattr(tokenizer, "no_padding"):  # Before release 1.0, which transformers may ask for.
        tokenizer.no_padding()
    else:
        tokenizer.padding = None
        tokenizer = tokenizer.compile()
    tokens = [tokenizer.encode(text).ids for text in texts]
    if weights.endswith(".onnx"):
        options = onnxruntime.SessionOptions()
        options.intra_op_num_threads = 1
        session = onnxruntime.InferenceSession(hf_hub_download(model, weights), options)

        def run(ids: np.ndarray) -> np.ndarray:
            masks = {"attention_mask": np.ones_like(ids), "token_type_ids": np.zeros_like(ids)}
            return session.run(None, {"input_ids": ids} | masks)[0]
    else:
        import torch
        from transformers import AutoModel

        torch.set_num_threads(1)
        network = AutoModel.from_pretrained(model).eval()

        def run(ids: np.ndarray) -> np.ndarray:
            with torch.inference_mode():
                return network(torch.from_numpy(ids))[0].numpy()

    vectors: list[np.ndarray | None] = [None] * len(tokens)
    by_length = sorted(range(len(tokens)), key=lambda i: len(tokens[i]))
    for _, same_length in itertools.groupby(by_length, key=lambda i: len(tokens[i])):
        while batch := list(itertools.islice(same_length, 64)):
            means = run(np.array([tokens[i] for i in batch])).mean(axis=1)
            for i, mean in zip(batch, means, strict=True):
                vectors[i] = mean / np.linalg.norm(mean)
    return Dataset(np.array(vectors[TEXT_QUERIES:]), np.array(vectors[:TEXT_QUERIES]))


def minilm_vectors() -> Dataset:
    """300,000 sentence embeddings of 384 dimensions."""
    return _cached("minilm", lambda: _embedded(*MINILM, sentences()[: 300_000 + TEXT_QUERIES]))


def minilm_questions() -> np.ndarray:
    """Questions about WordNet's nouns, made from templates, whose answers are those sentences."""

    def make() -> Dataset:
        lines = (debian_package("wordnet-base") / "wordnet/index.noun").read_text("latin-1")
        nouns = [line.split()[0].replace("_", " ") for line in lines.splitlines() if line[0] != " "]
        forms = "What does {} mean?", "How would you describe a {}?", "Where is {} found, and why?"
        drawn = np.random.default_rng(0).choice(nouns, 1000, replace=False)
        return _embedded(*MINILM, [forms[n % 3].format(noun) for n, noun in enumerate(drawn)])

    return _cached("minilm-questions", make).queries


def mpnet_vectors() -> Dataset:
    """50,000 sentence embeddings of 768 dimensions. Making them needs torch and transformers."""
    return _cached(
        "mpnet",
        lambda: _embedded(
            "sentence-transformers/all-mpnet-base-v2",
            "model.safetensors",
            sentences()[: 50_000 + TEXT_QUERIES],
        ),
    )


def smiles(count: int) -> list[str]:
    """The first molecules of the MOSES training set, which is drawn from ZINC."""
    folder = CACHE / "molsets"
    if not any(folder.glob("*.whl")):
        command = [sys.executable, "-m", "pip", "download", "--no-deps", "-d", folder]
        subprocess.run([*command, "molsets==0.3.1"], check=True, stdout=sys.stderr)
    with (
        zipfile.ZipFile(next(folder.glob("*.whl"))) as wheel,
        gzip.open(wheel.open("moses/dataset/data/train.csv.gz"), "rt") as lines,
    ):
        return [line.strip().split(",")[0] for line in itertools.islice(lines, 1, count + 1)]


def molecules() -> Dataset:
    """Morgan fingerprints of radius 2 of a million molecules, packed, in the order of `smiles`."""

    def make() -> Dataset:
        from rdkit import Chem
        from rdkit.Chem import rdFingerprintGenerator

        morgan = rdFingerprintGenerator.GetMorganGenerator(radius=2, fpSize=FINGERPRINT_BITS)
        texts = smiles(1_500_000)
        # Neighbours in the file are often relatives, so queries come from all over the rest.
        texts[1_000_000:] = texts[1_000_000 :: 500_000 // MOLECULE_QUERIES][:MOLECULE_QUERIES]
        packed = np.empty((len(texts), FINGERPRINT_BITS // 8), np.uint8)
        for row, text in enumerate(texts):
            packed[row] = np.packbits(morgan.GetFingerprintAsNumPy(Chem.MolFromSmiles(text)))
        return Dataset(packed[:1_000_000], packed[1_000_000:])

    return _cached("molecules", make)
