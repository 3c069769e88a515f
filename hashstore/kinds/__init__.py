"""The kinds of index. Each is a folder, and an entry in `REGISTERED`."""

from __future__ import annotations

from typing import Any

from hashstore.forking import load
from hashstore.kinds import codes, objects, sets, vectors

REGISTERED = {kind.DESCRIPTION.name: kind.DESCRIPTION for kind in (codes, vectors, sets, objects)}


def index_class(name: str) -> Any:
    module, _, attribute = REGISTERED[name].index_class.rpartition(".")
    return getattr(load(module), attribute)
