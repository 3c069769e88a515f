"""The calls of an index that take and give tables."""

from __future__ import annotations

from collections.abc import Callable, Iterable, Iterator, Sequence
from typing import Any, ClassVar

import numpy as np

from hashstore.io import dataframes
from hashstore.results import Record
from hashstore.storage.files import IndexFiles


class FrameCalls:
    """The base class that gives `Index` its calls for tables."""

    kind: ClassVar[str]
    records: Callable[..., Iterator[Record]]
    _files: IndexFiles
    _store: Any
    _multi: bool

    def add_table(
        self,
        table: Any,
        *,
        item: str | Sequence[str] | None = None,
        key: str | None = None,
        payload: Iterable[str] | None = None,
        replace: bool = False,
    ) -> np.ndarray:
        """Store all the rows of a table or none, in one commit.

        The table is read a part at a time, and other writers wait until it ends. A tuned index of
        objects reads it whole instead, and calls the distance function before it makes them wait.

        Args:
            table: A pandas or polars DataFrame, anything with `__arrow_c_stream__` (a pyarrow
                Table, a DuckDB relation), or the path of a file that `hashstore add` reads.
            item: The column of items, or a list of the columns of a vector. By default it is
                found by its name or contents, as the command line finds it.
            key: The column of keys, found likewise. "none" gives automatic keys.
            payload: The columns that make up each row's payload, a dict. The default is all the
                others. If the only other column is named "payload", each of its values is a whole
                payload, except in a format without types, such as CSV.
            replace: Overwrite the items whose keys exist.

        Returns:
            The keys, in the order of the rows.

        Raises:
            InputError: A row is not acceptable, or the columns can be read in two ways. The
                message names the row, or the argument to give.
            DuplicateKeyError: A key exists or comes twice, and `replace` is false.
            Error: A library that the table's format needs is not installed.
            ReadOnlyError: The store was opened with `readonly` or `immutable`.
            BusyError: Another writer held the index for longer than the store's timeout.
            StorageError: The file system refused. The write is then whole or absent.

        Example:
            >>> import pandas as pd
            >>> photos = store.codes("photos", bits=16)
            >>> table = pd.DataFrame({"path": ["a.jpg"], "phash": ["c0fe"], "year": [2019]})
            >>> photos.add_table(table).tolist()
            ['a.jpg']
            >>> photos.get("a.jpg").payload
            {'year': 2019}
        """
        return self._store._table_reader().add_table(self, table, item, key, payload, replace)

    def to_pandas(self) -> Any:
        """Everything in the index as a pandas DataFrame, in insertion order.

        Returns:
            The columns `key`, `item` and `payload`, with the values that `records` gives.

        Raises:
            Error: pandas is not installed.

        Example:
            >>> index = store.codes("hashes", bits=8)
            >>> _ = index.add(0x41, key="a", payload={"year": 2019})
            >>> index.to_pandas().values.tolist()
            [['a', b'A', {'year': 2019}]]
        """
        dataframes.optional("pandas", "to_pandas")
        return dataframes.to_pandas(self._columns(self.records()))

    def to_arrow(self) -> Any:
        """Everything in the index as a pyarrow Table, in insertion order.

        Returns:
            The columns `key`, `item` and `payload`, which `add_table` reads back. A code is
            fixed-size binary, and a vector a fixed-size list. Payloads or objects that share no
            Arrow type are JSON text.

        Raises:
            Error: pyarrow is not installed.

        Example:
            >>> index = store.codes("hashes", bits=8)
            >>> _ = index.add_many([0b0001, 0b0011], keys=["a", "b"], payloads=[2009, 2019])
            >>> index.to_arrow().column_names
            ['key', 'item', 'payload']
        """
        dataframes.optional("pyarrow", "to_arrow")
        return dataframes.to_arrow(self._arrow_columns(self.records()))

    def _columns(self, records: Iterable[Record]) -> dict[str, Any]:
        keys, items, payloads = [], [], []
        for record in records:
            keys.append(record.key)
            items.append(record.item)
            payloads.append(record.payload)
        as_text = self._files.snapshot().manifest.key_type == "str"
        typed_keys = np.fromiter(keys, object if as_text else np.int64, len(keys))
        return {"key": typed_keys, "item": items, "payload": payloads}

    def _arrow_columns(self, records: Iterable[Record]) -> dict[str, Any]:
        """The columns, with codes and vectors of the type that the settings give."""
        arrow = dataframes.optional("pyarrow", "to_arrow")
        columns, settings = self._columns(records), self._files.pointer.settings
        if self.kind == "codes":
            code = arrow.binary(-(-settings["bits"] // 8))
            columns["item"] = arrow.array(
                columns["item"], arrow.list_(code) if self._multi else code
            )
        elif self.kind == "vectors":
            vectors = np.array(columns["item"], settings["dtype"])
            columns["item"] = vectors.reshape(-1, settings["dim"])
        return columns
