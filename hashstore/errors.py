"""Every exception that the library raises on purpose."""


class Error(Exception):
    """The base of all hashstore errors."""


class InputError(Error, ValueError):
    """An argument or item is not acceptable. Nothing was written."""


class DuplicateKeyError(InputError):
    """A key is already in the index, or comes twice in a batch."""


class SchemaError(Error, ValueError):
    """A setting contradicts the one that the index was created with."""


class ReadOnlyError(Error, PermissionError):
    """A write was asked of a store opened with `readonly` or `immutable`."""


class BusyError(Error, TimeoutError):
    """Another writer held the index for longer than the timeout, or this thread holds it."""


class StorageError(Error, OSError):
    """The file system refused an operation."""


class CorruptionError(StorageError):
    """A file of the store is missing, short or fails its checksum."""


class FormatVersionError(Error, ValueError):
    """The store was written in a newer format than this release reads."""


class ClosedError(Error, ValueError):
    """The store was closed, or the index dropped."""
