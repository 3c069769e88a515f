"""One index on disk: its pointer, its generations and its locks.

Locks are taken in one order: maintenance, writer, catalog. They live outside the index's
directory, so they outlast generations, and whoever gets one looks at the pointer again.

A call from a signal handler or a finalizer is treated as another thread's, but one that cannot
wait: where it needs what its own thread is using, it raises `BusyError`.
"""

from __future__ import annotations

import contextlib
import dataclasses
import os
import threading
from collections.abc import Callable, Iterator
from pathlib import Path
from threading import get_ident
from typing import Any, NamedTuple, NoReturn, TypeVar

from hashstore.errors import (
    BusyError,
    ClosedError,
    Error,
    InputError,
    ReadOnlyError,
    StorageError,
)
from hashstore.interrupts import BACKGROUND, clear_frames, interruptible
from hashstore.log import log
from hashstore.storage import disk, idle, leftovers, table_files
from hashstore.storage.draft import Draft, drafting
from hashstore.storage.environment import (
    LMDB_LOCK,
    Environment,
    Overtaken,
    Reader,
    holds_lmdb_lock,
    interrupting,
)
from hashstore.storage.generation import Generation
from hashstore.storage.group_commit import CommitGroup
from hashstore.storage.journal import JOURNAL_FILE, LARGEST_ENTRY
from hashstore.storage.locks import Hold
from hashstore.storage.manifest import Manifest, Pointer
from hashstore.storage.opening import LOCK_FILE
from hashstore.storage.pointer import (
    generation_name,
    index_locks,
    read_pointer,
    write_pointer,
)
from hashstore.storage.snapshot import Snapshot, View
from hashstore.storage.turns import PROCESS, Turn

T = TypeVar("T")
# What follows a commit. It is told about how many rows were added.
After = Callable[[int], object]

# How often a read that has no pin is tried, beside a writer that keeps replacing its tables.
_UNPINNED_ATTEMPTS = 4
# Nobody is waiting for upkeep, and it has much work to lose.
_LEAST_SECONDS_IN_THE_BACKGROUND = 30.0


class Access(NamedTuple):
    """How a store was opened."""

    readonly: bool
    immutable: bool
    timeout: float
    auto_compact: bool = True

    def require_writable(self, action: str) -> None:
        if self.readonly:
            flag = "immutable" if self.immutable else "readonly"
            raise ReadOnlyError(f"cannot {action}: the store was opened with {flag}=True")


class Pin(Reader):
    """A `with` block that gives the last commit, and keeps LMDB from reusing its pages."""

    __slots__ = ("_environment", "_files", "holds")

    def __init__(self, files: IndexFiles) -> None:
        self._files = files
        self._environment: Environment | None = None

    def __enter__(self) -> View:
        files = self._files
        if files._gone:
            files._refuse()
        if holds_lmdb_lock():
            raise interrupting()
        while True:
            generation = files._generation or files._wake()
            files.was_used = True
            self._environment = generation.environment
            try:
                view = generation.pin(self)
                self.holds = generation.environment.pins_pages
                if not view.manifest.retiring or not files._follow_pointer(generation):
                    return view
            except BaseException as error:
                self.__exit__()
                # Files vanish under a reader when a compaction has just finished.
                moved = isinstance(error, StorageError) and files._follow_pointer(generation)
                if not moved and not isinstance(error, Overtaken):
                    raise
            self.__exit__()

    def __exit__(self, *_: Any) -> None:
        if self._environment is not None:
            self._environment.end(self)


class IndexFiles:
    """A handle on one index, safe to share between threads and across `fork`."""

    def __init__(self, directory: Path, locks: Path, pointer: Pointer, access: Access) -> None:
        self.directory = directory
        self._locks = locks
        self.pointer = pointer
        self.access = access
        self._maintenance_lock, self._writer_lock = index_locks(directory, locks, pointer.name)
        self._generation: Generation | None = None
        self._gone = ""
        self._turn: Turn | None = None
        self._durable_generation = ""
        self._is_writing = False
        self._has_written_small = False
        self._group: CommitGroup | None = None
        self.was_used = True
        try:
            self.snapshot()
        except BaseException:
            self.close()
            raise

    def reopened(self) -> IndexFiles:
        """Another handle on the same index, which shares nothing that this one has cached."""
        self._require_open()
        return IndexFiles(self.directory, self._locks, self.pointer, self.access)

    def close(self, reason: str = "its store is closed") -> None:
        self._gone = self._gone or reason
        # If this interrupted a call that is loading the files, they go at the next call instead.
        if not holds_lmdb_lock():
            with LMDB_LOCK:
                idle.note_closed(self)
                self._let_go()
            disk.discard_postponed()

    def rest(self) -> bool:
        """Close the files until the next call, unless a write is under way. Needs `LMDB_LOCK`."""
        if not self._is_writing:
            self._let_go()
        return not self._is_writing

    @interruptible
    def remove_journal(self) -> None:
        """Checkpoint and remove the journal, if this handle has used one. Never waits."""
        if self._has_written_small and self._has_journal() and not self._is_writing:
            with contextlib.suppress(Error), self.exclusive(timeout=0) as current:
                with drafting(current) as draft:
                    draft.checkpoint(journal_size=0)
                del draft
                if os.path.exists(path := current.directory / JOURNAL_FILE):
                    with LMDB_LOCK:  # On Windows, our own map of it is in the way.
                        self._let_go()
                    disk.remove(path)

    def _has_journal(self) -> bool:
        cached = self._generation and self._generation.cached
        return bool(cached and cached.journal)

    # Reading.

    def read(self, work: Callable[..., T], *arguments: Any, is_brief: bool = False) -> T:
        """`work(view, *arguments)` on the latest commit, or on the caller's transaction.

        A pin would take longer than a brief read. So that goes without, and is trusted only if no
        commit can have overwritten its tables meanwhile. The same check serves where LMDB cannot
        pin. So `work` may be run again, and must stay in bounds whatever bytes the tables hold.
        """
        if self._turn is not None and (view := self._draft_view()):
            return work(view, *arguments)
        generation, self.was_used = self._generation, True
        view = generation.cached if generation and is_brief and not self._gone else None
        if view is not None and view.is_latest():
            try:
                result = work(view, *arguments)
                if view.watch[0] <= view.commit:
                    return result
            except Exception:
                if view.is_last_in_lmdb():
                    raise
        for _ in range(_UNPINNED_ATTEMPTS):
            with (pin := Pin(self)) as view:
                try:
                    result = work(view, *arguments)
                except Exception:
                    if pin.holds or self._still_has_tables_of(view):
                        raise
                    continue
            if pin.holds or self._still_has_tables_of(view):
                return result
        raise BusyError(
            f"a writer kept replacing the tables of index {self.pointer.name!r} during this read. "
            "On a read-only mount, or with immutable=True, a reader cannot hold them in place; "
            f"let it write {LOCK_FILE}, or ask for less in one call"
        )

    def snapshot(self) -> Snapshot:
        """The latest commit, or the caller's transaction as it is now."""
        if self._turn is not None and (view := self._draft_view()):
            return view
        generation, self.was_used = self._generation, True
        if generation and not self._gone and (cached := generation.cached) and cached.is_latest():
            return cached
        with Pin(self) as view:
            return view

    def manifest(self) -> Manifest:
        """That of `snapshot()`. In a transaction it is quicker, and changes with the next write."""
        turn = self._entered_turn()
        return turn.draft.manifest if turn else self.snapshot().manifest

    def in_transaction(self, job: Callable[..., T], *arguments: Any) -> T | None:
        """`job(draft, *arguments)` to read the caller's transaction; None if it has none."""
        turn = self._entered_turn()
        if turn is None:
            return None
        block = turn.open_block
        try:
            turn.open_block = None
            return job(turn.draft, *arguments)
        finally:
            turn.open_block = block

    def _draft_view(self) -> View | None:
        return self.in_transaction(Draft.snapshot)

    def _still_has_tables_of(self, view: View) -> bool:
        """LMDB reuses a table's pages only after a commit that has deleted it."""
        if view.is_last_in_lmdb():
            return True
        with Pin(self) as latest:
            parts = view.stored_segments, latest.stored_segments
        before, after = (
            set() if own.problem else {e.id for e in own.value.entries} for own in parts
        )
        return not before or (latest.directory == view.directory and before <= after)

    def require_valid(self, snapshot: Snapshot) -> None:
        self._require_open()
        if snapshot.withdrawn:
            raise ClosedError("this began in a transaction that was rolled back; start it again")

    # Writing.

    def _own_turn(self) -> Turn | None:
        turn = self._turn
        if turn is None or turn.thread != get_ident() or turn.process is not PROCESS[0]:
            return None
        if self._gone:
            self._refuse()
        return turn

    def _entered_turn(self) -> Turn | None:
        """The write whose changes the caller must see."""
        turn = self._own_turn()
        if turn is None or not turn.is_entered():
            return None
        if turn.open_block is None:
            raise interrupting()
        return turn

    def require_writable(self) -> None:
        if self._gone:
            self._refuse()
        if self.access.readonly:
            self.access.require_writable(f"change index {self.pointer.name!r}")

    def is_in_use_here(self) -> bool:
        """Whether a write is under way, or the caller has interrupted the holder of a lock."""
        locks = self._writer_lock, self._maintenance_lock
        return bool(self._turn) or holds_lmdb_lock() or any(lock.is_wanted_here() for lock in locks)

    def is_upkeep_waiting(self) -> bool:
        """Whether this process's background work is waiting for another writer."""
        return self._writer_lock.upkeep_holds() == [False]

    def require_no_transaction(self) -> None:
        if self._entered_turn():
            raise InputError("compact, tune and drop cannot be called inside a transaction")

    def write(
        self, job: Callable[..., T], arguments: tuple[Any, ...], size: int, after: After
    ) -> T:
        """`job(draft, *arguments)` in the caller's transaction, or else in a commit.

        The job must make its whole change, of about `size` bytes, or raise and make none. It may
        share its commit with other threads' jobs. `after` follows a commit.
        """
        turn = self._own_turn()
        if turn is None:
            return self._commit_job(job, arguments, size, after)
        turn.require_open()
        block = turn.open_block
        try:
            turn.open_block = None
            return job(turn.draft, *arguments)
        finally:
            turn.open_block = block

    @contextlib.contextmanager
    def writing(self, after: After | None = None) -> Iterator[Turn]:
        """A turn that commits when the block ends, or the caller's transaction.

        If the block raises, its changes are undone. `after` follows a commit.
        """
        if turn := self._own_turn():
            turn.require_open()
            block = turn.open_block
            try:
                turn.open_block = None
                with turn.draft.savepoint():
                    yield turn
            finally:
                turn.open_block = block
            return
        self.require_writable()
        hold = self._writer_lock.acquire(self.access.timeout)
        try:
            turn = self._turn = Turn(Draft(*self._begin()))
            yield turn
            self._commit(turn)
        except Overtaken:  # With the lock held, only closing the store can overtake us.
            self._refuse()
        finally:
            # This comes before any call, since Ctrl-C can strike at a call.
            if self._turn is turn or turn is None:
                self._turn, self._is_writing = None, False
            self._end(hold, turn)
        if after is not None:
            after(turn.draft.manifest.rows - turn.draft.base.manifest.rows)

    @contextlib.contextmanager
    def exclusive(self, timeout: float | None = None) -> Iterator[Generation]:
        """Hold the writer lock, and get the current generation."""
        self.require_writable()
        seconds = self.access.timeout if timeout is None else timeout
        if get_ident() in BACKGROUND:
            seconds = max(seconds, _LEAST_SECONDS_IN_THE_BACKGROUND)
        hold = self._writer_lock.acquire(seconds, timeout is None and get_ident() not in BACKGROUND)
        try:
            yield self._begin()[0]
        except Overtaken:
            self._refuse()
        finally:
            self._is_writing = False
            self._end(hold, None)

    @interruptible
    def _commit_job(self, job: Callable[..., T], arguments: Any, size: int, after: After) -> T:
        self.require_writable()
        thread, group = get_ident(), self._group
        # A large job gets a commit of its own, since it could make a shared one fail for them all.
        may_share = size <= LARGEST_ENTRY // 4 and thread != threading.main_thread().ident
        if may_share and (group is None or group.process is not PROCESS[0]):
            group = self._group = CommitGroup()
        if may_share and group and not self._would_wait_for_itself(group, thread):
            result = group.run(
                lambda draft: job(draft, *arguments), self.access.timeout, self._commit_alone
            )
        else:
            result = self._commit_alone(job, self.access.timeout, arguments)
        after(1)
        return result

    def _would_wait_for_itself(self, group: CommitGroup, thread: int) -> bool:
        return thread in group.threads or holds_lmdb_lock() or self._writer_lock.is_wanted_here()

    def _commit_alone(self, job: Callable[..., T], timeout: float, arguments: Any = ()) -> T:
        """As `writing`, whose generator would take as long as a small job."""
        hold, turn = self._writer_lock.acquire(timeout), None
        try:
            turn = self._turn = Turn(Draft(*self._begin()))
            result = job(turn.draft, *arguments)
            self._commit(turn)
            return result
        except Overtaken:
            self._refuse()
        finally:
            if self._turn is turn or turn is None:
                self._turn, self._is_writing = None, False
            self._end(hold, turn)

    def _begin(self) -> tuple[Generation, View]:
        """The current generation and its last commit. Needs the writer lock."""
        with LMDB_LOCK:
            self._is_writing = self.was_used = True
        generation = self._generation
        # The pointer moves only after a commit in LMDB has said that it may.
        is_durable = generation is not None and generation.name == self._durable_generation
        view = generation.undisturbed() if generation and is_durable else None
        if generation is None or view is None:
            generation = self._recover()
            view = generation.latest()
        if view.needs_checkpoint:
            with drafting(generation) as draft:
                draft.checkpoint()
            log.info("index %r: recovered its journal after a crash", self.pointer.name)
            view = generation.latest()
        return generation, view

    def _commit(self, turn: Turn) -> None:
        if turn.process is not PROCESS[0]:
            raise ClosedError("a transaction stays with the process that began it")
        if self._gone:
            self._refuse()
        # Making a journal costs more than it saves a program that writes only once.
        turn.draft.commit(may_start_journal=self._has_written_small)
        self._has_written_small |= turn.draft.was_small

    def _end(self, hold: Hold, turn: Turn | None) -> None:
        try:
            if turn is not None and turn.process is PROCESS[0]:
                turn.draft.close()
        finally:
            hold.release()
        if self._has_written_small and not self._gone:
            self._writer_lock.keep(hold)

    def _recover(self) -> Generation:
        """Finish or undo what a killed process left. Needs the writer lock."""
        self.move_to_current()
        generation = self._generation or self._refuse()
        if self._durable_generation != generation.name:
            # Whoever made this generation current may have died before that was durable.
            for directory in (self.directory, *list(self.directory.parents)[:2]):
                disk.sync_directory(directory)
            self._durable_generation = generation.name
        environment = generation.environment
        environment.recover()
        if environment.is_in_doubt:
            # A commit in its place settles which header the disk has, if there is room for one.
            with contextlib.suppress(StorageError), drafting(generation) as draft:
                draft.checkpoint()
            environment.recover()
            environment.is_in_doubt = False
        if generation.latest().manifest.retiring:  # By a compaction or drop that did not finish.
            generation.retire(False)
        return generation

    # Maintenance.

    @contextlib.contextmanager
    def maintaining(self, timeout: float | None = None) -> Iterator[Hold]:
        """Hold the maintenance lock, so that nobody else changes the generation or its segments."""
        self.require_writable()
        self.require_no_transaction()
        seconds = self.access.timeout if timeout is None else timeout
        with self._maintenance_lock.held(seconds, outwaits_upkeep=timeout is None) as hold:
            self.move_to_current()
            if timeout is None:
                # A user may be mending damage. A new handle notices a file that was cut short,
                # where a read of our own map of it would end the process.
                with contextlib.closing(self.reopened()) as fresh:
                    fresh.snapshot()
            if not self.snapshot().is_last_in_lmdb():
                # A killed holder's last commit may still be hidden. Taking the lock shows it.
                with self.exclusive(timeout):
                    pass
            leftovers.sweep_generations(self.directory)
            yield hold
        disk.discard_postponed()

    @contextlib.contextmanager
    def next_generation(self) -> Iterator[Generation]:
        """An empty generation to fill and `switch` to. Needs the maintenance lock."""
        try:
            with contextlib.closing(Generation.create(self.directory / generation_name())) as new:
                yield new
        except BaseException as error:
            clear_frames(error)  # They hold maps, and Windows cannot remove a mapped file.
            raise
        finally:
            leftovers.sweep_generations(self.directory)

    def switch(self, current: Generation, new: Generation) -> None:
        """Make `new` the current generation. Needs both locks."""
        current.retire()
        pointer = dataclasses.replace(self.pointer, generation=new.name)
        write_pointer(self.directory, pointer)
        self._follow_pointer(current)

    @interruptible
    def sweep(self) -> None:
        """Remove what killed writers left, unless someone is at work. Never waits."""
        with contextlib.suppress(BusyError, StorageError):
            if len(disk.entries(self.directory)) > 2 or table_files.unlisted(self.snapshot()):
                with self.maintaining(timeout=0), self.exclusive(timeout=0) as current:
                    table_files.remove_unlisted(current.latest())
            if self.snapshot().needs_checkpoint or leftovers.overlong_files(self.snapshot()):
                with self.exclusive(timeout=0):
                    sizes = leftovers.overlong_files(self.snapshot())
                    with LMDB_LOCK:  # On Windows, our own maps of these files are in the way.
                        self._let_go()
                    leftovers.cut(sizes)

    def move_to_current(self) -> None:
        if holds_lmdb_lock():
            raise interrupting()
        with LMDB_LOCK:  # Or another thread could act on an older pointer, and we would trust that.
            self._follow_pointer(self._generation)

    def _follow_pointer(self, known: Generation | None) -> bool:
        """Move to the current generation. False if that is still `known`."""
        with LMDB_LOCK:
            while True:
                if self._gone:
                    self._refuse()
                if self._generation is not known:
                    return True
                if known is None:
                    idle.make_room()
                pointer = read_pointer(self.directory)
                if pointer is None or pointer.identity != self.pointer.identity:
                    self._gone = "it was dropped"
                    idle.note_closed(self)
                    self._let_go()
                    self._refuse()
                if known is not None and pointer.generation == known.name:
                    return False
                try:
                    directory = self.directory / pointer.generation
                    self._generation = Generation(directory, locking=not self.access.immutable)
                except StorageError:
                    if read_pointer(self.directory) == pointer:
                        raise
                    continue
                idle.note_open(self)
                if known is not None:
                    known.close()

    def _wake(self) -> Generation:
        """Open the files again after a rest."""
        with LMDB_LOCK:
            self._follow_pointer(None)
            return self._generation or self._refuse()

    def _let_go(self) -> None:
        generation, self._generation = self._generation, None
        self._writer_lock.forget()
        if generation is not None:
            generation.close()

    def _require_open(self) -> None:
        if self._gone:
            self._refuse()

    def _refuse(self) -> NoReturn:
        if self._generation is not None:
            self.close()
        raise ClosedError(f"index {self.pointer.name!r} cannot be used: {self._gone}")
