"""The levels of processor that kernels are compiled for, and which of them this process may run."""

from __future__ import annotations

import os
import sys
from functools import cache
from typing import NamedTuple

from hashstore import forking
from hashstore.errors import Error
from hashstore.kernels.runtime import cpuid


class Level(NamedTuple):
    """A target for the compiler.

    Attributes:
        triple: LLVM's name for the architecture and its calling convention. If it is empty,
            `linking` does not know this architecture, and `foreign` loads the code.
        processor: LLVM's name for the processor to tune for.
        features: What the code may use, in LLVM's notation.
    """

    name: str
    triple: str
    processor: str
    features: tuple[str, ...]


def _triple() -> str:
    # Kernels pass only words and doubles to the system, so Linux and macOS can share their code.
    if sys.maxsize < 2**32 or sys.byteorder != "little":
        return ""
    if sys.platform == "win32":
        return "x86_64-pc-windows-msvc-elf" if "(AMD64)" in sys.version else ""
    if sys.platform == "cygwin":
        return ""
    machine = os.uname().machine
    architecture = {"amd64": "x86_64", "arm64": "aarch64"}.get(machine, machine)
    return f"{architecture}-unknown-none-elf" if architecture in ("x86_64", "aarch64") else ""


def _rising(triple: str, *steps: tuple[str, str, str]) -> list[Level]:
    """Levels that each add some features to those of the one before."""
    levels, features = [], []
    for name, processor, added in steps:
        features += [f"+{feature}" for feature in added.split()]
        levels.append(Level(name, triple, processor, tuple(features)))
    return levels


def levels_of(triple: str) -> list[Level]:
    """The levels of an architecture, from the least to the best."""
    if not triple.startswith("x86_64"):
        return _rising(triple, ("generic", "generic", "neon")) if triple else []
    return _rising(
        triple,
        ("generic", "x86-64", ""),
        ("sse4", "x86-64-v2", "sse3 ssse3 sse4.1 sse4.2 popcnt cx16 sahf"),
        ("avx2", "x86-64-v3", "avx avx2 bmi bmi2 f16c fma lzcnt movbe xsave"),
        ("avx512", "x86-64-v4", "avx512f avx512bw avx512cd avx512dq avx512vl"),
        ("avx512-vnni", "x86-64-v4", "avx512vnni"),
        ("avx512-popcnt", "x86-64-v4", "avx512vpopcntdq avx512bitalg avx512vbmi avx512vbmi2"),
    )


TRIPLE = _triple()
LEVELS = levels_of(TRIPLE)


@cache
def usable() -> list[Level]:
    """The levels that the processor can run and that the settings allow, the best first."""
    wanted = os.environ.get("HASHSTORE_LEVEL")
    if wanted == "native" or not LEVELS:
        return [forking.load("hashstore.kernels.runtime.foreign").native_level(TRIPLE)]
    allowed = LEVELS[: LEVELS.index(_named(wanted, "HASHSTORE_LEVEL") if wanted else _limit()) + 1]
    if TRIPLE.startswith("x86_64"):
        present = {f"+{feature}" for feature in cpuid.features()}
        allowed = [level for level in allowed if present.issuperset(level.features)]
    return allowed[::-1]


def to_build() -> list[Level]:
    """The levels that a wheel is to carry: this machine's, and those that the setting adds."""
    added = []
    for name in os.environ.get("HASHSTORE_BUILD_LEVELS", "").replace(",", " ").split():
        added += LEVELS if name == "all" else [_named(name, "HASHSTORE_BUILD_LEVELS")]
    return list(dict.fromkeys([usable()[0], *added]))


def _limit() -> Level:
    """The best level, or the one that `NUMBA_CPU_NAME` stands for."""
    processor = os.environ.get("NUMBA_CPU_NAME")
    return next(
        (lower for lower in LEVELS if processor in (lower.name, lower.processor)), LEVELS[-1]
    )


def _named(name: str, setting: str) -> Level:
    for level in LEVELS:
        if level.name == name:
            return level
    known = ", ".join(level.name for level in LEVELS) or "none"
    raise Error(f"{setting} names the level {name!r}. Those of this architecture are: {known}")
