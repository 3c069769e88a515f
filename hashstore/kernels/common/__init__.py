"""What the kernels of every kind of index share: tables, keys, selection and sorting."""

from typing import TYPE_CHECKING, Any

if TYPE_CHECKING:  # Callers get a stand-in for this package.

    def __getattr__(name: str) -> Any: ...
