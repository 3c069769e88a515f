"""Kernels that only the Tanimoto metric needs. Its searches run in `kernels.hamming`."""

from typing import TYPE_CHECKING, Any

if TYPE_CHECKING:  # Callers get a stand-in for this package.

    def __getattr__(name: str) -> Any: ...
