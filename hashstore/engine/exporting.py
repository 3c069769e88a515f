"""The records of an index, as the columns of a table."""

from __future__ import annotations

from collections.abc import Iterable
from typing import Any

import numpy as np

from hashstore.engine.core import Engine
from hashstore.results import Record


def columns(engine: Engine, records: Iterable[Record]) -> dict[str, Any]:
    keys, items, payloads = [], [], []
    for record in records:
        keys.append(record.key)
        items.append(record.item)
        payloads.append(record.payload)
    as_text = engine.files.manifest().key_type == "str"
    typed_keys = np.fromiter(keys, object if as_text else np.int64, len(keys))
    return {"key": typed_keys, "item": items, "payload": payloads}


def arrow_columns(engine: Engine, records: Iterable[Record]) -> dict[str, Any]:
    found = columns(engine, records)
    return found | {"item": engine.kind.arrow_column(found["item"])}
