import os
import tempfile
from pathlib import Path

import pytest

from hashstore.storage import segment_writer


@pytest.fixture
def tmp_path(tmp_path):
    """In memory where that is possible: these tests model syncs, and need not wait for them."""
    parent = "/dev/shm" if os.access("/dev/shm", os.W_OK) else tmp_path
    with tempfile.TemporaryDirectory(dir=parent) as directory:
        yield Path(directory)


@pytest.fixture
def operation(kind, subject, tmp_path, tiny_segments, monkeypatch):
    # A few tables a commit, as in a large segment.
    monkeypatch.setattr(segment_writer, "_BYTES_A_COMMIT", 1000)
    prepared = kind(subject, tmp_path / "template")
    prepared.assert_recovers(prepared.copy_to(tmp_path / "warm"), False)  # Loads the kernels.
    return prepared
