"""From a command's arguments to its store, index, distance function and reading options."""

import importlib
import os
import sys
from argparse import Namespace
from collections.abc import Callable
from dataclasses import fields
from functools import reduce
from pathlib import Path
from typing import Any

import hashstore
from hashstore.cli.output import note
from hashstore.cli.parser import UsageError
from hashstore.errors import Error, InputError
from hashstore.io.reading.model import ReadOptions, Settings
from hashstore.kinds import REGISTERED


def open_store(arguments: Namespace) -> "hashstore.Store":
    """Open a store that exists: a mistyped path must not become a new one."""
    path = Path(arguments.store)
    if not path.exists() or (path.is_dir() and not any(path.iterdir())):
        raise InputError(f"there is no store at {path}; 'hashstore add' creates one")
    if arguments.writes:
        return hashstore.open(path, timeout=arguments.timeout)
    return hashstore.open(path, readonly=True, immutable=arguments.immutable)


def require_index(store: "hashstore.Store", name: str) -> str:
    if name not in store:
        names = ", ".join(map(repr, store.names())) or "none"
        raise InputError(f"the store has no index {name!r}; it has {names}")
    return name


def open_index(store: "hashstore.Store", name: str) -> Any:
    return store[require_index(store, name)]


def open_with_distance(store: Any, arguments: Namespace) -> Any:
    """Open an index for a command that measures distances."""
    index = open_index(store, arguments.index)
    if not REGISTERED[index.kind].needs_distance:
        if arguments.distance:
            raise UsageError(f"--distance is for objects, and {index.name!r} holds {index.kind}")
        return index
    if not arguments.distance:
        raise UsageError(f"{index.name!r} holds objects, so give --distance MODULE:FUNCTION")
    return store.objects(index.name, load_distance(arguments.distance), batched=arguments.batched)


def load_distance(name: str) -> Callable[[Any, Any], Any]:
    """Import MODULE:FUNCTION. Whatever goes wrong in the user's code becomes a message."""
    module_name, _, attribute = name.rpartition(":")
    if not module_name or not attribute:
        raise UsageError(f"expected --distance MODULE:FUNCTION, got {name!r}")
    folder = os.getcwd()
    if module_name.endswith(".py"):
        folder, module_name = str(Path(module_name).resolve().parent), Path(module_name).stem
    if folder not in sys.path:
        sys.path.insert(0, folder)
    try:
        function: Any = reduce(getattr, attribute.split("."), importlib.import_module(module_name))
    except Exception as error:
        raise InputError(f"cannot load --distance {name}: {error!r}") from None
    if not callable(function):
        raise InputError(f"--distance {name} is a {type(function).__name__}, not a function")

    def distance(query: Any, stored: Any) -> Any:
        try:
            return function(query, stored)
        except Exception as error:
            raise Error(f"--distance {name} raised {error!r}") from error

    return distance


def query_settings(index: Any) -> Settings:
    """The keys in a file of queries only label them, so they need not be of the index's type."""
    settings = Settings.of(index)
    settings.key_type = None
    return settings


def read_options(arguments: Namespace) -> ReadOptions:
    flagged = {field.name for field in fields(ReadOptions)} & set(vars(arguments))
    return ReadOptions(**{name: getattr(arguments, name) for name in flagged}, note=note)
