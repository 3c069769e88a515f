"""The writes that are killed and failed, and what may be found afterwards."""

import contextlib
import shutil

import pytest
from faults.subjects import (
    CODES,
    ENOUGH_TO_TUNE,
    NAME,
    SUBJECTS,
    add,
    assert_matches,
    assert_no_leftovers,
    contents,
    delete,
    filled,
)
from model import Model

import hashstore
from hashstore.engine.kind import Kind
from hashstore.engine.upkeep import due, merge_policy
from hashstore.kinds.vectors import orders


class Operation:
    """A write to `root / "store"`. `before` and `after` are models, or None for no index."""

    batches = (30, 12, 5)
    is_slow = False

    def __init__(self, subject, template):
        self.subject, self._template = subject, template
        template.mkdir()
        self.before = self.prepare(template / "store")
        self.after = self.expected()

    @staticmethod
    def set_limits(monkeypatch):
        """Lower the engine's thresholds, so that a small index takes the steps of a large one."""

    def takes_every_step(self):
        return self.subject is CODES and not self.is_slow

    def prepare(self, path):
        with hashstore.open(path) as store:
            return filled(self.subject, store, self.batches)[1]

    def expected(self):
        after = self.before.copy()
        self.change(after)
        return after

    def change(self, target):
        """Make the change to an index or a model."""

    def copy_to(self, root):
        shutil.rmtree(root, ignore_errors=True)
        shutil.copytree(self._template, root)
        return root

    @contextlib.contextmanager
    def ready(self, root):
        """Yields the write, and a function that gives the same handle's index, if it has one."""
        with hashstore.open(root / "store") as store:
            index = self.subject.open(store) if self.before else None
            yield lambda: self.run(store, index), lambda: self.index_in(store, index)

    def run(self, store, index):
        self.change(index)

    def index_in(self, store, index=None):
        if NAME not in store:
            return None
        return self.subject.open(store) if index is None else index

    def outcome(self, index, acknowledged):
        """The model that an index matches, which must be a permitted one."""
        permitted = [self.after] if acknowledged else [self.before, self.after]
        if index is None:
            assert None in permitted
            return None
        assert any(permitted)
        return assert_matches(self.subject, index, *filter(None, permitted))

    def assert_recovers(self, root, acknowledged):
        """The write is whole or absent, nothing is left over, and the store takes more."""
        assert_no_leftovers(root / "store")
        with hashstore.open(root / "store") as store:
            model = self.outcome(self.index_in(store), acknowledged)
            index = self.subject.open(store)
            model = model.copy() if model else Model(self.subject.multi)
            for target in (index, model):
                add(self.subject, target, range(900, 902))
            assert contents(self.subject, index) == list(model.items.items())


class Create(Operation):
    def prepare(self, path):
        return None

    def expected(self):
        return Model(self.subject.multi)

    @contextlib.contextmanager
    def ready(self, root):
        with contextlib.ExitStack() as stack:

            def opened():
                return stack.enter_context(hashstore.open(root / "store"))

            yield lambda: self.subject.open(opened()), lambda: self.index_in(opened())


class FirstAdd(Operation):
    batches = ()

    def change(self, target):
        add(self.subject, target, range(3))


class Add(Operation):
    """Replaces a key, and completes a checksummed block."""

    def change(self, target):
        items = [self.subject.item(number) for number in (100, 101)]
        keys = [self.subject.key(number) for number in (1, 101)]
        target.add_many(items, keys, ["x" * 40_000, None], replace=True)


class Delete(Operation):
    def change(self, target):
        delete(self.subject, target, range(0, 47, 5))


class Transaction(Operation):
    def change(self, target):
        add(self.subject, target, [100])
        delete(self.subject, target, [2, 100])
        add(self.subject, target, [103])

    def run(self, store, index):
        with index.transaction():
            self.change(index)


class Merge(Operation):
    batches = (9, 9, 5)

    def change(self, target):
        add(self.subject, target, range(102, 108), replace=True)


class InBackground(Operation):
    """A write whose upkeep is a merge; or for vectors a new fit, whose table gets a file."""

    batches = (9, 9, 5)

    @staticmethod
    def set_limits(monkeypatch):
        monkeypatch.setattr(Kind, "quick_rows", lambda *_: 0)
        monkeypatch.setattr(merge_policy, "ROWS_PER_ROW_WRITTEN", 0.001)
        monkeypatch.setattr(orders, "FEWEST_ROWS_TUNED", 20)

    def takes_every_step(self):
        return self.subject is SUBJECTS["vectors"]

    def prepare(self, path):
        model = super().prepare(path)
        if self.takes_every_step():
            with hashstore.open(path) as store:
                store[NAME].tune(method="bounds")
        return model

    def change(self, target):
        add(self.subject, target, range(102, 114), replace=True)

    def run(self, store, index):
        self.change(index)
        if worker := index._engine.keeper._worker:
            worker.join()


class CompactInBackground(InBackground):
    batches = (5,)

    @staticmethod
    def set_limits(monkeypatch):
        InBackground.set_limits(monkeypatch)
        monkeypatch.setattr(due, "LEAST_DEAD_BYTES", 1 << 16)

    def takes_every_step(self):
        return False

    def prepare(self, path):
        with hashstore.open(path) as store:
            index, model = filled(self.subject, store, self.batches)
            for target in (index, model):
                target.add_many([self.subject.item(60)], [self.subject.key(60)], [bytes(1 << 17)])
        return model

    def change(self, target):
        delete(self.subject, target, [60])


class Compact(Operation):
    def run(self, store, index):
        index.compact()


class Tune(Operation):
    """After its fitting, this takes the steps of a compaction."""

    batches = ENOUGH_TO_TUNE
    is_slow = True

    def run(self, store, index):
        self.subject.tune(index)


class Drop(Operation):
    def expected(self):
        return None

    def run(self, store, index):
        if NAME in store:
            store.drop(NAME)


class Backup(Operation):
    batches = (5,)  # Without tables, which would only repeat the steps of a compaction.

    def run(self, store, index):
        if not (store.path.parent / "copy" / "hashstore.txt").exists():
            store.backup(store.path.parent / "copy")

    def assert_recovers(self, root, acknowledged):
        assert (root / "copy" / "hashstore.txt").exists() or not acknowledged
        with self.ready(root) as (back_up, index):
            self.outcome(index(), acknowledged)
            back_up()  # Again, over what was left, unless the copy is there.
        assert_no_leftovers(root / "copy")
        with hashstore.open(root / "copy", readonly=True) as copy:
            self.outcome(self.index_in(copy), acknowledged=True)


OPERATIONS = (Create, FirstAdd, Add, Delete, Transaction, Merge, InBackground, CompactInBackground)
OPERATIONS += (Compact, Tune, Drop, Backup)
every_operation = pytest.mark.parametrize("kind", OPERATIONS, ids=lambda kind: kind.__name__)
