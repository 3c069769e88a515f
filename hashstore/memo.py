"""The one way to keep what has been computed.

Threads may compute a value together, without a lock. The first result wins, and all of them get it.
"""

from __future__ import annotations

from collections.abc import Callable
from functools import wraps
from typing import Any, Generic, TypeVar, cast

_Function = TypeVar("_Function", bound=Callable[..., Any])
_Value = TypeVar("_Value")

# For each function, its results by their arguments. A result must not refer to the memo's owner:
# the cycle would keep a snapshot's files open.
Memo = dict[Any, dict[tuple[Any, ...], Any]]
_NOTHING: dict[tuple[Any, ...], Any] = {}


def memoized(memo_of: Callable[[Any], Memo], most: int = 256) -> Callable[[_Function], _Function]:
    """Keep a function's results in the memo of its first argument, by its other arguments.

    At `most` results they are all forgotten, so that the memo stays small.
    """

    def decorate(compute: _Function) -> _Function:
        @wraps(compute)
        def remembered(owner: Any, *arguments: Any) -> Any:
            found = memo_of(owner).get(compute, _NOTHING).get(arguments, _NOTHING)
            if found is not _NOTHING:
                return found
            results = memo_of(owner).setdefault(compute, {})
            computed = compute(owner, *arguments)
            if len(results) >= most and arguments not in results:
                results.clear()
            return results.setdefault(arguments, computed)

        return cast(_Function, remembered)

    return decorate


class memoized_property(Generic[_Value]):
    """As `functools.cached_property`, in which a slower thread would replace the value."""

    def __init__(self, compute: Callable[[Any], _Value]) -> None:
        self._compute, self.__doc__ = compute, compute.__doc__

    def __get__(self, owner: Any, _: Any = None) -> _Value:
        if owner is None:
            return cast(_Value, self)
        return vars(owner).setdefault(self._compute.__name__, self._compute(owner))
