"""What `pairs` returns."""

from __future__ import annotations

import itertools
from collections.abc import Generator, Iterable, Iterator
from typing import Any, Self

import numpy as np

from hashstore.io import dataframes
from hashstore.results import Pair


class PairStream(Iterator[Pair]):
    """What `pairs` returns: an iterator of `Pair`, found as they are asked for.

    It works on the index as it was when `pairs` was called.

    Example:
        >>> index = store.codes("hashes", bits=8)
        >>> _ = index.add_many([0b0001, 0b0011], keys=["a", "b"], payloads=[2009, 2019])
        >>> with index.pairs(radius=1) as pairs:
        ...     list(pairs)
        [Pair(left='a', right='b', distance=1)]
    """

    def __init__(
        self,
        chunks: Generator[tuple[np.ndarray, ...]],
        key_types: Iterable[str | None],
        distance_type: type[np.number],
    ) -> None:
        self._chunks = chunks
        dtypes = [object if key_type == "str" else np.int64 for key_type in key_types]
        self._no_pairs = Pair._make(np.zeros(0, dtype) for dtype in (*dtypes, distance_type))
        self._chunk: tuple[np.ndarray, ...] = ()
        self._unread: Iterator[tuple[int, Pair]] = iter(())

    def __next__(self) -> Pair:
        while (numbered := next(self._unread, None)) is None:
            self._chunk = next(self._chunks)
            self._unread = enumerate(map(Pair, *(column.tolist() for column in self._chunk)))
        return numbered[1]

    def chunks(self) -> Iterator[Pair]:
        """The remaining pairs in bulk, which is far quicker than one at a time.

        Yields:
            A `Pair` of three arrays of one length.

        Example:
            >>> index = store.codes("hashes", bits=8)
            >>> _ = index.add_many([0b0001, 0b0011], keys=["a", "b"], payloads=[2009, 2019])
            >>> sum(len(chunk.left) for chunk in index.pairs(radius=1).chunks())
            1
        """
        numbered, self._unread = next(self._unread, None), iter(())
        if numbered is not None:
            yield Pair._make(column[numbered[0] :] for column in self._chunk)
        yield from map(Pair._make, self._chunks)

    def to_pandas(self) -> Any:
        """The remaining pairs as a pandas DataFrame.

        Returns:
            The columns `left`, `right` and `distance`.

        Raises:
            Error: pandas is not installed.

        Example:
            >>> index = store.codes("hashes", bits=8)
            >>> _ = index.add_many([0b0001, 0b0011, 0b11110000], keys=["a", "b", "c"])
            >>> index.pairs(radius=1).to_pandas().values.tolist()
            [['a', 'b', 1]]
        """
        dataframes.optional("pandas", "to_pandas")  # Fail before the pairs are used up.
        columns = map(np.concatenate, zip(self._no_pairs, *self.chunks(), strict=True))
        return dataframes.to_pandas(dict(zip(Pair._fields, columns, strict=True)))

    def to_arrow(self) -> Any:
        """The remaining pairs as a pyarrow Table.

        Returns:
            The columns `left`, `right` and `distance`.

        Raises:
            Error: pyarrow is not installed.

        Example:
            >>> index = store.codes("hashes", bits=8)
            >>> _ = index.add_many([0b0001, 0b0011], keys=["a", "b"], payloads=[2009, 2019])
            >>> index.pairs(radius=1).to_arrow().column_names
            ['left', 'right', 'distance']
        """
        return dataframes.optional("pyarrow", "to_arrow").concat_tables(self._arrow_parts())

    def _arrow_parts(self) -> Iterator[Any]:
        """Tables of one schema. The first is empty, so that there is a schema without any pair."""
        for chunk in itertools.chain([self._no_pairs], self.chunks()):
            yield dataframes.to_arrow(chunk._asdict())

    def close(self) -> None:
        """Stop early, and let go of the files that the pairs were being read from.

        Example:
            >>> index = store.codes("hashes", bits=8)
            >>> _ = index.add_many([0b0001, 0b0011], keys=["a", "b"], payloads=[2009, 2019])
            >>> pairs = index.pairs(radius=1)
            >>> pairs.close()
            >>> list(pairs)
            []
        """
        self._chunks.close()
        self._chunk, self._unread = (), iter(())

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        self.close()
