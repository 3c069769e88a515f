"""What the store, the command line and the readers of files know of a kind of index."""

from __future__ import annotations

from typing import NamedTuple


class Flag(NamedTuple):
    """An option of a command, named after the argument that it is passed as.

    `takes` is `int` for a whole number from 1 up, `str` for any text, `bool` for a switch, or a
    tuple of the choices.
    """

    name: str
    takes: type | tuple[str, ...]
    help: str


class Description(NamedTuple):
    """Importing one imports none of its kind's code.

    Attributes:
        name: The kind's name, as a pointer stores it.
        item_name: What messages and exports call one item.
        index_class: The module and name of the kind's subclass of `Index`.
        column_names: A pattern for the names of columns that hold such items.
        settings: The settings of a new index, but for its metric.
        metrics: What its setting `metric` may be. No two kinds share one.
        tuning_options: The arguments of its `tune` that other kinds lack.
        needs_distance: Whether an index is opened with the user's distance function.
    """

    name: str
    item_name: str
    index_class: str
    column_names: str
    settings: tuple[Flag, ...] = ()
    metrics: tuple[str, ...] = ()
    tuning_options: tuple[Flag, ...] = ()
    needs_distance: bool = False
