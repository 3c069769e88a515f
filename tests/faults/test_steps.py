"""A kill, a loss of power and an I/O error at each step of each write."""

import contextlib
import errno
import itertools
import os
import shutil

from faults.boundary import Drive, dying_at, plant, watching, without_scraps
from faults.operations import every_operation
from faults.subjects import CODES, SUBJECTS, every_subject
from sharing.processes import CAN_FORK, Child

import hashstore


def chosen_steps(operation, root, most=None):
    """Every step for codes. The other kinds share the engine, and each takes a sample."""
    steps = []
    with operation.ready(operation.copy_to(root)) as (write, _), watching(steps.append):
        write()
    assert steps
    stride = len(steps) // (3 if operation.is_slow else 5) + 1
    if operation.takes_every_step():
        stride = 1
    if most:
        return range(len(steps) // (most + 1), len(steps), len(steps) // most + 1)
    return range(list(SUBJECTS.values()).index(operation.subject) % stride, len(steps), stride)


@every_subject
@every_operation
def test_a_writer_killed_at_any_step_leaves_the_write_whole_or_absent(operation, tmp_path):
    def write_until(root, fatal):
        with operation.ready(root) as (write, _), dying_at(fatal):
            write()

    most = None if CAN_FORK else 4 if operation.subject is CODES else 1  # A new process is slow.
    for fatal in chosen_steps(operation, tmp_path / "root", most):
        root = operation.copy_to(tmp_path / "root")
        killed = Child(write_until, root, fatal).was_killed()
        assert killed or operation.is_slow  # A tuning goes by timings, and its steps may vary.
        operation.assert_recovers(root, acknowledged=not killed)


@every_subject
@every_operation
def test_losing_power_at_any_step_loses_nothing_acknowledged(operation, tmp_path):
    root = operation.copy_to(tmp_path / "root")
    trees = {}

    def note(acknowledged):
        for tree in drive.after_power_loss():
            trees[without_scraps(tree)] = (tree, acknowledged)

    with operation.ready(root) as (write, _), contextlib.closing(Drive(root)) as drive:
        with watching(lambda name: note(False), drive.sync):
            write()
        note(True)

    assert len(trees) > 1
    for tree, acknowledged in trees.values():
        shutil.rmtree(root)
        plant(tree, root)
        operation.assert_recovers(root, acknowledged)


@every_subject
@every_operation
def test_an_io_error_at_any_step_is_whole_or_raises_and_the_handle_works_on(operation, tmp_path):
    for failing in chosen_steps(operation, tmp_path / "root"):
        # A full disk stays full, and so also fails the clearing up. An I/O error comes once.
        code = (errno.ENOSPC, errno.EIO)[failing % 2]
        count = itertools.count()

        def step(name, failing=failing, code=code, count=count):
            number = next(count)
            if number == failing or (number > failing and code == errno.ENOSPC):
                raise OSError(code, os.strerror(code))

        root = operation.copy_to(tmp_path / "root")
        with operation.ready(root) as (write, index):
            with watching(step):
                try:
                    write()
                    acknowledged = True
                except hashstore.StorageError as error:
                    assert (error.errno, type(error)) == (code, hashstore.StorageError)
                    acknowledged = False
            found = operation.outcome(index(), acknowledged)
            if not acknowledged and found is operation.before:
                write()
            operation.outcome(index(), acknowledged=True)
        operation.assert_recovers(root, acknowledged=True)
