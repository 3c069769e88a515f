"""A run of small writes, which go through the journal, under every fault at every step."""

import contextlib
import errno
import itertools
import os
import shutil

import pytest
from faults.boundary import Drive, dying_at, plant, watching, without_scraps
from faults.subjects import (
    CODES,
    NAME,
    SUBJECTS,
    add,
    assert_matches,
    assert_no_leftovers,
    every_subject,
    filled,
    generation_of,
)
from faults.test_damage import cut, flip
from msgpack import fallback
from sharing.processes import CAN_FORK, Child, Flag, in_child, wait_to_be_killed

import hashstore
from hashstore.engine.upkeep import due
from hashstore.storage import disk, journal, spares
from hashstore.storage.arrays import tails_of
from hashstore.storage.journal import JOURNAL_FILE

pytestmark = pytest.mark.usefixtures("tiny_segments")


def write(subject, target, number, payload=None):
    """Adds or replaces one item. A negative number deletes one."""
    item, key = subject.item(abs(number)), subject.key(abs(number))
    if not isinstance(target, hashstore.Index):
        target.delete_many([key]) if number < 0 else target.add_many([item], [key], [payload], True)
    elif number < 0:
        target.delete(key)
    else:
        target.add(item, key, payload, replace=True)


class Run:
    """Starts a journal, completes a block in it, fills it, merges, and closes."""

    writes = ((100, "a"), (103, None), (106, "x" * 900), (-1, None), (2, "b"), (109, "y" * 1900))
    writes += ((112, None), (-100, None), (115, "c"))

    def __init__(self, subject, root):
        self.subject, self._template, self.root = subject, root / "template", root / "root"
        with hashstore.open(self._template / "store") as store:
            index, model = filled(subject, store, (9, 9, 3))
            for target in (index, model):
                write(subject, target, 50, "x" * 32_000)
            assert_matches(subject, index, model)
        self.models = [model]
        for arguments in self.writes:
            self.models.append(self.models[-1].copy())
            write(subject, self.models[-1], *arguments)

    def opened(self):
        shutil.rmtree(self.root, ignore_errors=True)
        return hashstore.open(shutil.copytree(self._template, self.root) / "store")

    def perform(self, store, acknowledge=lambda: None):
        index = self.subject.open(store)
        for arguments in self.writes:
            write(self.subject, index, *arguments)
            acknowledge()
        store.close()

    def chosen_steps(self):
        steps = []
        with self.opened() as store, watching(steps.append):
            self.perform(store)
        stride = 1 if self.subject is CODES else 4
        return range(list(SUBJECTS.values()).index(self.subject) % stride, len(steps), stride)

    def assert_recovers(self, acknowledged, readers=()):
        """Readers are right before any writer has come, and a writer then agrees with them."""
        permitted = self.models[acknowledged : acknowledged + 2]
        for options in (*readers, {}):
            with hashstore.open(self.root / "store", **options) as store:
                permitted = [assert_matches(self.subject, self.subject.open(store), *permitted)]
        assert_no_leftovers(self.root / "store")
        with hashstore.open(self.root / "store") as store:
            index, model = self.subject.open(store), permitted[0].copy()
            for target in (index, model):
                add(self.subject, target, range(900, 902))
            assert_matches(self.subject, index, model)


@pytest.fixture
def run(subject, tmp_path, monkeypatch):
    monkeypatch.setattr(journal, "SMALLEST_JOURNAL", 2048)
    return Run(subject, tmp_path)


@pytest.mark.parametrize("subject", [CODES], ids=["codes"])
def test_the_run_takes_every_step_that_it_claims(run):
    seen, stops = [], []

    def note():  # Not the snapshot itself, whose maps would keep the journal on Windows.
        seen.append(files.snapshot().manifest)
        stops.append(files.snapshot().journal_stop)

    with run.opened() as store:
        files = store[NAME]._files
        run.perform(store, note)
    assert seen[0].journal is None and stops[2] > 0
    assert len({manifest.journal[1] for manifest in seen[1:]}) > 1
    assert seen[1].arrays["records"][0] < 32 << 10 < seen[2].arrays["records"][0]
    assert seen[-1].last_segment > seen[0].last_segment
    assert not (generation_of(run.root / "store") / JOURNAL_FILE).exists()


@every_subject
def test_losing_power_at_any_step_loses_nothing_even_for_readers(run):
    trees, count = {}, itertools.count(1)
    acknowledged = 0

    def note(*_):
        for tree in drive.after_power_loss():
            trees[without_scraps(tree)] = (tree, acknowledged)

    def acknowledge():
        nonlocal acknowledged
        acknowledged = next(count)
        note()

    with run.opened() as store, contextlib.closing(Drive(run.root)) as drive:
        with watching(note, drive.sync):
            run.perform(store, acknowledge)
        note()

    for tree, acknowledged in trees.values():
        shutil.rmtree(run.root)
        plant(tree, run.root)
        run.assert_recovers(acknowledged, [{"immutable": True}, {"readonly": True}])


@every_subject
def test_a_writer_killed_at_any_step_loses_nothing(run, tmp_path):
    def write_until(fatal, tally):
        with hashstore.open(run.root / "store") as store, dying_at(fatal):
            run.perform(store, lambda: (tally / str(len(os.listdir(tally)))).touch())

    for fatal in run.chosen_steps()[:: 1 if CAN_FORK else 9]:  # A new process is slow.
        (tally := tmp_path / f"tally-{fatal}").mkdir()
        with run.opened() as store:
            bystander = run.subject.open(store)
            assert Child(write_until, fatal, tally).was_killed()
            acknowledged = len(os.listdir(tally))
            assert_matches(run.subject, bystander, *run.models[acknowledged : acknowledged + 2])
        run.assert_recovers(acknowledged, [{"readonly": True}])


@every_subject
def test_an_io_error_at_any_step_fails_one_write_and_no_other(run):
    for failing in run.chosen_steps():
        count, model = itertools.count(), run.models[0]

        def step(name, failing=failing, count=count):
            if next(count) == failing:
                raise OSError(errno.EIO, os.strerror(errno.EIO))

        with run.opened() as store, watching(step):
            index = run.subject.open(store)
            for arguments in run.writes:
                after = model.copy()
                write(run.subject, after, *arguments)
                try:
                    write(run.subject, index, *arguments)
                    model = after
                except hashstore.StorageError as error:
                    assert error.errno == errno.EIO
                    model = assert_matches(run.subject, index, model, after)
            store.close()
        with hashstore.open(run.root / "store") as store:
            assert_matches(run.subject, run.subject.open(store), model)


def abandoned(path, subject=CODES):
    """A store whose writer ended without closing it, with some entries in its journal."""

    def fill():
        index, model = filled(subject, hashstore.open(path), (16,))
        for target in (index, model):
            write(subject, target, 50, "x" * 40_000)
        for target, number in itertools.product((index, model), (100, -1, 103)):
            write(subject, target, number, "y" * 500)
        snapshot = index._files.snapshot()
        entries = snapshot.journal.entries_before(snapshot.journal_stop)
        tails = tails_of(write for entry in entries for write in entry.writes)
        return model, {name: start for name, (start, _) in tails.items()}, snapshot.journal_stop

    return in_child(fill)


@every_subject
@pytest.mark.parametrize("loss", ["cut", "zeros", "noise"])
def test_bytes_that_never_reached_the_arrays_come_from_the_journal(subject, loss, tmp_path):
    model, sizes, _ = abandoned(tmp_path, subject)
    assert "records.bin" in sizes
    for name, synced in sizes.items():
        file = generation_of(tmp_path) / name
        lost = file.stat().st_size - synced
        cut(file, synced)
        with open(file, "ab") as opened:
            opened.write({"cut": b"", "zeros": bytes(lost), "noise": os.urandom(lost + 9)}[loss])

    with hashstore.open(tmp_path, readonly=True) as store:
        reader = subject.open(store)
        assert_matches(subject, reader, model)
        in_child(lambda: write(subject, subject.open(hashstore.open(tmp_path)), 106))
        write(subject, model, 106)
        assert_matches(subject, reader, model)


def test_a_changed_byte_in_the_journal_is_reported_or_harmless(tmp_path):
    model, _, stop = abandoned(tmp_path)
    file, reported = generation_of(tmp_path) / JOURNAL_FILE, 0
    for offset in range(0, stop + 30, 7):
        flip(file, offset)
        try:
            with hashstore.open(tmp_path, readonly=True) as store:
                assert list(store[NAME]) == list(model.items)
        except hashstore.CorruptionError as error:
            assert str(file) in str(error)
            reported += 1
        flip(file, offset)
    assert reported > 0.9 * stop / 7

    for harm in (lambda: cut(file, stop), file.unlink):
        harm()
        with pytest.raises(hashstore.CorruptionError, match=JOURNAL_FILE):
            hashstore.open(tmp_path)[NAME]


def test_an_entry_whose_writer_died_before_marking_it_is_kept_by_the_next(tmp_path):
    model, _, _ = abandoned(tmp_path)
    index, watcher = (hashstore.open(tmp_path)[NAME] for _ in range(2))

    def write_until_synced(syncing):
        disk.File.sync = lambda file: (syncing.set(), wait_to_be_killed())
        write(CODES, index, 106)

    with Child(write_until_synced, syncing := Flag()):
        syncing.wait()
        assert CODES.key(106) not in index and CODES.key(106) not in watcher
    write(CODES, model, 106)
    assert_matches(CODES, hashstore.open(tmp_path, readonly=True)[NAME], model)
    for target in (index, model):
        write(CODES, target, 109)
    assert_matches(CODES, watcher, model)


@every_subject
def test_an_error_at_any_step_of_an_automatic_compaction_fails_no_write(
    subject, tmp_path, monkeypatch, caplog
):
    monkeypatch.setattr(due, "LEAST_DEAD_BYTES", 1 << 16)

    def delete_failing_at(failing):
        count, path = itertools.count(), tmp_path / str(failing)

        def step(name):
            if len(list(path.glob("indexes/*/generation-*"))) > 1 and next(count) >= failing:
                raise OSError(errno.ENOSPC, os.strerror(errno.ENOSPC))

        with hashstore.open(path) as store:
            index, model = filled(subject, store, (5,))
            for target in (index, model):
                write(subject, target, 50, bytes(1 << 19))
            with watching(step):
                write(subject, index, -50)
            write(subject, model, -50)
            assert_matches(subject, index, model)
            return index.info().deleted_rows == 0

    outcomes = [delete_failing_at(failing) for failing in (*range(0, 40, 5), 1000)]
    assert not outcomes[0] and outcomes[-1]
    assert "compaction failed" in caplog.text


def test_an_entry_that_was_interrupted_while_packed_leaves_nothing_behind(store):
    class Interrupted(fallback.Packer):
        """As msgpack without its C extension, stopped before it has emptied its buffer."""

        def pack(self, entry):
            if strikes:
                strikes.clear()
                self._pack(entry)
                raise KeyboardInterrupt
            return super().pack(entry)

    index, strikes = store.codes("codes", 64), []
    index.add(0), index.add(1), index.add(2)
    spares.keep(journal.Journal, Interrupted())
    index.add(3)
    strikes.append(1)
    with pytest.raises(KeyboardInterrupt):
        index.add(100)
    index.add(4)

    with hashstore.open(store.path, readonly=True) as other:
        assert [record.key for record in other["codes"].records()] == [0, 1, 2, 3, 4]
        assert other["codes"].search(4, k=1)[0].distance == 0
