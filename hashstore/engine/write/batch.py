"""The items, keys and payloads of one call, taken from the caller a piece at a time."""

from __future__ import annotations

from collections import deque
from collections.abc import Iterator
from itertools import islice
from typing import Any, NamedTuple

import numpy as np

from hashstore.engine.rows import codec
from hashstore.engine.rows.feeds import Feed, is_lazy
from hashstore.engine.rows.key_input import parse_keys, plain_key
from hashstore.engine.rows.rows import Rows
from hashstore.errors import InputError
from hashstore.storage.manifest import Manifest
from hashstore.storage.turns import Turn


class Piece(NamedTuple):
    """Some rows, the position of the first in the batch, and their keys and payloads as given."""

    rows: Rows
    first: int
    keys: Any
    payloads: Any

    def labelled(self, manifest: Manifest) -> Rows:
        """The rows, with their keys and payloads checked and ready to store."""
        rows = self.rows
        if self.keys is not None:
            rows.keys = parse_keys(self.keys, manifest.key_type, self.first)
        if self.payloads is not None and rows.payloads is None:
            noun = "the payload of item"
            rows.payloads = codec.encode_all(self.payloads, noun, self.first, optional=True)
        return rows


class Batch:
    """Taking a piece may run the caller's code, which may itself write to the index.

    So nothing that depends on the index, such as an automatic key, is settled until afterwards.
    """

    def __init__(self, items: Any, packed: Iterator[Rows], keys: Any, payloads: Any) -> None:
        self._is_lazy = is_lazy(items) or is_lazy(keys) or is_lazy(payloads)
        key_feed = None if keys is None else Feed(keys, "keys")
        self._rest = _pieces(
            packed, key_feed, None if payloads is None else Feed(payloads, "payloads")
        )
        self.held: deque[Piece] = deque()
        # Automatic keys are kept as ranges. They become an array only at the end of the call, when
        # building the tables no longer needs the memory.
        self._keys: list[range | np.ndarray] = []

    def hold(self, count: int | None = None) -> None:
        """Take pieces ahead of the write, until so many are held, or all."""
        self.held += islice(self._rest, count and max(count - len(self.held), 0))

    def rows(self, turn: Turn) -> Iterator[Rows]:
        """Each piece's rows, to be appended before the next is asked for."""
        later = turn.each(self._rest, self._is_lazy)
        while piece := self.held.popleft() if self.held else next(later, None):
            yield self.labelled(piece, turn.draft.manifest)

    def labelled(self, piece: Piece, manifest: Manifest) -> Rows:
        """As `Piece.labelled`, and notes the keys."""
        new = piece.labelled(manifest)
        if new.keys is None:
            self._keys.append(range(manifest.next_key, manifest.next_key + new.count))
        else:
            self._keys.append(_as_text(piece.keys) if new.keys.texts else new.keys.numbers)
        return new

    def all_keys(self, key_type: str | None) -> np.ndarray:
        """The keys of the pieces that have been labelled."""
        joined = np.empty(sum(map(len, self._keys)), object if key_type == "str" else np.int64)
        start = 0
        for piece in self._keys:
            values = np.arange(len(piece)) + piece.start if isinstance(piece, range) else piece
            joined[start : start + len(piece)] = values
            start += len(piece)
        return joined


def _pieces(packed: Iterator[Rows], keys: Feed | None, payloads: Feed | None) -> Iterator[Piece]:
    count = 0
    for rows in packed:
        first, count = count, count + rows.count
        yield Piece(rows, first, *(feed and take_to(feed, count) for feed in (keys, payloads)))
    for feed in filter(None, (keys, payloads)):
        require_used_up(feed, count)


def take_to(feed: Feed, items: int) -> Any:
    """The values that the first so many items still lack."""
    values = feed.take(items - feed.taken)
    if feed.taken < items:
        raise InputError(
            f"there are {feed.taken} {feed.what} for at least {items} items; give one each"
        )
    return values


def require_used_up(feed: Feed, items: int) -> None:
    if len(feed.take(1)):
        raise InputError(f"there are more {feed.what} than the {items} items; give one each")


def _as_text(keys: Any) -> np.ndarray:
    try:
        return np.fromiter(map(str.__str__, keys), object, len(keys))
    except TypeError:
        return _as_text(list(map(plain_key, keys)))
