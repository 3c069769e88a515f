"""Keeps the working memory of kernels between calls, since fresh pages are slow to touch."""

from __future__ import annotations

from collections.abc import Callable
from operator import le
from typing import Generic, Protocol, TypeVar


class Workspace(Protocol):
    @property
    def sizes(self) -> tuple[int, ...]: ...


Own = TypeVar("Own", bound=Workspace)


class Pool(Generic[Own]):
    """Each workspace serves one call at a time. One that is not given back is simply freed."""

    def __init__(self, make: Callable[..., Own]) -> None:
        self._make = make
        self._idle: list[Own] = []
        self.give_back = self._idle.append

    def take(self, sizes: tuple[int, ...]) -> Own:
        """A workspace of at least these sizes."""
        try:
            space = self._idle.pop()
        except IndexError:
            return self._make(*sizes)
        if sizes == space.sizes or all(map(le, sizes, space.sizes)):
            return space
        # With room to spare, or an index that grows would need a new one for every search.
        return self._make(*map(max, space.sizes, (size + size // 8 for size in sizes)))
