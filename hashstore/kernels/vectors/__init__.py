"""Kernels for vectors: distances, scans and the approximate methods."""

from typing import TYPE_CHECKING, Any

if TYPE_CHECKING:  # Callers get a stand-in for this package.

    def __getattr__(name: str) -> Any: ...
