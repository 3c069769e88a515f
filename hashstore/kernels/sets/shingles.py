"""Packs sets, from texts or from the hashes of their members.

Hashes get stored, so what a text gives here must never change between releases.
"""

from __future__ import annotations

from typing import Any

import numpy as np
from numba import types

from hashstore.kernels.common.arguments import address_of
from hashstore.kernels.common.sorting import sort
from hashstore.kernels.common.tables import mix
from hashstore.kernels.runtime.intrinsics import array_in, leading_zeros
from hashstore.kernels.runtime.jit import inlined, kernel, routine, writes
from hashstore.kernels.sets.packed import BYTES, INTEGERS, load, store
from hashstore.kernels.sets.structs import COUNT_BYTES, SEPARATORS, UNSPACED

_SEED, _MULTIPLIER = 0x243F6A8885A308D3, 0x5851F42D4C957F2D
# Just beyond Unicode, so no text has them.
_START_MARK, _END_MARK = 0x110000, 0x110001
_LETTER, _SEPARATOR, _UNSPACED = range(3)
_ASCII_CLASSES = np.array(
    [any(low <= code <= high for low, high in SEPARATORS) for code in range(128)], np.uint8
)
_LONGEST_INSERTION = 24

_FILLED = writes(types.int64)


@inlined
def _absorbed(state: int, value: int) -> int:
    product = np.uint64(state ^ value) * np.uint64(_MULTIPLIER)
    return np.int64(product ^ (product >> np.uint64(32)))


@inlined
def _character_at(text: Any, at: int) -> tuple[int, int, int]:
    """A code point of UTF-8, its class, and where the next starts. A to Z become lower case."""
    code = np.int64(text[np.uint64(at)])
    if code < 0x80:
        is_capital = np.uint64(code - 0x41) < np.uint64(26)
        return code + 32 * is_capital, np.int64(_ASCII_CLASSES[np.uint64(code)]), at + 1
    length = 2 + (code >= 0xE0) + (code >= 0xF0)
    code &= 0x7F >> length
    for following in range(at + 1, min(at + length, len(text))):
        code = code << 6 | text[following] & 0x3F
    kind = _LETTER
    for low, high in SEPARATORS:
        kind = _SEPARATOR if low <= code <= high else kind
    for low, high in UNSPACED:
        kind = _UNSPACED if low <= code <= high else kind
    return code, kind, at + length


@inlined
def _hash_words(text: Any, tokens: Any) -> int:
    """Hash each word, as `encode.words_of` splits them, and give their number."""
    count = at = 0
    state, last_kind, last_code, is_paired = _SEED, _SEPARATOR, 0, False
    while at < len(text):
        code, kind, at = _character_at(text, at)
        if kind == _UNSPACED:
            is_second = last_kind == _UNSPACED and not is_paired
            is_paired = last_kind == _UNSPACED
            # A character counts alone until a second one follows, and their pair takes its place.
            count += (last_kind == _LETTER) - is_second
            tokens[count] = _absorbed(_absorbed(_SEED, last_code) if is_paired else _SEED, code)
            count, state, last_code = count + 1, _SEED, code
        else:
            # The ends of words cannot be predicted, so this has no branch.
            state = _absorbed(state, code)
            count += (kind == _SEPARATOR) & (last_kind == _LETTER)
            tokens[np.uint64(count)] = state
            state = state if kind == _LETTER else _SEED
        last_kind = kind
    return count + (last_kind == _LETTER)


@inlined
def _list_characters(text: Any, tokens: Any) -> int:
    """List the code points between two marks, and give their number; or 0 if there is no word."""
    tokens[0], count, at, has_word = _START_MARK, 1, 0, False
    while at < len(text):
        tokens[count], kind, at = _character_at(text, at)
        count, has_word = count + 1, has_word | (kind != _SEPARATOR)
    tokens[count] = _END_MARK
    return (count + 1) * has_word


@inlined
def _hash_runs(tokens: Any, count: int, length: int) -> int:
    """Replace the tokens with the hashes of their runs, and give the number of those."""
    length = min(length, count)
    runs = (count - length + 1) * (count > 0)
    for first in range(runs):
        state = _SEED
        for place in range(first, first + length):
            state = _absorbed(state, tokens[np.uint64(place)])
        tokens[first] = mix(state)
    return runs


@inlined
def _sort_hashes(hashes: Any, ordered: Any, cursors: Any) -> None:
    """Hashes are spread evenly, so their high bits put each of them nearly in its place."""
    shift = leading_zeros(len(hashes))
    buckets = 1 << (64 - shift)
    for bucket in range(buckets):
        cursors[bucket] = 0
    for value in hashes:
        cursors[np.uint64((value >> shift) + (buckets >> 1))] += 1
    total = fullest = 0
    for bucket in range(buckets):
        held = cursors[bucket]
        cursors[bucket], total, fullest = total, total + held, max(fullest, held)
    for value in hashes:
        bucket = np.uint64((value >> shift) + (buckets >> 1))
        ordered[np.uint64(cursors[bucket])] = value
        cursors[bucket] += 1
    if fullest > _LONGEST_INSERTION:  # A text that repeats itself.
        sort(ordered)
        return
    for unsorted in range(1, len(ordered)):
        value, place = ordered[unsorted], unsorted
        while place > 0 and ordered[np.uint64(place - 1)] > value:
            ordered[np.uint64(place)] = ordered[np.uint64(place - 1)]
            place -= 1
        ordered[np.uint64(place)] = value


@routine
def _pack(scratch: Any, count: int, packed: Any, start: int) -> int:
    """Pack the distinct values among the first `count` of `scratch`, and give where they end."""
    address, size = address_of(packed) + start + COUNT_BYTES, 0
    if count:
        ordered = array_in(scratch, count, count, np.int64)
        cursors = array_in(scratch, 2 * count, 2 * count, np.int32)
        _sort_hashes(array_in(scratch, 0, count, np.int64), ordered, cursors)
        last = ~ordered[0]
        for value in ordered:
            store(address + 8 * size, value)
            size, last = size + (value != last), value
    store(address - COUNT_BYTES, np.uint32(size))
    return start + COUNT_BYTES + 8 * size


@kernel(
    types.int64(BYTES, INTEGERS, types.int64, types.boolean, _FILLED, writes(types.uint8), _FILLED)
)
def pack_texts(
    texts: Any, lengths: Any, run: int, by_words: bool, scratch: Any, packed: Any, ends: Any
) -> int:
    """Pack the runs of each folded text. Gives the position of one that has no word, or -1.

    With t as a text's bytes plus 2, `scratch` needs 3t elements for the longest, and `packed` needs
    COUNT_BYTES + 8t for each.
    """
    first = end = 0
    for position in range(len(lengths)):
        text = array_in(texts, first, lengths[position], np.uint8)
        count = _hash_words(text, scratch) if by_words else _list_characters(text, scratch)
        if count == 0:
            return position
        ends[position] = end = _pack(scratch, _hash_runs(scratch, count, run), packed, end)
        first += len(text)
    return -1


@kernel(types.void(BYTES, INTEGERS, _FILLED, writes(types.uint8), _FILLED))
def pack_digests(digests: Any, sizes: Any, scratch: Any, packed: Any, ends: Any) -> None:
    """Pack sets from the first 8 bytes of their members' 16-byte digests.

    It needs the room that `pack_texts` does, with t as a set's size.
    """
    first = end = 0
    for position in range(len(sizes)):
        for place in range(sizes[position]):
            scratch[place] = load(address_of(digests) + 16 * (first + place), np.int64)
        ends[position] = end = _pack(scratch, sizes[position], packed, end)
        first += sizes[position]
