"""Checks the texts or collections that callers give, and turns them into records.

A record is a packed set, and then the item itself. Hashes get stored, so what an item gives here
must never change between releases.
"""

from __future__ import annotations

import unicodedata
from abc import ABC, abstractmethod
from collections.abc import Iterable, Iterator, Mapping, Sized
from itertools import chain, islice, repeat
from typing import Any

import mmh3
import msgpack
import numpy as np

from hashstore import kernels
from hashstore.engine.rows import codec
from hashstore.engine.rows.feeds import Feed, is_lazy
from hashstore.engine.search.workspaces import Pool
from hashstore.errors import InputError
from hashstore.io.columns import is_column
from hashstore.kernels.sets.structs import COUNT_BYTES

# The most characters of a text, or members of a set.
LARGEST_ITEM = 10_000_000
LONGEST_RUN = 128

_ITEMS_PER_PIECE, _BYTES_PER_PIECE = 1 << 14, 4 << 20
_LARGEST_WORKSPACE_KEPT = 64 << 20
# Each type of member has a seed of its own, so that 1, "1" and b"1" differ.
_TEXT_SEED, _BYTES_SEED, _INTEGER_SEED = range(3)

# The packed set of each item, and the bytes that the item itself is kept as.
Encoded = tuple[list[bytes], list[bytes]]


class _Refused(Exception):
    """The arguments are an item's position in its piece, and what is wrong with it."""


class _Workspace:
    def __init__(self, scratch: int, packed: int) -> None:
        self.sizes = scratch, packed
        self.scratch, self.packed = np.empty(scratch, np.int64), np.empty(packed, np.uint8)
        self.view = self.packed.data
        self.is_worth_keeping = 8 * scratch + packed <= _LARGEST_WORKSPACE_KEPT


_workspaces = Pool(_Workspace)


class Form(ABC):
    """What an item of one index is."""

    # Whether an item may be a generator. That often uses the variables of the one that yields it,
    # so it must be read before the next item is asked for.
    takes_generators = False

    def one(self, item: Any, noun: str) -> tuple[bytes, bytes]:
        try:
            (packed,), (kept,) = self._encoded([item])
        except _Refused as refusal:
            raise InputError(f"the {noun} {refusal.args[1]}") from None
        return packed, kept

    def pieces(self, items: Any, noun: str, plural: str) -> Iterator[Encoded]:
        """Pieces start small, since nothing is known of the size of the items."""
        feed, count = Feed(items, plural), 16
        is_one_by_one = self.takes_generators and is_lazy(items) and not is_column(items)
        while len(values := feed.take(1 if is_one_by_one else count)):
            first = feed.taken - len(values)
            if is_one_by_one:
                values = chain(values, chain.from_iterable(map(feed.take, repeat(1, count - 1))))
            try:
                packed, kept = self._encoded(values)
            except _Refused as refusal:
                raise InputError(f"{noun} {first + refusal.args[0]} {refusal.args[1]}") from None
            yield packed, kept
            fitting = _BYTES_PER_PIECE * len(kept) // sum(map(len, kept))
            count = max(min(fitting, 8 * count, _ITEMS_PER_PIECE), 1)

    @abstractmethod
    def _encoded(self, items: Iterable[Any]) -> Encoded: ...

    @abstractmethod
    def decoded(self, kept: bytes | memoryview) -> Any:
        """An item, as `get` returns it."""


class Texts(Form):
    def __init__(self, run: int, by_words: bool) -> None:
        self._run, self._by_words = run, by_words

    def _encoded(self, items: Iterable[Any]) -> Encoded:
        kept, folded = [], []
        for position, text in enumerate(items):
            if not isinstance(text, str):
                advice = "; decode it first" * isinstance(text, bytes | bytearray)
                raise _Refused(position, f"must be a text, not {_named(text)}{advice}")
            if len(text) > LARGEST_ITEM:
                raise _Refused(position, _too_large("characters"))
            kept.append(text.encode("utf-8", "surrogatepass"))
            # The kernel folds ASCII by itself.
            folded.append(kept[-1] if text.isascii() else _folded(text, position))
        lengths, ends = list(map(len, folded)), np.empty(len(kept), np.int64)
        space = _workspace_for(max(lengths) + 2, sum(lengths) + 2 * len(kept), len(kept))
        wordless = kernels.sets.shingles.pack_texts(
            np.frombuffer(b"".join(folded), np.uint8),
            np.array(lengths, np.int64),
            self._run,
            self._by_words,
            space.scratch,
            space.packed,
            ends,
        )
        if wordless >= 0:
            shown = repr(self.decoded(kept[wordless])[:40])
            raise _Refused(wordless, f"has no words ({shown}), so it is like nothing; leave it out")
        return _taken_from(space, ends), kept

    def decoded(self, kept: bytes | memoryview) -> str:
        return str(kept, "utf-8", "surrogatepass")


class Collections(Form):
    takes_generators = True

    def _encoded(self, items: Iterable[Any]) -> Encoded:
        kept, digests = [], []
        pack = msgpack.Packer(unicode_errors="surrogatepass").pack
        for position, item in enumerate(items):
            members = _distinct_members(item, position)
            try:
                kept.append(pack(members))
            except OverflowError:
                raise _Refused(position, "has an int of over 64 bits; give it as bytes") from None
            if len(kept[-1]) > codec.MAX_VALUE_BYTES:
                raise _Refused(position, f"takes over {codec.MAX_VALUE_BYTES >> 20} MiB; split it")
            digests.append(b"".join(_digests(members)))
        sizes, ends = [len(own) // 16 for own in digests], np.empty(len(kept), np.int64)
        space = _workspace_for(max(sizes), sum(sizes), len(kept))
        kernels.sets.shingles.pack_digests(
            np.frombuffer(b"".join(digests), np.uint8),
            np.array(sizes, np.int64),
            space.scratch,
            space.packed,
            ends,
        )
        return _taken_from(space, ends), kept

    def decoded(self, kept: bytes | memoryview) -> frozenset[str | bytes | int]:
        return frozenset(msgpack.unpackb(kept, unicode_errors="surrogatepass"))


def form_of(words: int | None, characters: int | None) -> Form:
    run = words or characters
    return Collections() if run is None else Texts(run, by_words=words is not None)


def _workspace_for(most_members: int, all_members: int, sets: int) -> _Workspace:
    return _workspaces.take((3 * most_members, 8 * all_members + COUNT_BYTES * sets))


def _taken_from(space: _Workspace, ends: np.ndarray) -> list[bytes]:
    packed, start = [], 0
    for stop in ends.tolist():
        packed.append(space.view[start:stop].tobytes())
        start = stop
    if space.is_worth_keeping:
        _workspaces.give_back(space)
    return packed


def _folded(text: str, position: int) -> bytes:
    folded = unicodedata.normalize("NFKC", text).casefold()
    if len(folded) > LARGEST_ITEM:
        raise _Refused(position, _too_large("characters once it is normalised"))
    return folded.encode("utf-8", "surrogatepass")


def _too_large(units: str) -> str:
    return f"has more than the limit of {LARGEST_ITEM:,} {units}; split it into parts"


def _named(value: Any) -> str:
    return "None" if value is None else type(value).__name__


def _distinct_members(item: Any, position: int) -> list[str | bytes | int]:
    if isinstance(item, str):
        raise _Refused(
            position,
            "is a text, and this index holds collections; for texts, create an index with "
            "words= or characters=",
        )
    if isinstance(item, Mapping):
        raise _Refused(position, f"is a {_named(item)}, whose values would be lost; give its keys")
    if hasattr(item, "columns"):  # It would iterate over their names.
        raise _Refused(position, f"is a {_named(item)}; give one of its columns")
    try:
        if isinstance(item, bytes | bytearray | memoryview):
            raise TypeError
        is_too_large = isinstance(item, Sized) and len(item) > LARGEST_ITEM
        if isinstance(item, np.ndarray) and item.dtype.kind not in "mM" and not is_too_large:
            item = item.tolist()  # This would turn times into ints.
        each = iter(item)
    except OverflowError:  # A range that is too long even for `len`.
        is_too_large = True
    except TypeError:
        raise _Refused(
            position, f"must be a collection of str, bytes or int, not {_named(item)}"
        ) from None
    if is_too_large or len(members := list(islice(each, LARGEST_ITEM + 1))) > LARGEST_ITEM:
        raise _Refused(position, _too_large("members"))
    if not members:
        raise _Refused(position, "is empty, so it is like nothing; leave it out")
    if not {str, bytes, int}.issuperset(map(type, members)):
        members = [_plain(member, position) for member in members]
    return list(dict.fromkeys(members))


def _plain(member: Any, position: int) -> str | bytes | int:
    if isinstance(member, str):
        return str.__str__(member)
    if isinstance(member, bytes):
        return bytes(member)
    if isinstance(member, int | np.integer) and not isinstance(member, bool | np.timedelta64):
        return int(member)
    raise _Refused(position, f"has a member that is {_named(member)}, and not str, bytes or int")


def _digests(members: list[Any]) -> Iterator[bytes]:
    texts = [own.encode("utf-8", "surrogatepass") for own in members if type(own) is str]
    yield from map(mmh3.mmh3_x64_128_digest, texts, repeat(_TEXT_SEED))
    if len(texts) < len(members):
        raw = [own for own in members if type(own) is bytes]
        yield from map(mmh3.mmh3_x64_128_digest, raw, repeat(_BYTES_SEED))
        numbers = [b"%d" % own for own in members if type(own) is int]
        yield from map(mmh3.mmh3_x64_128_digest, numbers, repeat(_INTEGER_SEED))
