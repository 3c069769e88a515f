import pytest

from hashstore.storage import segment_writer, table_files


@pytest.fixture
def tmp_path(memory_path):
    """These tests model syncs, and need not wait for them."""
    return memory_path


@pytest.fixture
def operation(kind, subject, tmp_path, tiny_segments, monkeypatch):
    # A few tables a commit, as in a large segment.
    monkeypatch.setattr(segment_writer, "_BYTES_PER_COMMIT", 1000)
    monkeypatch.setattr(table_files, "SMALLEST_BYTES", 0)
    kind.set_limits(monkeypatch)
    prepared = kind(subject, tmp_path / "template")
    prepared.assert_recovers(prepared.copy_to(tmp_path / "warm"), False)  # Loads the kernels.
    return prepared
