"""A copy of the package outside the checkout, run as a container would run it."""

import os
import shutil
import stat
import subprocess
import sys
import sysconfig
import tempfile
from functools import cache
from pathlib import Path

import numpy
import pytest

import hashstore

NOBODY = 65534
PACKAGE = Path(hashstore.__file__).parent
LIBRARIES = Path(numpy.__file__).parents[1]
IS_ROOT = hasattr(os, "geteuid") and os.geteuid() == 0
NEW_KERNEL = """
from numba import types
from hashstore.kernels.runtime.jit import kernel

@kernel(types.int64(types.int64))
def double(number):
    return 2 * number
"""


def _is_public(path):
    return all(folder.stat().st_mode & stat.S_IXOTH for folder in (path, *path.parents))


needs_permissions = pytest.mark.skipif(
    os.name != "posix" or (IS_ROOT and not _is_public(LIBRARIES)),
    reason="this takes POSIX permissions, and for root, libraries that another user can read",
)


def copy_package(site):
    """The source alone, with one more kernel in a package that no list knows of."""
    left_out = shutil.ignore_patterns("__pycache__", "_compiled")
    shutil.copytree(PACKAGE, site / "hashstore", ignore=left_out)
    nested = site / "hashstore/kernels/novel/nested"
    nested.mkdir(parents=True)
    for package in (nested.parent, nested):
        shutil.copy(PACKAGE / "kernels/common/__init__.py", package)
    (nested / "doubling.py").write_text(NEW_KERNEL)


def copy_compiled_kernels(folder):
    """Gives a copy of the package this one's kernels, so that a test need not compile them."""
    from hashstore.kernels.runtime import loading

    folder.mkdir(parents=True)
    for kernel in loading.find_kernels():
        shutil.copy(kernel.loaded().file, folder)


@cache
def _public_python():
    """The interpreter and its home. They are copied if they are where only root can go."""
    program, library = Path(sys.executable).resolve(), Path(sysconfig.get_path("stdlib"))
    if not IS_ROOT or (_is_public(program) and _is_public(library)):
        return program, Path(sys.base_prefix), None
    keeper = tempfile.TemporaryDirectory()
    home = Path(keeper.name)
    home.chmod(0o755)
    unused = shutil.ignore_patterns("test", "site-packages", "config-*", "idlelib", "*.opt-*")
    copied = shutil.copytree(library, home / library.relative_to(sys.base_prefix), ignore=unused)
    for shared in library.parent.glob("libpython*.so*"):
        shutil.copy(shared, copied.parent)
    return Path(shutil.copy(program, home)), home, keeper


class Installation:
    """`run` starts a process that has no home, and can write only to a `scratch` folder."""

    def __init__(self):
        self._keeper = tempfile.TemporaryDirectory()  # Others cannot enter pytest's own folders.
        self.root = Path(self._keeper.name).resolve()
        self.site = self.root / "site"
        self.scratch = self.root / "scratch"
        self.scratch.mkdir()

    def __enter__(self):
        return self

    def __exit__(self, *details):
        self._keeper.cleanup()

    def seal(self, *, with_scratch=False):
        """Make the package read-only, with other file times, as building an image may."""
        self.root.chmod(0o755)
        self.scratch.chmod(0o777)
        for top in (self.site, self.scratch)[: 1 + with_scratch]:
            for path in (top, *top.rglob("*")):
                path.chmod(0o555)
                os.utime(path, (1e9, 1e9))

    def unseal(self):
        for path in (self.site, *self.site.rglob("*")):
            path.chmod(0o755)

    def run(self, *arguments, as_owner=False, **settings):
        program, home, _ = _public_python()
        environment = {
            "PYTHONPATH": os.pathsep.join(map(str, [self.site, LIBRARIES])),
            "PYTHONHOME": str(home),
            "PYTHONDONTWRITEBYTECODE": "1",
            "LD_LIBRARY_PATH": f"{home / 'lib'}:{os.environ.get('LD_LIBRARY_PATH', home)}",
            "HOME": f"{os.devnull}/home",
            "OMP_NUM_THREADS": "1",
        }
        for name in {"HASHSTORE_LEVEL", "NUMBA_CPU_NAME"} & os.environ.keys():
            environment[name] = os.environ[name]
        nobody = {"user": NOBODY, "group": NOBODY, "extra_groups": []}
        return subprocess.run(
            [program, "-S", *arguments],
            env=environment | {name: str(value) for name, value in settings.items()},
            cwd=self.site,
            capture_output=True,
            text=True,
            check=False,
            **(nobody if IS_ROOT and not as_owner else {}),
        )
