"""A process imports only what its call needs, and may fork at any point of that."""

import subprocess
import sys

import pytest
from sharing.processes import PATIENCE, needs_fork

import hashstore

HEAVY = {"numba", "llvmlite", "tqdm", "numpy.random"}
OTHER_KINDS = {"hashstore.kinds.vectors.index", "hashstore.kinds.objects.index"}
COMMAND = "from hashstore.cli import main; assert main(sys.argv[1:]) == 0"


def run(script, *arguments):
    command = [sys.executable, "-c", f"import sys\n{script}", *arguments]
    return subprocess.check_output(command, text=True, timeout=PATIENCE)


def imported_by(script, *arguments):
    return set(run(f"{script}\nprint(*sys.modules)", *arguments).splitlines()[-1].split())


@pytest.mark.parametrize("script", ["import hashstore", COMMAND])
def test_the_package_and_the_commands_help_import_no_library(script):
    assert not imported_by(script, "--help") & {*HEAVY, "numpy", "lmdb"}


def test_a_search_imports_neither_the_compiler_nor_other_kinds(tmp_path):
    with hashstore.open(tmp_path) as store:
        store.codes("codes", 64).add_many(range(100))
        store["codes"].search(7)  # Compiling it would import more.
    script = "import hashstore; assert hashstore.open(sys.argv[1])['codes'].search(7)[0].key == 7"

    assert not imported_by(script, tmp_path) & (HEAVY | OTHER_KINDS)
    assert not imported_by(COMMAND, "search", tmp_path, "codes", "0" * 16) & (HEAVY | OTHER_KINDS)


def test_every_export_is_there_before_its_first_use():
    script = """
import hashstore
assert set(hashstore.__all__) <= set(dir(hashstore)) and not hasattr(hashstore, "misspelt")
assert hashstore.results.Hit is hashstore.Hit
from hashstore import *
print(*(name for name in hashstore.__all__ if name in globals()))
"""
    assert run(script).split() == hashstore.__all__


@needs_fork
def test_a_child_forked_during_the_first_import_can_use_the_package(tmp_path):
    script = """
import os, threading, hashstore
importing = threading.Event()
sys.addaudithook(lambda event, what: event == "import" and what[0] == "numpy" and importing.set())
threading.Thread(target=lambda: hashstore.open).start()
importing.wait()
if os.fork() == 0:
    os._exit(len(hashstore.open(sys.argv[1]).names()))
print(os.wait()[1])
"""
    assert run(script, tmp_path) == "0\n"


@needs_fork
def test_a_writer_that_fork_waits_for_can_still_load_a_module():
    script = """
import os, threading
from hashstore import forking
is_forking, written = threading.Event(), threading.Event()
def write():
    is_forking.wait()
    forking.load("colorsys")
    written.set()
forking.guard(forking.Gate(lambda: (is_forking.set(), written.wait()), list, list))
threading.Thread(target=write).start()
if os.fork() == 0:
    os._exit("colorsys" not in sys.modules)
print(os.wait()[1])
"""
    assert run(script) == "0\n"
