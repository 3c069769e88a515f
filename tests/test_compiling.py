"""How kernels are compiled and cached, and how a damaged cache heals."""

import os
import subprocess
import sys
import zipfile
from pathlib import Path

import numba
import pytest

from hashstore.kernels.runtime import jit, loading, sources

SCRIPT = """
import sys, numba, numpy as np
numba.__version__ = sys.argv[1] or numba.__version__
from hashstore.kernels.common import groups

parents = np.arange(4)
groups.unite(np.array([3, 2]), np.array([2, 1]), parents)
(root,) = groups._root.overloads.values()
print(parents.tolist(), bool(root.library.get_pointer_to_function(root.fndesc.llvm_func_name)))
"""


def compile_afresh(folder, version):
    environment = os.environ | {"NUMBA_CACHE_DIR": str(folder)}
    command = [sys.executable, "-c", SCRIPT, version]
    return subprocess.check_output(command, env=environment, text=True).strip()


@pytest.mark.skipif(not loading.HAS_SHORTCUTS, reason="this release of numba has no shortcuts")
def test_a_part_has_no_unoptimised_code_for_a_kernel_to_call(tmp_path):
    assert compile_afresh(tmp_path, "") == "[0, 1, 1, 2] False"


def test_another_release_of_numba_compiles_without_shortcuts(tmp_path):
    assert compile_afresh(tmp_path, "99.0.0") == "[0, 1, 1, 2] True"


@pytest.mark.parametrize(
    ("edited", "renames"),
    [
        ("methods.py", True),
        ("kernels/vectors/structs.py", True),
        ("kernels/runtime/intrinsics.py", True),
        ("kernels/runtime/jit.py", True),
        ("kernels/runtime/shortcuts.py", True),
        ("kernels/runtime/loading.py", False),
        ("kernels/runtime/caching.py", False),
        ("forking.py", False),
    ],
)
def test_only_an_edit_that_can_change_a_kernel_renames_its_cache(edited, renames, monkeypatch):
    def digest():
        sources._source_and_imports.cache_clear()
        return sources.source_digest.__wrapped__(sources._PACKAGE / "kernels/vectors/qsrank.py")

    before, read = digest(), Path.read_bytes
    with monkeypatch.context() as patch:
        extra = {sources._PACKAGE / edited: b"# An edit."}
        patch.setattr(Path, "read_bytes", lambda path: read(path) + extra.get(path, b""))
        assert (digest() != before) == renames
    assert digest() == before


def multiplier(factor):
    """A kernel that is declared anew, as it would be in another process."""

    @jit.kernel(numba.int64(numba.int64))
    def multiply(number):
        return factor * number

    return multiply


def is_served_from_cache(factor=2):
    kernel = multiplier(factor)
    assert kernel(21) == 21 * factor
    return kernel.cache.was_hit


@pytest.fixture
def cache_folder(tmp_path, monkeypatch):
    monkeypatch.setattr(numba.config, "CACHE_DIR", str(tmp_path))
    return tmp_path / "hashstore"


def zero_machine_code(content):
    """Damage that leaves a valid pickle. An object file starts early in it."""
    return content[:400] + bytes(300) + content[700:]


DAMAGE = {
    "empty": lambda content: b"",
    "cut in the checksum": lambda content: content[:9],
    "cut in half": lambda content: content[: len(content) // 2],
    "one byte short": lambda content: content[:-1],
    "zero-filled": lambda content: bytes(len(content)),
    "zeroed machine code": zero_machine_code,
    "one bit flipped": lambda content: content[:900] + bytes([content[900] ^ 1]) + content[901:],
    "text": lambda content: b"not a kernel\n",
}


@pytest.mark.parametrize("damage", DAMAGE)
def test_a_damaged_cache_file_is_replaced_and_then_used(damage, cache_folder):
    assert not is_served_from_cache()
    (file,) = cache_folder.iterdir()
    file.write_bytes(DAMAGE[damage](file.read_bytes()))

    assert not is_served_from_cache()
    assert is_served_from_cache()
    assert list(cache_folder.iterdir()) == [file]


def test_one_kernel_is_never_served_the_code_of_another(cache_folder):
    double, triple = multiplier(2), multiplier(3)
    assert (double(5), triple(5)) == (10, 15)
    assert is_served_from_cache(3)

    triple.cache.file.write_bytes(double.cache.file.read_bytes())

    assert not is_served_from_cache(3)


def test_a_kernel_that_cannot_be_saved_still_runs_and_leaves_no_draft(cache_folder):
    assert not is_served_from_cache()
    (file,) = cache_folder.iterdir()
    file.unlink()
    file.mkdir()

    kernel = multiplier(2)

    assert kernel(4) == 8
    assert kernel.cache.file is None and str(cache_folder) in kernel.cache.failure
    assert list(cache_folder.iterdir()) == [file]


def test_a_loaded_kernel_still_refuses_the_wrong_types(cache_folder):
    kernel = multiplier(2)
    assert kernel.load() is kernel.load()
    with pytest.raises(TypeError):
        kernel("21")


def test_loading_a_package_loads_each_of_its_kernels_and_no_other():
    script = """
from hashstore.kernels.runtime import jit, loading
jit.load_package("common")
print(*(kernel.name for kernel in loading.find_kernels() if kernel._compiled))
"""
    loaded = subprocess.check_output([sys.executable, "-c", script], text=True).split()

    files = (sources._PACKAGE / "kernels/common").rglob("*.py")
    assert len(loaded) == sum(file.read_text("utf-8").count("\n@kernel(") for file in files)
    assert all(name.startswith("hashstore.kernels.common.") for name in loaded)


def test_each_processor_has_its_own_file_in_a_shared_cache(tmp_path):
    script = """
from hashstore.kernels.common import groups
groups.unite.load()
print(groups.unite.cache.was_hit)
"""

    def was_hit(**settings):
        environment = os.environ | {"NUMBA_CACHE_DIR": str(tmp_path)} | settings
        return subprocess.check_output([sys.executable, "-c", script], env=environment).strip()

    hits = [was_hit(**settings) for settings in ({}, {"NUMBA_CPU_NAME": "generic"}) * 2]

    assert hits == [b"False", b"False", b"True", b"True"]


def test_a_kernel_in_a_zip_archive_is_cached_until_the_archive_changes(tmp_path):
    def digest(text):
        archive = tmp_path / "application.zip"
        with zipfile.ZipFile(archive, "w") as opened:
            opened.writestr(zipfile.ZipInfo("module.py"), text)
        sources._file_digest.cache_clear()
        return sources.source_digest.__wrapped__(archive / "module.py")

    assert digest("one") == digest("one") != digest("two")
    assert sources.source_digest(tmp_path / "absent.py") is None


def test_disabling_the_compiler_is_an_error_that_names_the_setting(tmp_path):
    script = """
import sys, hashstore
store = hashstore.open(sys.argv[1])
for index, item in (store.codes("codes", 64), 1), (store.vectors("vectors", 2), [1, 2]):
    try:
        index.add(item)
        index.search(item)
    except hashstore.Error as error:
        print(error)
"""
    options = {"env": os.environ | {"NUMBA_DISABLE_JIT": "1"}, "text": True, "capture_output": True}

    library = subprocess.run([sys.executable, "-c", script, tmp_path], check=True, **options)
    command = subprocess.run([sys.executable, "-m", "hashstore", "warm"], check=False, **options)

    assert library.stdout.count("cannot run with NUMBA_DISABLE_JIT") == 2
    assert command.returncode == 1
    assert "NUMBA_DISABLE_JIT" in command.stderr and "Traceback" not in command.stderr
