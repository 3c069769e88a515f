"""The setting `approximate`, which may be switched for an index that exists."""

from __future__ import annotations

from typing import Any

import numpy as np

from hashstore.engine.core import Engine
from hashstore.engine.graphs.items import NOTE, as_noted
from hashstore.errors import InputError
from hashstore.interrupts import interruptible


def checked(approximate: Any) -> bool | None:
    if approximate is not None and not isinstance(approximate, bool | np.bool_):
        raise InputError(f"approximate must be True or False, not {approximate!r}")
    return None if approximate is None else bool(approximate)


@interruptible
def switch(engine: Engine, approximate: bool | None, starts_upkeep: bool = True) -> None:
    """Store the setting, unless it is None or as stored. Upkeep then builds or drops the graphs."""
    files = engine.files
    snapshot = files.snapshot()
    if approximate is None or approximate == as_noted(snapshot):
        return
    is_as_wanted = approximate == engine.kind.wants_graphs(snapshot)
    if is_as_wanted and (files.access.readonly or snapshot.manifest.format < 3):
        return
    with files.writing(engine.after_commit if starts_upkeep else None) as turn:
        manifest = turn.draft.manifest
        manifest.notes = manifest.notes | {NOTE: approximate}
        manifest.upgrade(3)
