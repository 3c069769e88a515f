"""An embeddable on-disk index store for near-duplicate and nearest-neighbour search.

What is exported here is the public interface, with `hashstore.encode` and `hashstore.cluster`.
Everything else is private.
"""

from hashstore import encode, former_paths
from hashstore.arguments import Code, Vector, Where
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
from hashstore.index import Index
from hashstore.kinds.codes.forms import as_codes
from hashstore.kinds.codes.index import CodeIndex
from hashstore.kinds.objects.index import ObjectIndex
from hashstore.kinds.sets.index import SetIndex
from hashstore.kinds.vectors.index import VectorIndex
from hashstore.reports import CheckReport, IndexInfo, TuneReport
from hashstore.results import BatchHits, Hit, Hits, Pair, Record, SearchStats
from hashstore.store import Store, open

former_paths.register()

__version__ = "0.2.0"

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
