"""The keys and payloads that come with a batch, matched to its items piece by piece."""

from __future__ import annotations

from typing import Any

import numpy as np

from hashstore.engine.rows import codec
from hashstore.engine.rows.feeds import Feed
from hashstore.engine.rows.key_input import parse_keys, plain_key
from hashstore.engine.rows.rows import Rows
from hashstore.errors import InputError
from hashstore.storage.manifest import Manifest


class Labels:
    def __init__(self, keys: Any, payloads: Any) -> None:
        given = {"keys": keys, "payloads": payloads}
        self._feeds = {
            name: Feed(values, name) for name, values in given.items() if values is not None
        }
        self._items = 0
        # Automatic keys are kept as ranges. They become an array only at the end of the call, when
        # building the tables no longer needs the memory.
        self._keys: list[range | np.ndarray] = []

    def attach(self, new: Rows, manifest: Manifest) -> None:
        """Give the next rows their keys and payloads."""
        if "keys" in self._feeds:
            values = self._take("keys", new.count)
            new.keys = parse_keys(values, manifest.key_type, self._items)
            self._keys.append(new.keys.numbers if new.keys.texts is None else _as_text(values))
        else:
            self._keys.append(range(manifest.next_key, manifest.next_key + new.count))
        if "payloads" in self._feeds:
            values = self._take("payloads", new.count)
            new.payloads = codec.encode_all(
                values, "the payload of item", self._items, optional=True
            )
        self._items += new.count

    def require_used_up(self) -> None:
        for name, feed in self._feeds.items():
            if len(feed.take(1)):
                raise InputError(
                    f"there are more {name} than the {self._items} items; give one each"
                )

    def all_keys(self, key_type: str | None) -> np.ndarray:
        joined = np.empty(self._items, object if key_type == "str" else np.int64)
        start = 0
        for piece in self._keys:
            values = np.arange(len(piece)) + piece.start if isinstance(piece, range) else piece
            joined[start : start + len(piece)] = values
            start += len(piece)
        return joined

    def _take(self, name: str, count: int) -> Any:
        feed = self._feeds[name]
        values = feed.take(count)
        if len(values) < count:
            raise InputError(
                f"there are {feed.taken} {name} for at least {self._items + count} items; "
                "give one each"
            )
        return values


def _as_text(keys: Any) -> np.ndarray:
    try:
        return np.fromiter(map(str.__str__, keys), object, len(keys))
    except TypeError:
        return _as_text(list(map(plain_key, keys)))
