"""Reads of words that another process changes, on processors that reorder reads."""

from __future__ import annotations

from threading import Lock
from typing import cast


class _Fenced:
    """Python has no memory fence, so this makes one from a lock.

    No read can be moved across the release of a lock followed by its acquisition.
    """

    __slots__ = ("_words",)

    def __init__(self, words: memoryview) -> None:
        self._words = words

    def __getitem__(self, position: int) -> int:
        lock = Lock()  # One of its own, which no thread, signal or fork can find held.
        lock.acquire()
        lock.release()
        lock.acquire()
        word = self._words[position]
        lock.release()
        lock.acquire()
        return word


def fenced(words: memoryview) -> memoryview:
    """Words that are read after all earlier reads, and before all later ones."""
    return cast(memoryview, _Fenced(words))


def unfenced(words: memoryview) -> memoryview:
    """For x86, which keeps reads in order by itself."""
    return words
