"""How kernels are found, compiled and cached, and what happens when any of that goes wrong."""

import ast
import compileall
import importlib
import os
import pkgutil
import subprocess
import sys
from pathlib import Path

import numba
import numpy as np
import pytest
from installation import copy_package
from sharing.processes import PATIENCE, needs_fork, needs_signals

from hashstore import kernels
from hashstore.kernels.runtime import caching, levels, loading, sources

KERNELS = Path(kernels.__file__).parent
PRELUDE = """
import os, sys
from hashstore import kernels
doubling = kernels.novel.nested.doubling
"""
DOUBLE = "print(doubling.double(21), 'numba' in sys.modules)"


class Copy:
    """A copy of the package with nothing compiled, and a cache folder of its own."""

    def __init__(self, folder):
        self.folder, self.cache = folder, folder / "cache/hashstore"
        self.source = folder / "hashstore/kernels/novel/nested/doubling.py"
        copy_package(folder)

    def run(self, script=DOUBLE, **settings):
        own = {"NUMBA_CACHE_DIR": str(self.cache.parent), "XDG_CACHE_HOME": str(self.folder)}
        done = subprocess.run(
            [sys.executable, "-c", PRELUDE + script],
            cwd=self.folder,
            env=os.environ | own | settings,
            capture_output=True,
            text=True,
            timeout=PATIENCE,
            check=False,
        )
        self.log = done.stderr
        assert done.returncode == 0, done.stderr
        return done.stdout.strip()

    def has_to_compile(self, **settings):
        assert self.run(**settings) == "42 False"
        return "is compiling" in self.log

    def edit(self, old, new, file=None):
        file = file or self.source
        assert old in file.read_text("utf-8")
        file.write_text(file.read_text("utf-8").replace(old, new), "utf-8")


@pytest.fixture
def copy(tmp_path):
    return Copy(tmp_path)


def kernel_modules():
    found = pkgutil.walk_packages(kernels.__path__, "hashstore.kernels.")
    return [module.name for module in found if ".runtime" not in module.name and not module.ispkg]


def test_every_kernel_is_found_without_importing_it():
    declared = {
        value
        for module in kernel_modules()
        for value in vars(importlib.import_module(module)).values()
        if isinstance(value, loading.Kernel)
    }

    assert declared and set(loading.find_kernels()) == declared


def test_kernels_import_only_in_the_form_that_their_digest_follows():
    for file in KERNELS.rglob("*.py"):
        for node in ast.walk(ast.parse(file.read_bytes())):
            if isinstance(node, ast.Import):
                assert not any(a.name.startswith("hashstore") for a in node.names), file
            elif isinstance(node, ast.ImportFrom):
                assert node.level == 0, file


def test_each_constant_has_the_value_that_it_has_in_its_module():
    checked = 0
    for module in kernel_modules():
        stand_in = kernels
        for part in module.split(".")[2:]:
            stand_in = getattr(stand_in, part)
        for name, value in vars(importlib.import_module(module)).items():
            if name.isupper() and isinstance(value, int | float | np.dtype | np.ndarray):
                np.testing.assert_equal(getattr(stand_in, name), value, f"{module}.{name}")
                checked += 1
    assert checked > 50


def test_constants_are_read_without_numba(copy):
    constants = """import numpy as np
from hashstore.kernels.runtime.intrinsics import LANES as WIDTH
FIRST, _SECOND = range(2)
SIZES = [WIDTH * step for step in (FIRST, _SECOND)]
SIZES += [3]
PAIR = np.dtype([("words", "i8", SIZES[1])])
def _made():
    return 5
MADE = _made()
@kernel"""
    copy.edit("@kernel", constants)
    script = """
print(doubling.SIZES, doubling.PAIR.itemsize, "numba" in sys.modules)
print(doubling.MADE, hasattr(doubling, "ABSENT"), hasattr(kernels.novel, "absent"))
"""
    assert copy.run(script).splitlines() == ["[0, 16, 3] 128 False", "5 False False"]


@pytest.mark.parametrize(
    ("edited", "renames"),
    [
        ("methods.py", True),
        ("kernels/vectors/structs.py", True),
        ("kernels/runtime/intrinsics.py", True),
        ("kernels/runtime/jit.py", True),
        ("kernels/runtime/shortcuts.py", True),
        ("kernels/runtime/wrapper.py", True),
        ("kernels/runtime/linking.py", True),
        ("kernels/runtime/calling.py", True),
        ("kernels/hamming/search.py", False),
        ("kernels/runtime/loading.py", False),
        ("kernels/runtime/caching.py", False),
        ("store.py", False),
    ],
)
def test_only_an_edit_that_can_change_a_kernel_renames_its_file(edited, renames, monkeypatch):
    def read_edited(path):
        return read(path) + b"# An edit." if Path(path) == KERNELS.parent / edited else read(path)

    source, read = str(KERNELS / "vectors/qsrank.py"), sources.read
    before = sources.digest(source)
    monkeypatch.setattr(sources, "read", read_edited)

    assert (sources.digest(source, afresh=True) != before) == renames


def test_compiling_is_told_in_one_line_and_done_once_for_each_source(copy):
    assert copy.has_to_compile() and len(copy.log.splitlines()) == 1
    assert not copy.has_to_compile() and copy.log == ""
    assert "[cache] data loaded from" in copy.run(NUMBA_DEBUG_CACHE="1")

    copy.edit("2 * number", "3 * number")

    saved, answer = copy.run(NUMBA_DEBUG_CACHE="1").splitlines()
    assert "[cache] data saved to" in saved and answer == "63 False"


DAMAGE = {
    "empty": lambda content: b"",
    "cut in the checksum": lambda content: content[:9],
    "cut in half": lambda content: content[: len(content) // 2],
    "one byte short": lambda content: content[:-1],
    "zero-filled": lambda content: bytes(len(content)),
    "zeroed machine code": lambda content: content[:100] + bytes(100) + content[200:],
    "one bit flipped": lambda content: content[:150] + bytes([content[150] ^ 1]) + content[151:],
    "text": lambda content: b"not a kernel\n",
}


def test_a_damaged_or_misnamed_file_is_never_used_and_is_replaced(copy):
    copy.run()
    (file,) = copy.cache.iterdir()
    sound, misnamed = file.read_bytes(), copy.folder / "another.kernel"
    misnamed.write_bytes(sound)
    assert caching.read(str(file)) and caching.read(str(misnamed)) is None
    for name, damage in DAMAGE.items():
        file.write_bytes(damage(sound))
        assert caching.read(str(file)) is None, name

    assert copy.has_to_compile()
    assert not copy.has_to_compile()
    assert list(copy.cache.iterdir()) == [file]


def test_a_folder_that_refuses_the_write_is_passed_over_and_keeps_no_draft(copy):
    copy.run()
    (file,) = copy.cache.iterdir()
    file.unlink()
    file.mkdir()

    assert copy.has_to_compile()
    assert not copy.has_to_compile()
    assert list(copy.cache.iterdir()) == [file]


@pytest.mark.skipif(len(levels.usable()) < 3, reason="this processor runs too few levels")
def test_each_level_has_its_own_code_and_a_shipped_one_serves_better_processors(copy):
    copy.edit("@kernel", "from hashstore.kernels.runtime.intrinsics import has_feature\n@kernel")
    copy.edit("\n@kernel", "\nFACTOR = 2 + has_feature('popcnt')\n@kernel")
    copy.edit("2 * number", "FACTOR * number")
    assert copy.run(HASHSTORE_LEVEL="sse4") == "63 False"
    copy.cache.rename(copy.folder / "hashstore/kernels/_compiled")

    assert (copy.run(), copy.log) == ("63 False", "")
    assert copy.has_to_compile(NUMBA_CPU_NAME="generic")
    assert not copy.has_to_compile(HASHSTORE_LEVEL="generic")


def test_another_layout_of_python_objects_has_its_own_file(copy):
    copy.run()
    script = "kernels.runtime.caching._PYTHON = 'cpython', 32; print(doubling.double.from_disk())"

    assert copy.run(script) == "None"


def test_an_unknown_architecture_is_cached_and_loaded_without_numba(copy):
    unknown = "kernels.runtime.levels.TRIPLE, kernels.runtime.levels.LEVELS = '', []\n"

    assert copy.run(unknown + DOUBLE) == "42 False" and "(native)" in copy.log
    assert copy.run(unknown + DOUBLE) == "42 False" and copy.log == ""


def test_numbas_settings_for_other_functions_leave_kernels_alone(copy):
    assert copy.has_to_compile(NUMBA_DISABLE_JIT="1", NUMBA_OPT="0")
    assert not copy.has_to_compile()


@pytest.mark.skipif(not numba.__version__.startswith("0.68."), reason="this has no shortcuts")
def test_another_release_of_numba_compiles_without_shortcuts(copy):
    copy.edit("import numba\n", "import numba\nnumba.__version__ = '99.0'\n", runtime(copy, "jit"))
    runtime(copy, "shortcuts").write_text("raise RuntimeError")

    assert copy.has_to_compile()


def runtime(copy, module):
    return copy.folder / f"hashstore/kernels/runtime/{module}.py"


@pytest.mark.parametrize(
    ("module", "private"),
    [("compiling", "_get_module_for_linking"), ("wrapper", "numba.np.numpy_support")],
)
def test_a_numba_whose_private_parts_have_moved_still_runs_kernels(copy, module, private):
    copy.edit(private, "moved", runtime(copy, module))
    copy.edit("(types.int64))", "(types.int64), no_cfunc_wrapper=False)")
    script = """
from ctypes import CFUNCTYPE, c_int64
print(doubling.double(21), CFUNCTYPE(c_int64, c_int64)(doubling.double.entry_point())(4))
"""
    assert copy.run(script) == "42 8"
    assert "anew in each process" in copy.log and "moved" in copy.log


def test_a_program_that_cannot_start_python_compiles_for_itself(copy):
    script = """
import hashstore
sys.frozen = True
try:
    print(doubling.double(21))
except hashstore.Error as error:
    print(error)
"""
    assert copy.run(script) == "42" and "no Python interpreter" in copy.log
    assert "with NUMBA_DISABLE_JIT set" in copy.run(script, NUMBA_DISABLE_JIT="1")


def test_an_installation_with_only_bytecode_compiles_for_itself(copy):
    compileall.compile_dir(copy.folder / "hashstore", quiet=1, legacy=True)
    for source in list(copy.folder.rglob("*.py")):
        source.unlink()

    assert copy.run() == "42 True"


def test_a_mistake_in_a_kernel_raises_numbas_own_error(copy):
    copy.edit("2 * number", "misspelt")

    with pytest.raises(AssertionError, match=r"(?s)TypingError.*misspelt"):
        copy.run()


def test_threads_that_need_one_kernel_compile_it_once(copy):
    script = """
from concurrent.futures import ThreadPoolExecutor
print(*ThreadPoolExecutor(8).map(lambda number: doubling.double(number), range(8)))
"""
    saved, answers = copy.run(script, NUMBA_DEBUG_CACHE="1").splitlines()

    assert "data saved" in saved and answers == "0 2 4 6 8 10 12 14"


# Runs `interrupt` once, on the calling thread, as it starts to wait for the compiler's process.
WHILE_COMPILING = """
import pickle, signal, threading
def load(replies, load=pickle.load):
    pickle.load = load
    interrupt()
    return load(replies)
pickle.load = load
"""


@needs_fork
def test_a_child_forked_while_another_thread_compiles_does_not_wait_for_it(copy):
    script = """
waiting, forked = threading.Event(), threading.Event()
interrupt = lambda: (waiting.set(), forked.wait())
threading.Thread(target=lambda: print(doubling.double(2))).start()
waiting.wait()
if os.fork() == 0:
    os._exit(doubling.double(21))
print(os.waitstatus_to_exitcode(os.wait()[1]))
forked.set()
"""
    assert copy.run(WHILE_COMPILING + script).split() == ["42", "4"]


@needs_signals
def test_a_signal_handler_can_call_the_kernel_that_is_being_compiled(copy):
    script = """
signal.signal(signal.SIGUSR1, lambda *_: print(doubling.double(1)))
interrupt = lambda: signal.raise_signal(signal.SIGUSR1)
print(doubling.double(21))
"""
    assert copy.run(WHILE_COMPILING + script).split() == ["2", "42"]


def test_ctrl_c_while_compiling_leaves_no_reply_for_the_next_kernel(copy):
    copy.edit("2 * number", "2 * number\n@kernel(types.int64())\ndef seven():\n    return 7")
    script = """
interrupt = lambda: signal.raise_signal(signal.SIGINT)
try:
    doubling.double(1)
except KeyboardInterrupt:
    print(doubling.seven(), doubling.double(21))
"""
    assert copy.run(WHILE_COMPILING + script) == "7 42"


def test_a_call_that_interrupts_numba_on_its_own_thread_is_refused(copy):
    script = """
import hashstore
def interrupt(frame, event, argument):
    if frame.f_globals.get("__name__") == "numba.core.compiler" and frame.f_code.co_name[0] != "<":
        sys.setprofile(None)
        try:
            doubling.double(1)
        except hashstore.BusyError:
            print("busy")
sys.frozen = True
sys.setprofile(interrupt)
print(doubling.double(21))
"""
    assert copy.run(script).split() == ["busy", "42"]
