"""A digest of the source code that goes into a kernel. Paths and file times play no part in it."""

from __future__ import annotations

import hashlib
import re
import sys
from functools import cache
from pathlib import Path

_PACKAGE = Path(__file__).parents[2]
_OWN_IMPORT = re.compile(r"^ *from hashstore\b([\w.]*) import (\([^)]*|.*)", re.MULTILINE)
# Neither `loading` nor the modules that it imports can change compiled code.
_LEFT_OUT = _PACKAGE / "kernels" / "runtime" / "loading.py"


@cache
def source_digest(path: Path) -> str | None:
    """A digest of a module and of every module of this package that it imports, however deeply.

    Kernels compile in the constants that they import, as well as the functions. The result is
    None if nothing tells this version of the module from another.
    """
    digest, reached = hashlib.sha256(), [path]
    try:
        for module in reached:
            source, imported = _source_and_imports(module)
            digest.update(source)
            reached += [other for other in imported if other not in reached]
    except OSError:
        return _bundle_digest(path)
    return digest.hexdigest()


@cache
def _source_and_imports(path: Path) -> tuple[bytes, list[Path]]:
    source = path.read_bytes()
    candidates = []
    for module, names in _OWN_IMPORT.findall(source.decode(errors="replace")):
        place = _PACKAGE.joinpath(*module.split("."))
        candidates += [place, *(place / name for name in re.findall(r"\w+", names))]
    files = (candidate.with_suffix(".py") for candidate in dict.fromkeys(candidates))
    return source, [file for file in files if file != _LEFT_OUT and file.is_file()]


def _bundle_digest(path: Path) -> str | None:
    """A module with no file of its own changes only with its zip archive or frozen program."""
    bundles = [Path(sys.executable)] if getattr(sys, "frozen", False) else path.parents
    return next((_file_digest(bundle) for bundle in bundles if bundle.is_file()), None)


@cache
def _file_digest(path: Path) -> str:
    with path.open("rb") as file:
        return hashlib.file_digest(file, "sha256").hexdigest()
