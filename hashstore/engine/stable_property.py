"""A cached property whose value is never replaced, so that kernels may hold its address."""

from __future__ import annotations

from collections.abc import Callable
from functools import cached_property, wraps
from typing import Any, TypeVar

T = TypeVar("T")


def stable_property(compute: Callable[[Any], T]) -> cached_property[T]:
    """Like `cached_property`, but threads that compute it together all get the first result.

    From Python 3.12, `cached_property` has no lock. A slower thread would replace the value, and
    so free memory that another thread had already handed to a kernel.
    """

    @wraps(compute)
    def first_result(self: Any) -> T:
        return vars(self).setdefault(compute.__name__, compute(self))

    return cached_property(first_result)
