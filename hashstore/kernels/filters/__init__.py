"""Kernels that test and index the fields of payloads, reading their msgpack in place."""

from typing import TYPE_CHECKING, Any

if TYPE_CHECKING:  # Callers get a stand-in for this package.

    def __getattr__(name: str) -> Any: ...
