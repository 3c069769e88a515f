"""A wheel runs without compiling, read-only and with no home.

Set HASHSTORE_TEST_WHEEL to test a finished wheel, at every level that it has for this processor.
"""

import os
import shutil
import subprocess
import sys
import sysconfig
import zipfile
from pathlib import Path

import pytest
from installation import Installation, copy_compiled_kernels, copy_package, needs_permissions

from hashstore.kernels.runtime import levels, loading

ROOT = Path(__file__).parents[1]
BUILD = "from setuptools import build_meta; build_meta.build_wheel('dist')"
ANSWERS = """
import runpy, sys
sys.path.append(sys.argv.pop(1))
runpy.run_module("portable_answers")
assert not {"numba", "llvmlite"} & sys.modules.keys()
"""
DOUBLE = "from hashstore import kernels; print(kernels.novel.nested.doubling.double(21))"


@pytest.fixture
def source(tmp_path):
    """A project whose last build has left all kernels but one, and things that are out of date."""
    pytest.importorskip("setuptools", "77")
    copy_package(tmp_path)
    for name in ("pyproject.toml", "setup.py", "README.md", "LICENSE"):
        shutil.copy(ROOT / name, tmp_path)
    built = tmp_path / "build/lib/hashstore"
    copy_compiled_kernels(built / "kernels/_compiled")
    (built / "kernels/_compiled/outdated.kernel").touch()
    (built / "outdated.py").touch()
    return tmp_path


def build(source, **settings):
    environment = os.environ | {"HASHSTORE_BUILD_LEVELS": "", "PYTHONPATH": ""} | settings
    options = {"cwd": source, "env": environment, "capture_output": True, "text": True}
    done = subprocess.run([sys.executable, "-c", BUILD], check=False, **options)
    return next(source.glob("dist/*.whl"), None), done.stdout + done.stderr


def install(wheel):
    installed = Installation()
    with zipfile.ZipFile(wheel) as archive:
        archive.extractall(installed.site)
    for name in ("portable_answers.py", "model.py"):
        shutil.copy(ROOT / "tests" / name, installed.root)
    installed.seal()
    return installed


@needs_permissions
def test_each_level_of_a_wheel_gives_the_same_answers_without_compiling(request):
    wheel = os.environ.get("HASHSTORE_TEST_WHEEL") or build(request.getfixturevalue("source"))[0]
    with install(wheel) as installed:

        def answers(action, level):
            arguments = (installed.root, action, installed.scratch / "store")
            done = installed.run("-c", ANSWERS, *arguments, HASHSTORE_LEVEL=level.name)
            assert (done.returncode, done.stderr) == (0, "")
            return done.stdout

        best, *lesser = levels.usable()
        expected = answers("make", best)
        assert len(expected.splitlines()) > 10
        for level in lesser:
            if any(installed.site.rglob(f"*-{level.name}-{'?' * 20}.kernel")):
                assert answers("read", level) == expected, level.name
        assert "0 of them newly compiled" in installed.run("-m", "hashstore", "warm").stdout


def test_a_wheel_has_each_kernel_and_nothing_outdated_and_runs_as_a_zip_archive(source):
    wheel, _ = build(source)
    with zipfile.ZipFile(wheel) as archive:
        names = archive.namelist()
    options = {"cwd": wheel.parent, "capture_output": True, "text": True}
    environment = os.environ | {"PYTHONPATH": str(wheel)}
    done = subprocess.run([sys.executable, "-c", DOUBLE], env=environment, check=True, **options)

    assert sysconfig.get_platform().rpartition("-")[2] in wheel.name and "py3-none" in wheel.name
    assert sum(name.endswith(".kernel") for name in names) == len(loading.find_kernels()) + 1
    assert not [name for name in names if "outdated" in name]
    assert (done.stdout, done.stderr) == ("42\n", "")


@needs_permissions
def test_a_build_that_cannot_compile_gives_a_wheel_that_compiles_at_first_use(source):
    (source / "broken").mkdir()
    (source / "broken/numba.py").write_text("raise ImportError('numba is broken')")

    wheel, printed = build(source, PYTHONPATH=str(source / "broken"))

    assert "numba is broken" in printed and "will compile at first use" in printed
    with install(wheel) as installed:
        done = installed.run("-c", DOUBLE, HOME=installed.scratch)
    assert done.stdout == "42\n" and "is compiling" in done.stderr


def test_a_build_fails_if_it_cannot_give_the_levels_that_were_asked_for(source):
    wheel, printed = build(source, HASHSTORE_BUILD_LEVELS="avx3")

    assert wheel is None and "names the level 'avx3'" in printed
