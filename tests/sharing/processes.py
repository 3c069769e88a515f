"""Real processes for tests. Forking is cheap once the kernels are loaded."""

import multiprocessing
import os
import signal
import threading
import traceback
from concurrent.futures import Future

# Only a hang waits this long.
PATIENCE = 120

forking = multiprocessing.get_context("fork")


class Child:
    """Runs `work(*arguments)` in a forked process, which is killed if the block leaves it."""

    def __init__(self, work, *arguments):
        self._outcome, sender = forking.Pipe(duplex=False)
        self.status = None
        self.pid = os.fork()
        if self.pid == 0:
            try:
                sender.send((work(*arguments), None))
            except BaseException:
                sender.send((None, traceback.format_exc()))
            finally:
                os._exit(0)
        sender.close()

    def result(self):
        value, failure = self._finish() or (None, f"the child ended with status {self.status}")
        assert failure is None, failure
        return value

    def was_killed(self):
        """Whether it ended by SIGKILL. Any other end but success is a failure."""
        outcome = self._finish()
        assert outcome[1] is None if outcome else self.status == -signal.SIGKILL, (
            outcome or self.status
        )
        return outcome is None

    def kill(self):
        os.kill(self.pid, signal.SIGKILL)
        assert self.was_killed()

    def _finish(self):
        with self:
            assert self._outcome.poll(PATIENCE), "the child hangs"
            try:
                outcome = self._outcome.recv()
            except EOFError:
                outcome = None
            self.status = os.waitstatus_to_exitcode(os.waitpid(self.pid, 0)[1])
        return outcome

    def __enter__(self):
        return self

    def __exit__(self, *_):
        if self.status is None:
            os.kill(self.pid, signal.SIGKILL)
            self.status = os.waitstatus_to_exitcode(os.waitpid(self.pid, 0)[1])
        self._outcome.close()


def in_child(work, *arguments):
    return Child(work, *arguments).result()


def in_thread(work, *arguments):
    """A future, on a thread that does not keep a failed test run alive."""
    future = Future()

    def run():
        try:
            future.set_result(work(*arguments))
        except BaseException as error:
            future.set_exception(error)

    threading.Thread(target=run, daemon=True).start()
    return future


class Flag:
    """An event between processes that survives the death of one that waits for it."""

    def __init__(self):
        self._receiver, self._sender = forking.Pipe(duplex=False)

    def set(self):
        self._sender.send_bytes(b"")

    def is_set(self):
        return self._receiver.poll()

    def wait(self):
        assert self._receiver.poll(PATIENCE), "the other process never got there"
