"""Keeps old pickles loadable. They name some classes and functions by modules that have moved."""

from __future__ import annotations

import sys
from types import ModuleType
from typing import Any

from hashstore.forking import load

# A former module, what pickles take from it, and where that is now.
_MOVED = {
    "codes.index": ("CodeIndex", "kinds.codes.index"),
    "codes.forms.batches": ("as_codes ItemError", "kinds.codes.forms"),
    "vectors.index": ("VectorIndex", "kinds.vectors.index"),
    "objects.index": ("ObjectIndex _reopen", "kinds.objects.index"),
    "index.base": ("Index", "index"),
    "index.answer_size": ("TooLargeError", "engine.search.answer_size"),
    "index.key_input": ("UnusableKeyError", "engine.rows.key_input"),
    "dataframes": ("MissingLibraryError", "io.dataframes"),
}


class _Moved(ModuleType):
    def __getattr__(self, name: str) -> Any:
        names, module = _MOVED.get(self.__name__.removeprefix("hashstore."), ("", ""))
        if name not in names.split():
            raise AttributeError(name)
        return getattr(load(f"hashstore.{module}"), name)


def register() -> None:
    for former in _MOVED:
        parts = ["hashstore", *former.split(".")]
        for length in range(3 if parts[1] == "index" else 2, len(parts) + 1):
            name = ".".join(parts[:length])
            sys.modules.setdefault(name, _Moved(name))
