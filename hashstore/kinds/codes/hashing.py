"""How a table turns codes into postings, and how a code is cut into substrings.

A table files each code under some of its bits. There are two kinds. The table of a substring is
probed at the query's own bucket, and then at buckets that differ from it in more and more bits. The
table of a subset is probed at the query's own bucket only. The manual follows Ong and Bober in
calling subsets variable-length keys. In the source, a key is always an item's key.

Bits are numbered as users see them: bit 0 is the most significant of the first byte.
"""

from __future__ import annotations

import math
from dataclasses import dataclass
from functools import lru_cache

import numpy as np

from hashstore import kernels
from hashstore.engine.tables.building import TableSource, hashed_bucket_bits
from hashstore.memo import memoized_property
from hashstore.storage.tables import MAX_BUCKET_BITS

CHECK_BITS = 32
MAX_SUBSTRINGS = 32
# The shortfall is how many bits shorter than log2(rows) a substring is. Shorter substrings have far
# fewer buckets within a radius. Their buckets are fuller, but that costs little, since one
# instruction tests sixteen check words.
_USUAL_SHORTFALL = 5.2
_MOST_BITS_ABOVE_LOG_ROWS = 1

# The bits of each substring.
Assignment = list[list[int]]


@dataclass(frozen=True, eq=False)
class BitHash:
    """A posting is the XOR of `masks[i]` for each of `bits[i]` that is set in the code."""

    bucket_bits: int
    bits: np.ndarray
    masks: np.ndarray
    spanned: int = 0  # How many of the following substrings have bits in the check word.
    near_bits: int = 0  # A mask of the check bits that come from the first of those substrings.
    budget: int = 0  # For a subset: the most check bits that may differ.

    @memoized_property
    def terms(self) -> np.ndarray:
        """The argument of `bit_hashing.posting_of`: each bit's place in a code's words, and its
        mask.

        The words are little-endian, so bit b is at place b XOR 7.
        """
        return np.stack([self.bits ^ 7, self.masks], axis=1).astype(np.int64).ravel()

    @memoized_property
    def _by_byte(self) -> tuple[np.ndarray, np.ndarray]:
        """What `bit_hashing.postings_of` takes."""
        columns, column_of_bit = np.unique(self.bits >> 3, return_inverse=True)
        columns = np.pad(columns, (0, -len(columns) % 4))
        is_set = np.arange(256) >> (7 - (self.bits[:, None] & 7)) & 1
        masks = np.zeros((len(columns), 256), np.int64)
        np.bitwise_xor.at(masks, column_of_bit, is_set * self.masks[:, None])
        return columns, masks

    def source(self, codes: np.ndarray) -> TableSource:
        """The postings of `codes`, which are rows of bytes."""

        def postings(start: int, stop: int) -> np.ndarray:
            filled = np.empty(stop - start, np.int64)
            kernels.hamming.bit_hashing.postings_of(codes[start:stop], *self._by_byte, filled)
            return filled

        return TableSource(self.bucket_bits, postings)


def unpacked(codes: np.ndarray) -> np.ndarray:
    return np.unpackbits(np.ascontiguousarray(codes).view(np.uint8), axis=1)


def varying_bits(sample: np.ndarray) -> np.ndarray:
    """The bits that vary enough in a sample to be worth indexing.

    Search stays exact without the others, since a distance over fewer bits is never larger.
    """
    return np.flatnonzero(np.abs(sample.mean(axis=0) - 0.5) < 0.48)


def substring_hashes(order: np.ndarray, lengths: list[int]) -> list[BitHash]:
    """A table for each substring. The substrings are consecutive runs of the bits in `order`.

    A check word has the bits that follow its substring, wrapping round from the last to the first.
    """
    ring = order[: sum(lengths)]
    hashes = []
    for number, length in enumerate(lengths):
        check_bits = min(CHECK_BITS, len(ring) - length)
        bits = np.roll(ring, -sum(lengths[:number]))[: length + check_bits]
        places = np.concatenate([32 + np.arange(length), np.arange(check_bits)])
        following = lengths[number + 1 :] + lengths[:number]
        spanned = int(np.searchsorted(np.cumsum([0, *following]), check_bits))
        near_bits = (1 << min(following[0], CHECK_BITS)) - 1 if following else 0
        hashes.append(BitHash(length, bits, 1 << places, spanned, near_bits))
    return hashes


def subset_hash(
    subset: list[int], check: list[int], budget: int, mixers: list[int], rows: int
) -> BitHash:
    """The table of a subset. Bits that the bucket number has no room for are mixed into it."""
    bucket_bits = min(len(subset), hashed_bucket_bits(rows))
    mixed = np.array(mixers[: len(subset)]) & ((1 << bucket_bits) - 1)
    mixed[:bucket_bits] = 1 << np.arange(bucket_bits)
    masks = np.concatenate([mixed << 32, 1 << np.arange(len(check))])
    return BitHash(bucket_bits, np.array(subset + check), masks, budget=budget)


def substring_lengths(bits: int, count: int, rows: int) -> list[int]:
    """Near-equal lengths. The shorter come first, since the first tables are probed furthest.

    A substring is cut short where its table would have many more buckets than postings. Search is
    still exact, because a distance over fewer bits is never larger.
    """
    longest = min(max(rows.bit_length() - 1, 1) + _MOST_BITS_ABOVE_LOG_ROWS, MAX_BUCKET_BITS)
    share, with_one_more = divmod(min(bits, count * longest), count)
    return [share] * (count - with_one_more) + [share + 1] * with_one_more


def substring_count(bits: int, rows: int, shortfall: float | None) -> int:
    """Norouzi, Punjani and Fleet's `bits / log2(rows)`, with substrings `shortfall` shorter."""
    shortfall = _USUAL_SHORTFALL if shortfall is None else shortfall
    length = max(math.log2(max(rows, 1)) - shortfall, 2)
    return max(1, min(round(bits / length), MAX_SUBSTRINGS))


@lru_cache(maxsize=16)
def flip_masks(bits: int, radius: int) -> np.ndarray:
    """Every number below `2**bits` with at most `radius` ones. Callers must not change it."""
    masks = np.zeros(1, np.int64)
    for bit in range(bits):
        masks = np.concatenate([masks, masks[np.bitwise_count(masks) < radius] | 1 << bit])
    return masks


def lookups_before_each_step(lengths: list[int]) -> np.ndarray:
    """How many buckets a search has probed before each step.

    With m substrings, step s probes table `s % m` at distance `s // m`.
    """
    count = len(lengths)
    steps = range(sum(lengths) + 1)
    return np.cumsum([0.0, *(math.comb(lengths[s % count], s // count) for s in steps)])
