"""Writes the stored fixture of the current format, which every later release must open.

    python tools/make_fixture.py [tests/fixtures/format-3.tar.xz]

The archive holds a store, and `expected.txt`: a Python literal of what was put in it, kept apart
from the library. Keys, items and payloads are the same on every run; directory names and what a
tuning measures are not. Once a format is released, its fixture is never made again.
"""

from __future__ import annotations

import argparse
import hashlib
import tarfile
import tempfile
from collections.abc import Callable
from datetime import UTC, date, datetime
from decimal import Decimal
from pathlib import Path
from typing import Any, NamedTuple
from uuid import UUID

import numpy as np

import hashstore
from hashstore.engine.graphs import items as graph_items
from hashstore.engine.upkeep import merge_policy
from hashstore.kinds.codes import graphs as code_graphs
from hashstore.kinds.vectors import graphs as vector_graphs
from hashstore.storage import table_files
from hashstore.storage.seal import FORMAT

PAYLOADS = [
    None,
    {"year": 2019, 7: [1.5, True, None]},
    ("tuple", b"\x00\xff", (1, "é")),
    np.arange(6, dtype=np.int16).reshape(2, 3),
    None,
    {"year": 2020, "day": date(2020, 2, 29), "tags": ["sea", "sun"], "id": UUID(int=7)},
    {"place": {"city": "Oulu", "height": Decimal("14.5")}},
    "text",
    [datetime(2020, 1, 2, 3, 4), datetime(2020, 1, 2, tzinfo=UTC), Decimal("1.50")],
]
KEYS: dict[str, Callable[[int], Any]] = {
    "counting": lambda number: number,
    "scattered": lambda number: (number * 7919 % 10_007 - 5000) << 40,
    "text": lambda number: f"fotó/{number}.jpg",
    "shared": lambda number: f"image {number // 4}",
}


def city_blocks(a: Any, b: Any) -> int:
    return sum(abs(x - y) for x, y in zip(a, b, strict=True))


def noise(number: int, size: int) -> np.ndarray:
    return np.frombuffer(hashlib.shake_128(b"%d" % number).digest(size), np.uint8)


def code(number: int, bits: int) -> bytes:
    flipped = np.unpackbits(noise(-1 - number % 40, -(-bits // 8)))[:bits]
    flipped[noise(number, 2).astype(int) % bits] ^= 1
    return np.packbits(flipped).tobytes()


def point(number: int, dim: int) -> list[int]:
    return (noise(-1 - number % 40, dim) // 2 + noise(number, dim) // 16 + 1).tolist()


def text(number: int) -> str:
    words = noise(-1 - number % 40, 12) + (noise(number, 12) < 40)
    return " ".join(f"{'wörd' if word % 2 else 'Term'}{word}" for word in words)


class Recipe(NamedTuple):
    kind: str
    settings: dict[str, Any]
    keys: str
    tuning: dict[str, Any] | None = None
    compacted: bool = True
    fields: tuple[str, ...] = ()


def tuned(method: str, **goal: Any) -> dict[str, Any]:
    return {"method": method, "recall": 0.9, **goal}


RECIPES = {
    "codes": Recipe("codes", {"bits": 64}, "counting", compacted=False),
    "Codes/42": Recipe("codes", {"bits": 42}, "scattered", fields=("year", "day", "tags")),
    "planes": Recipe("codes", {"bits": 136}, "counting", fields=("year",)),
    "tanimoto": Recipe("codes", {"bits": 96, "metric": "tanimoto"}, "counting"),
    "multi": Recipe("codes", {"bits": 72, "multi": True}, "shared"),
    "mih": Recipe("codes", {"bits": 32}, "counting", tuned("mih", k=3)),
    "varlen": Recipe("codes", {"bits": 32}, "text", tuned("varlen", radius=4)),
    "float16": Recipe("vectors", {"dim": 5, "metric": "cosine", "dtype": "float16"}, "text"),
    "qsrank": Recipe("vectors", {"dim": 16}, "counting", tuned("qsrank", k=3)),
    "lattice": Recipe("vectors", {"dim": 16, "dtype": "uint8"}, "scattered", tuned("lattice", k=3)),
    "bounds": Recipe("vectors", {"dim": 16}, "counting", {"method": "bounds"}, fields=("year",)),
    "cells": Recipe("vectors", {"dim": 16, "metric": "ip"}, "counting", tuned("cells", k=3)),
    "graph": Recipe("vectors", {"dim": 16, "approximate": True}, "counting"),
    "code graph": Recipe("codes", {"bits": 128, "approximate": True}, "counting"),
    "words": Recipe("sets", {"words": 2}, "text", fields=("year", "place.city")),
    "characters": Recipe("sets", {"characters": 3}, "counting", compacted=False),
    "members": Recipe("sets", {}, "scattered"),
    "objects": Recipe("objects", {"version": "1"}, "text", compacted=False),
    "dbh": Recipe("objects", {}, "counting", tuned("dbh", k=1, pivots=12)),
}


def plain(value: Any) -> Any:
    """A payload as a literal."""
    if isinstance(value, np.ndarray):
        return {"dtype": value.dtype.name, "values": value.tolist()}
    return repr(value)


class Filler:
    """Makes each write to an index, and to a dictionary that says what it should hold."""

    def __init__(self, store: hashstore.Store, name: str, recipe: Recipe) -> None:
        self._recipe, self._key = recipe, KEYS[recipe.keys]
        distance = [city_blocks] * (recipe.kind == "objects")
        self.index = getattr(store, recipe.kind)(name, *distance, **recipe.settings)
        self.held: dict[Any, tuple[list[Any], Any]] = {}

    def item(self, number: int) -> Any:
        settings = self._recipe.settings
        if self._recipe.kind == "codes":
            return code(number, settings["bits"])
        if self._recipe.kind == "sets":
            return text(number) if settings else [*text(number).split(), number % 3, b"\xff"]
        return point(number, settings["dim"]) if "dim" in settings else tuple(point(number, 3))

    def add(self, numbers: range, replace: bool = False) -> None:
        items, keys = list(map(self.item, numbers)), list(map(self._key, numbers))
        payloads = [PAYLOADS[number % len(PAYLOADS)] for number in numbers]
        self.index.add_many(items, keys, payloads, replace=replace)
        for key in keys if replace else ():
            self.held.pop(key, None)
        for key, item, payload in zip(keys, items, payloads, strict=True):
            earlier, kept = self.held.get(key, ([], None))
            self.held[key] = ([*earlier, item], kept if payload is None else plain(payload))

    def delete(self, numbers: range) -> None:
        keys = list(map(self._key, numbers))
        self.index.delete_many(keys)
        for key in keys:
            self.held.pop(key, None)

    def fill(self) -> None:
        """Leaves a segment from before any compaction, another, a tail and a journal."""
        self.index.index_fields(*self._recipe.fields)
        self.add(range(480))
        if "approximate" in self._recipe.settings:
            self.add(range(1000, 1400))
        self.delete(range(3, 480, 17))
        if self._recipe.compacted:
            self.index.compact()
        if self._recipe.tuning:
            report = self.index.tune(**self._recipe.tuning)
            if report.method != self._recipe.tuning["method"]:
                raise SystemExit(f"{self.index.name} was not tuned: {report.message}")
        self.add(range(480, 620))
        self.add(range(8, 16), replace=True)
        self.delete(range(40, 620, 97))
        self.add(range(620, 623))
        self.delete(range(100, 101))


def as_if_large() -> None:
    """Give few rows what many get, so that the archive is small. The format stays the same."""
    merge_policy.SHORTEST_SEGMENT, merge_policy.RATIO = 128, 2
    graph_items.FEWEST_ROWS = 512
    table_files.SMALLEST_BYTES = 64 << 10
    vector_graphs.exact_cost = lambda space: 500.0
    code_graphs._exact_cost = lambda count, words: 500.0 * count


def make(archive: Path) -> None:
    as_if_large()
    expected = {}
    with tempfile.TemporaryDirectory() as directory:
        root = Path(directory)
        store = hashstore.open(root / "store")  # Closing it would remove the journals.
        store.codes("empty", 8)
        for name, recipe in RECIPES.items():
            filler = Filler(store, name, recipe)
            filler.fill()
            expected[name] = recipe._asdict() | {"held": filler.held}
        (root / "expected.txt").write_text(repr(expected), encoding="utf-8")
        with tarfile.open(archive, "w:xz") as packed:
            for entry in ("expected.txt", "store"):
                packed.add(root / entry, entry, filter=_anonymous)
    print(f"{archive}: {len(expected) + 1} indexes, {archive.stat().st_size:,} bytes")


def _anonymous(member: tarfile.TarInfo) -> tarfile.TarInfo | None:
    if Path(member.name).name in ("locks", "lock.mdb"):
        return None
    return member.replace(mtime=0, uid=0, gid=0, uname="", gname="", deep=False)


if __name__ == "__main__":
    usual = Path(__file__).parents[1] / "tests" / "fixtures" / f"format-{FORMAT}.tar.xz"
    parser = argparse.ArgumentParser(description=__doc__.partition("\n")[0])
    parser.add_argument("archive", nargs="?", type=Path, default=usual)
    make(parser.parse_args().archive)
