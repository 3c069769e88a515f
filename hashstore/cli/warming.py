"""`hashstore warm`: compiles the kernels that the installation lacks for this processor."""

import contextlib
import os
import py_compile
import sys
from argparse import Namespace
from importlib.util import cache_from_source
from pathlib import Path

import hashstore
from hashstore.cli.output import progress_bar
from hashstore.errors import Error, StorageError
from hashstore.kernels.runtime import building, caching, levels, loading
from hashstore.kernels.runtime.image import Image


def warm(arguments: Namespace) -> int:
    level = levels.usable()[0]
    jobs = [building.Job(kernel, level) for kernel in loading.find_kernels()]
    if not jobs:
        raise Error("cannot find the kernels, because their source files are not installed")
    found = {job: job.sound_file(with_cache=True) for job in jobs}
    missing = [job for job in jobs if not found[job]]
    files = [_adopted(job, file) for job, file in found.items() if file] + _compile(missing)
    _cache_bytecode()

    folders = {Path(file).parent for file in files}
    print(f"{len(jobs)} kernels are cached, {len(missing)} of them newly compiled.")
    print(f"Processor: {level.name}")
    print(f"Folder: {', '.join(_outermost(folders))}")
    if Path(caching.user_folder()) in folders:
        print(
            "The package's own folder is not writable, so this cache serves only the present user. "
            "To serve all, run this as the user who installed hashstore, or set NUMBA_CACHE_DIR.",
            file=sys.stderr,
        )
    return 0


def _adopted(job: building.Job, file: str) -> str:
    """`NUMBA_CACHE_DIR` gets all that is not shipped, since it may outlast the other caches."""
    if os.environ.get("NUMBA_CACHE_DIR") and not file.startswith(caching.SHIPPED):
        chosen = job.kernel.cache_folders()[0]
        if os.path.dirname(file) != chosen and (image := caching.read(file)):
            with contextlib.suppress(StorageError):
                return caching.save(image, job.file_name(), [chosen])
    return file


def _compile(jobs: list[building.Job]) -> list[str]:
    """Compile kernels into the cache, and give their files."""
    files = []
    with (
        contextlib.closing(building.compile_all(jobs)) as outcomes,
        progress_bar("Compiling", "kernels", len(jobs), outcomes) as bar,
    ):
        for job, outcome in bar:
            if not isinstance(outcome, Image):
                raise Error(f"cannot compile the kernel {job.kernel.name}: {outcome}")
            try:
                files.append(caching.save(outcome, job.file_name(), job.kernel.cache_folders()))
            except StorageError as error:
                raise StorageError(
                    f"cannot cache the kernel {job.kernel.name}: {error}. Run this as the user "
                    "who installed hashstore, or set NUMBA_CACHE_DIR to a writable folder"
                ) from None
    return files


def _outermost(folders: set[Path]) -> list[str]:
    """The folders, with all those inside the kernels package given as that one."""
    package = Path(caching.SHIPPED).parent
    return sorted({str(package if package in folder.parents else folder) for folder in folders})


def _cache_bytecode() -> None:
    """Save Python's bytecode, for all of hashstore and for each imported module that has none.

    Some installers write none, and a process that cannot save it spends seconds compiling. The
    files are checked against the source's content, since copying into an image may change times.
    """
    for name in hashstore.__all__:  # Each brings in the libraries that it needs.
        getattr(hashstore, name)
    sources = set(map(str, Path(hashstore.__file__).parent.rglob("*.py")))
    for module in list(sys.modules.values()):
        source = getattr(module, "__dict__", {}).get("__file__") or ""
        if source.endswith(".py") and not os.path.exists(cache_from_source(source)):
            sources.add(source)
    by_content = py_compile.PycInvalidationMode.CHECKED_HASH
    for source in sources:
        with contextlib.suppress(OSError):  # A folder of another owner stays as it is.
            py_compile.compile(source, invalidation_mode=by_content, quiet=2)
