"""Adds an input's rows to an index, all or none."""

import os
import re
from collections.abc import Callable
from typing import Any

import numpy as np

from hashstore import plumbing
from hashstore.errors import DuplicateKeyError, InputError
from hashstore.io.reading.fields import indexed_types
from hashstore.io.reading.inputs import Input, open_input
from hashstore.io.reading.model import (
    Batch,
    ReadOptions,
    Rejects,
    Settings,
    apply_to_good_rows,
    as_list,
    shown,
)


def import_rows(
    index: Any, rows: Input, reject: Rejects, *, replace: bool, added: Callable[[np.ndarray], Any]
) -> None:
    """Add the good rows in one commit. `added` gets the keys of each batch."""
    count = 0
    # With `multi`, a key's codes may span batches. Only the first of them may replace the old.
    renews = replace and rows.keyed and getattr(index, "multi", False)
    renewed: set[Any] = set()

    def add_batch(batch: Batch) -> None:
        nonlocal count
        if renews:
            fresh = set(as_list(batch.keys)) - renewed
            with index.transaction():  # If the batch is refused, its keys keep their codes.
                index.delete_many(fresh)
                keys = index.add_many(batch.items, batch.keys, batch.payloads)
            renewed.update(fresh)
        else:
            keys = index.add_many(batch.items, batch.keys, batch.payloads, replace=replace)
        added(keys)
        count += len(batch.places)

    with index.transaction():
        for batch in rows.batches(reject):
            try:
                add_batch(batch)
            except DuplicateKeyError:
                apply_to_good_rows(add_batch, _without_duplicates(index, batch, reject), reject)
            except InputError:
                apply_to_good_rows(add_batch, batch, reject)
        if reject.count and not count and not len(index):
            reject.report()
            raise InputError(f"{rows.name}: every {rows.unit} is bad, so nothing was added")


def _without_duplicates(index: Any, batch: Batch, reject: Rejects) -> Batch:
    fresh: dict[Any, int] = {}
    for position, key in enumerate(as_list(batch.keys)):
        if key not in fresh and key not in index:
            fresh[key] = position
            continue
        try:
            reject(
                batch.places[position],
                f"key {shown(key)} is already in the index or in an earlier {reject.unit}; "
                "--replace keeps the last, and --key-column names other keys",
            )
        except InputError as error:
            raise DuplicateKeyError(str(error)) from None
    return batch.take(list(fresh.values()))


def add_table(
    index: Any, table: Any, item: Any, key: Any, payload: Any, replace: bool
) -> np.ndarray:
    """See `Index.add_table`."""
    plumbing.require_writable(index)
    if isinstance(table, str | os.PathLike):
        table = os.path.join(os.curdir, "-") if (path := os.fsdecode(table)) == "-" else path
    options = ReadOptions(
        item_column=_names(item, "item") if _is_list(item) else _name(item),
        key_column=_name(key),
        payload_columns=None if payload is None else _names(payload, "payload"),
        held_types=indexed_types(index) if isinstance(table, str) else {},
    )
    pieces: list[np.ndarray] = []
    try:
        with open_input(table, options, Settings.of(index)) as rows:
            reject = Rejects(rows.name, rows.unit, skip=False)
            if plumbing.adds_slowly(index):
                return _add_at_once(index, list(rows.batches(reject)), replace)
            import_rows(index, rows, reject, replace=replace, added=pieces.append)
    except InputError as error:
        raise type(error)(_in_arguments(str(error), isinstance(table, str))) from None
    return np.concatenate(pieces) if pieces else index.add_many([])


def _add_at_once(index: Any, batches: list[Batch], replace: bool) -> np.ndarray:
    """Add objects in one `add_many`, which calls the distance function before it takes the lock.

    In a transaction, other writers would wait for all of those calls.
    """
    items, keys, payloads = [], [], []
    for batch in batches:
        items += batch.items
        keys += [] if batch.keys is None else as_list(batch.keys)
        payloads += batch.payloads or [None] * len(batch.items)
    return index.add_many(items, keys or None, payloads, replace=replace)


def _is_list(value: Any) -> bool:
    return not isinstance(value, str) and hasattr(value, "__iter__")


def _name(column: Any) -> str | None:
    return None if column is None else str(column)


def _names(columns: Any, argument: str) -> list[str]:
    names = list(map(str, columns)) if _is_list(columns) else [str(columns)]
    if len(set(names)) < len(names):
        raise InputError(f"{argument} must name each column once, not {shown(names)}")
    return names


def _in_arguments(message: str, is_file: bool) -> str:
    """The reader's advice, with the command line's flags as the arguments of `add_table`."""
    message = re.sub(r" \(--skip-bad [^)]*\)", "", message)
    message = re.sub(
        r"--(?:code|vector|set|object)-column (\w+(?::\w+)?)(?= (?:or|to|if|for) |$|,)",
        r'item="\1"',
        message,
    )
    message = re.sub(r"--(?:code|vector|set|object)-column", "item=", message)
    message = message.replace("--key-column", "key=").replace("--replace", "replace=True")
    if not re.search(r" --[a-z]", message):
        return message
    if is_file:
        return f"{message} (to 'hashstore add', or read the file into a DataFrame first)"
    return re.sub(
        r"--form ([\w-]+)", r'hashstore.as_codes(column, bits, "\1") and add_many', message
    )
