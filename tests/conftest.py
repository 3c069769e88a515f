import importlib
import os
import runpy
import signal
import sys
import tempfile
from pathlib import Path

import hypothesis
import pytest

import hashstore
from hashstore.engine.upkeep import merge_policy

hypothesis.settings.register_profile(
    "seeded",
    derandomize=True,
    database=None,
    deadline=None,
    suppress_health_check=list(hypothesis.HealthCheck),
)
hypothesis.settings.load_profile("seeded")

# A shell's background job starts with Ctrl-C ignored, which the tests' children would inherit.
signal.signal(signal.SIGINT, signal.default_int_handler)

if sys.platform == "win32":
    _STRICT = Path(__file__).with_name("strict_wine")
    runpy.run_path(str(_STRICT / "sitecustomize.py"))
    os.environ["PYTHONPATH"] = os.pathsep.join([str(_STRICT), os.environ.get("PYTHONPATH", "")])


def pytest_sessionstart():
    """Import now the modules that the library would import at their first use.

    One that was first imported while a test had patched a limit would copy the patched value, and
    keep it for all later tests. Tests of importing itself start a new process.
    """
    package = Path(hashstore.__file__).parent
    # These need numba, a whole framework or another system. They copy nothing that tests patch.
    left_out = {"kernels", "integrations", "system"}
    for file in sorted(package.rglob("*.py")):
        parts = file.relative_to(package).with_suffix("").parts
        if left_out.isdisjoint(parts):
            importlib.import_module(".".join(["hashstore", *parts]).removesuffix(".__init__"))


@pytest.fixture
def store(tmp_path):
    """An empty store. Every index in it must pass `check()` when the test ends."""
    with hashstore.open(tmp_path / "store") as opened:
        yield opened
    with hashstore.open(tmp_path / "store") as reopened:
        for name in reopened.names():
            assert reopened[name].check().problems == []


@pytest.fixture
def memory_path(tmp_path_factory):
    """An empty directory, in memory where that is possible."""
    parent = "/dev/shm" if os.access("/dev/shm", os.W_OK) else tmp_path_factory.getbasetemp()
    # Windows cannot remove a store that the test has left open.
    with tempfile.TemporaryDirectory(dir=parent, ignore_cleanup_errors=True) as directory:
        yield Path(directory).resolve()


@pytest.fixture
def tiny_segments(monkeypatch):
    """Makes a segment of every eight rows, so that small tests merge and probe."""
    monkeypatch.setattr(merge_policy, "SHORTEST_SEGMENT", 8)
    monkeypatch.setattr(merge_policy, "RATIO", 2)


@pytest.fixture
def no_merges(monkeypatch):
    """Leaves each segment as it was made, so that a small index has several."""
    monkeypatch.setattr(merge_policy, "RATIO", 0)


@pytest.fixture
def shared_data():
    """The folder of public data sets, which is not part of the project."""
    folder = os.environ.get("HASHSTORE_TEST_DATA")
    if not folder:
        pytest.skip("the public data sets are absent; set HASHSTORE_TEST_DATA to their folder")
    return Path(folder)
