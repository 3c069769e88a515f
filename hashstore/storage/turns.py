"""Whose write is under way, and which calls may join it.

The caller's own code runs inside a write in two places: the block of a transaction, and an iterable
that is being read. Only there is the write *open*, and only to calls on its thread that were made
from inside that block. Any other call on the thread has interrupted it, as a signal handler or a
finalizer does, or belongs to another asyncio task. Joining would tear the write, or let its
rollback undo what was acknowledged, so such a write is refused.
"""

from __future__ import annotations

import contextlib
from collections.abc import Iterator
from contextvars import ContextVar
from itertools import islice
from threading import get_ident
from typing import TypeVar

from hashstore.contexts import assign
from hashstore.errors import BusyError, ClosedError, Error
from hashstore.storage import system
from hashstore.storage.draft import Draft
from hashstore.storage.environment import interrupting

T = TypeVar("T")


class _Block:
    is_open = True


# The blocks that the running code is inside. A task inherits those of the code that started it.
_ENTERED: ContextVar[tuple[_Block, ...]] = ContextVar("hashstore blocks", default=())
# Its one element is another object in a forked child. Asking the system for our id is slower.
PROCESS = [object()]

system.around_fork(after_in_child=lambda: PROCESS.__setitem__(0, object()))


class Turn:
    """One thread's write. `open_block` is None while the engine is at work on the draft."""

    __slots__ = ("draft", "first_block", "is_tangled", "open_block", "process", "thread")

    def __init__(self, draft: Draft) -> None:
        self.draft, self.thread, self.process = draft, get_ident(), PROCESS[0]
        self.first_block: _Block | None = None
        self.open_block: _Block | None = None
        self.is_tangled = False

    def require_open(self) -> None:
        """Raise unless the calling thread, which is this turn's, may write in it now."""
        if self.open_block not in _ENTERED.get() or self.is_tangled:
            raise self._refusal()

    def is_entered(self) -> bool:
        """Whether the running code is inside its block, and so must see its changes."""
        return self.first_block in _ENTERED.get()

    @contextlib.contextmanager
    def opened(self) -> Iterator[None]:
        """Let the caller's code run, and write."""
        block, first = _Block(), self.first_block
        assign(_ENTERED, (block, *[entered for entered in _ENTERED.get() if entered.is_open]))
        try:
            self.first_block, self.open_block = first or block, block
            yield
        finally:
            self.is_tangled |= self.open_block is not block
            self.first_block, self.open_block, block.is_open = first, None, False
        if self.is_tangled:
            raise self._refusal()

    def each(self, values: Iterator[T], is_lazy: bool) -> Iterator[T]:
        """The values. If they come from the caller's code, the turn is open while that runs."""
        while is_lazy:
            with self.opened():
                taken = list(islice(values, 1))
            if not taken:
                return
            yield taken.pop()
        yield from values

    def _refusal(self) -> Error:
        if self.is_tangled:
            return ClosedError(
                "a transaction ended while another task had a nested one open, so both were undone"
            )
        if self.open_block is None:
            return interrupting()
        return BusyError(
            "another task on this thread has a transaction open on this index; write when it has "
            "ended, or from a task that was started inside it"
        )
