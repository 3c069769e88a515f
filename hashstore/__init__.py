"""An embeddable on-disk index store for near-duplicate and nearest-neighbour search.

What is exported here is the public interface, with `hashstore.encode` and `hashstore.cluster`.
Everything else is private.
"""

from typing import TYPE_CHECKING, Any

from hashstore import forking, former_paths
from hashstore.errors import (
    BusyError,
    ClosedError,
    CorruptionError,
    DuplicateKeyError,
    Error,
    FormatVersionError,
    InputError,
    ReadOnlyError,
    SchemaError,
    StorageError,
)

if TYPE_CHECKING:
    from hashstore import encode
    from hashstore.arguments import Code, Vector, Where
    from hashstore.index import Index
    from hashstore.kinds.codes.forms import as_codes
    from hashstore.kinds.codes.index import CodeIndex
    from hashstore.kinds.objects.index import ObjectIndex
    from hashstore.kinds.sets.index import SetIndex
    from hashstore.kinds.vectors.index import VectorIndex
    from hashstore.reports import CheckReport, IndexInfo, TuneReport
    from hashstore.results import BatchHits, Hit, Hits, Match, Pair, Record, SearchStats
    from hashstore.store import Store, open

former_paths.register()

__version__ = "0.3.0"

__all__ = [
    "BatchHits",
    "BusyError",
    "CheckReport",
    "ClosedError",
    "Code",
    "CodeIndex",
    "CorruptionError",
    "DuplicateKeyError",
    "Error",
    "FormatVersionError",
    "Hit",
    "Hits",
    "Index",
    "IndexInfo",
    "InputError",
    "Match",
    "ObjectIndex",
    "Pair",
    "ReadOnlyError",
    "Record",
    "SchemaError",
    "SearchStats",
    "SetIndex",
    "StorageError",
    "Store",
    "TuneReport",
    "Vector",
    "VectorIndex",
    "Where",
    "as_codes",
    "encode",
    "open",
]

# Each of these modules is imported when it, or one of its names, is first used.
_EXPORTS = {
    "arguments": "Code Vector Where",
    "encode": "",
    "index": "Index",
    "kinds.codes.forms": "as_codes",
    "kinds.codes.index": "CodeIndex",
    "kinds.objects.index": "ObjectIndex",
    "kinds.sets.index": "SetIndex",
    "kinds.vectors.index": "VectorIndex",
    "reports": "CheckReport IndexInfo TuneReport",
    "results": "BatchHits Hit Hits Match Pair Record SearchStats",
    "store": "Store open",
}


def __dir__() -> list[str]:
    return sorted({*globals(), *__all__})


if not TYPE_CHECKING:  # A type checker would take any misspelt name for an export.

    def __getattr__(name: str) -> Any:
        if name in _EXPORTS:
            return forking.load(f"hashstore.{name}")
        for module, names in _EXPORTS.items():
            if name in names.split():
                value = globals()[name] = getattr(forking.load(f"hashstore.{module}"), name)
                return value
        raise AttributeError(f"module 'hashstore' has no attribute {name!r}")
