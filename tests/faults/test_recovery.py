"""Recovery never destroys what it cannot explain."""

import errno
import os
import shutil

import lmdb
import numpy as np
import pytest
from faults.subjects import generation_of
from sharing.processes import in_child

import hashstore
from hashstore.storage.environment import Environment
from hashstore.storage.journal import JOURNAL_FILE

SECTOR = 512


def sizes(path):
    return {file.name: file.stat().st_size for file in generation_of(path).glob("*.bin")}


# The payloads decide where entries begin: across sectors, or exactly on them.
@pytest.mark.parametrize("payload_bytes", [1, 240, 700])
@pytest.mark.parametrize("filling", [0x00, 0xFF])
def test_damage_to_any_sector_of_a_journal_is_harmless_or_refused(tmp_path, payload_bytes, filling):
    expected = {f"k{number}": "x" * (payload_bytes + number % 9 * 8) for number in range(14)}

    def write_and_leave():
        index = hashstore.open(tmp_path / "whole").codes("codes", 64)
        for key, payload in expected.items():
            index.add(1, key, payload)

    in_child(write_and_leave)
    journal, refused = (generation_of(tmp_path / "whole") / JOURNAL_FILE).read_bytes(), 0
    for start in range(0, len(journal), SECTOR):
        path = shutil.copytree(tmp_path / "whole", tmp_path / str(start))
        damaged = journal[:start] + bytes([filling]) * SECTOR + journal[start + SECTOR :]
        (generation_of(path) / JOURNAL_FILE).write_bytes(damaged)
        try:
            with hashstore.open(path) as store:
                assert {key: payload for key, _, payload in store["codes"].records()} == expected
        except hashstore.CorruptionError as error:
            refused += 1
            assert JOURNAL_FILE in str(error)
            assert (generation_of(path) / JOURNAL_FILE).read_bytes() == damaged
        assert sizes(path) == sizes(tmp_path / "whole")
        shutil.rmtree(path)
    assert refused > 3


def test_a_header_that_failed_cannot_come_back_to_undo_later_writes(tmp_path, monkeypatch):
    """LMDB reports a failed write of its header, which the disk may hold all the same."""
    events, real_apply = [], Environment._apply

    class Watched:
        def __init__(self, environment):
            self._environment = environment

        def __getattr__(self, name):
            events.append(name)
            return getattr(self._environment, name)

    def fail_once(self, environment, changes):
        if "failed" in events:
            events.append("committed")
            return real_apply(self, environment, changes)
        events.append("failed")
        error = lmdb.Error(os.strerror(errno.EIO))
        error.code = errno.EIO
        raise error

    with hashstore.open(tmp_path) as store:
        index, real_write = store.codes("codes", 64), Environment._write
        for number in range(5):
            index.add(number)
        monkeypatch.setattr(Environment, "_apply", fail_once)
        monkeypatch.setattr(
            Environment,
            "_write",
            lambda self, work: real_write(self, lambda own: work(Watched(own))),
        )
        with pytest.raises(hashstore.StorageError):
            index.add_many(np.arange(5000))
        assert "sync" in events[events.index("failed") :]

        index.add(5)

        assert "committed" in events  # A new header has replaced the doubtful one.
        assert list(index) == list(range(6))
