"""Kernels that build a graph of near neighbours, and search it, for vectors and for codes."""

from typing import TYPE_CHECKING, Any

if TYPE_CHECKING:  # Callers get a stand-in for this package.

    def __getattr__(name: str) -> Any: ...
