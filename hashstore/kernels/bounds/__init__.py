"""Kernels that rule vectors out by bounds on their distances, for exact and approximate search."""

from typing import TYPE_CHECKING, Any

if TYPE_CHECKING:  # Callers get a stand-in for this package.

    def __getattr__(name: str) -> Any: ...
