"""Finishes the cleaning up that Ctrl-C cut short.

An interrupt at the very start or end of a `with` block skips its exit, and what the block held is
then let go only with the exception's traceback. Until that moment a handler's own writes would
wait for the abandoned lock, or join the abandoned transaction and be lost with it.
"""

import contextlib
import functools
from collections.abc import Callable
from threading import get_ident
from traceback import walk_tb
from typing import ParamSpec, TypeVar

from hashstore.errors import Error

_Arguments = ParamSpec("_Arguments")
_Result = TypeVar("_Result")


def clear_frames(error: BaseException | None) -> None:
    """Drop the locals of our frames that `error` has left, so that their finalizers run now."""
    seen = set()
    while error is not None and id(error) not in seen:
        seen.add(id(error))
        for frame, _ in walk_tb(error.__traceback__):
            if frame.f_globals.get("__name__", "").partition(".")[0] in ("hashstore", "contextlib"):
                with contextlib.suppress(RuntimeError):  # It is still running.
                    frame.clear()
        error = error.__cause__ or error.__context__


def let_go(error: BaseException) -> None:
    """Release what an interrupted call still holds. Our own errors leave nothing held."""
    if not isinstance(error, Error):
        clear_frames(error)


def interruptible(function: Callable[_Arguments, _Result]) -> Callable[_Arguments, _Result]:
    """For a call that takes locks: it holds none by the time that its caller sees an exception."""

    @functools.wraps(function)
    def guarded(*arguments: _Arguments.args, **options: _Arguments.kwargs) -> _Result:
        try:
            return function(*arguments, **options)
        except BaseException as error:
            let_go(error)
            raise

    return guarded


class Abandoned(BaseException):
    """Stops work in the background, as Ctrl-C stops the caller's own."""


# The threads that work in the background, each with what it does at a pause point.
BACKGROUND: dict[int, Callable[[], None]] = {}


def pause_point() -> None:
    """Long work calls this every fraction of a second. In the background it may wait or raise."""
    if BACKGROUND and (pause := BACKGROUND.get(get_ident())):
        pause()
