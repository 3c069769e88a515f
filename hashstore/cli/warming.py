"""`hashstore warm`: compiles every kernel ahead of time, so that no first search waits for it."""

import contextlib
import os
import py_compile
import sys
from argparse import Namespace
from importlib.util import cache_from_source
from pathlib import Path

import hashstore
from hashstore import kernels
from hashstore.cli.output import progress_bar
from hashstore.errors import StorageError


def warm(arguments: Namespace) -> int:
    found = kernels.runtime.loading.find_kernels()
    with progress_bar("Compiling", "kernels", len(found), found) as bar:
        for kernel in bar:
            kernel.load()
            if kernel.cache.file is None:
                raise StorageError(
                    f"cannot cache the kernel {kernel.name}: {kernel.cache.failure}. Run this as "
                    "the user who installed hashstore, or set NUMBA_CACHE_DIR to a writable folder"
                )
    _cache_bytecode()

    caching = kernels.runtime.caching
    compiled = sum(not kernel.cache.was_hit for kernel in found)
    folders = {kernel.cache.file.parent for kernel in found}
    print(f"{len(found)} kernels are cached, {compiled} of them newly compiled.")
    print(f"Processor: {caching.processor_name()}")
    print(f"Folder: {', '.join(_outermost(folders))}")
    if caching.user_folder() in folders:
        print(
            "The package's own folder is not writable, so this cache serves only the present user. "
            "To serve all, run this as the user who installed hashstore, or set NUMBA_CACHE_DIR.",
            file=sys.stderr,
        )
    return 0


def _outermost(folders: set[Path]) -> list[str]:
    """The folders, with all those inside the kernels package given as that one."""
    package = Path(kernels.__file__).parent
    return sorted({str(package if package in folder.parents else folder) for folder in folders})


def _cache_bytecode() -> None:
    """Save Python's bytecode, for all of hashstore and for each imported module that has none.

    Some installers write none, and a process that cannot save it spends seconds compiling. The
    files are checked against the source's content, since copying into an image may change times.
    """
    sources = set(map(str, Path(hashstore.__file__).parent.rglob("*.py")))
    for module in list(sys.modules.values()):
        source = getattr(module, "__dict__", {}).get("__file__") or ""
        if source.endswith(".py") and not os.path.exists(cache_from_source(source)):
            sources.add(source)
    by_content = py_compile.PycInvalidationMode.CHECKED_HASH
    for source in sources:
        with contextlib.suppress(OSError):  # A folder of another owner stays as it is.
            py_compile.compile(source, invalidation_mode=by_content, quiet=2)
