"""What a kernel's source says, read as text since importing it would import numba."""

from __future__ import annotations

import hashlib
import os
import re
from collections.abc import Callable
from functools import cache
from typing import Any

RUNTIME = os.path.dirname(os.path.abspath(__file__))
PACKAGE = os.path.dirname(os.path.dirname(RUNTIME))

# Each starts with plain text, which makes the search many times quicker than `^` would.
_OWN_IMPORT = re.compile(rb"from hashstore\b([\w.]*) import (\([^)]*|.*)")
_KERNEL = re.compile(rb"\n@kernel\(.*?\ndef (\w+)", re.DOTALL)
_COMPILER_IMPORT = re.compile(rb"\nfrom (?:numba|hashstore\.kernels\.runtime\.jit)\b")
_COMPILER = os.path.join(RUNTIME, "compiling.py")
# Neither these nor the modules that they import can change compiled code.
_LEFT_OUT = {os.path.join(RUNTIME, name) for name in ("loading.py", "levels.py", "executable.py")}
_LOADER: Any = __spec__.loader


def _stamp() -> tuple[int, int] | None:
    try:
        status = os.stat(os.path.join(RUNTIME, "sources.py"))
    except OSError:
        return None
    return status.st_size, status.st_mtime_ns


_STAMP_AT_IMPORT = _stamp()


def were_replaced() -> bool:
    """Whether the package has been installed again, or removed, since this process imported it."""
    return _stamp() != _STAMP_AT_IMPORT


def read(path: str) -> bytes | None:
    """A file's content, also if it is in the zip archive that the package is in."""
    try:
        return _LOADER.get_data(path)
    except (OSError, AttributeError):
        return None


def place_of(module: str) -> str:
    """The path of one of this package's modules, without a suffix."""
    return os.path.join(PACKAGE, *module.split(".")[1:])


def is_package(module: str) -> bool:
    return read(os.path.join(place_of(module), "__init__.py")) is not None


def needs_numba(module: str) -> bool:
    """Whether a module of this package is the source of kernels, or of parts of them."""
    return bool(_COMPILER_IMPORT.search(read(f"{place_of(module)}.py") or b""))


@cache
def kernels_in(module: str) -> list[str]:
    """The names of the functions that a module of this package decorates with `@kernel`."""
    return [name.decode() for name in _KERNEL.findall(read(f"{place_of(module)}.py") or b"")]


def digest(path: str, *, afresh: bool = False) -> str | None:
    """A digest of a module, of the compiler, and of all that they import from this package.

    Kernels compile in the constants that they import, as well as the functions. Paths and file
    times play no part. A process reads each file once, unless told to look `afresh`. The result
    is None if the source is not installed.
    """
    scan = _scan if afresh else _scan_once
    digests = [scan(module)[0] for module in _reached([path, _COMPILER], scan)]
    return hashlib.sha256(b"".join(digests)).hexdigest() if all(digests[:2]) else None


def module_count(path: str) -> int:
    """How many modules go into a kernel, which is a guess at how long it takes to compile."""
    return len(_reached([path], _scan_once))


def _reached(modules: list[str], scan: Callable[[str], tuple[bytes, list[str]]]) -> list[str]:
    for module in modules:
        modules += [other for other in scan(module)[1] if other not in modules]
    return modules


def _scan(path: str) -> tuple[bytes, list[str]]:
    """A file's digest, which is empty if it is absent, and the files that it may import."""
    source = read(path)
    if source is None:
        return b"", []
    imported = []
    for module, names in _OWN_IMPORT.findall(source):
        place = place_of(f"hashstore{module.decode()}")
        if _is_module(place):
            imported.append(f"{place}.py")
        else:
            imported += [os.path.join(place, f"{n}.py") for n in re.findall(r"\w+", names.decode())]
    files = [file for file in dict.fromkeys(imported) if file not in _LEFT_OUT]
    return hashlib.sha256(source).digest(), files


_scan_once = cache(_scan)


@cache
def _is_module(place: str) -> bool:
    return os.path.isfile(f"{place}.py") or read(f"{place}.py") is not None
