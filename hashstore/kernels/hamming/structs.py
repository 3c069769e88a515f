"""What the Hamming kernel and its callers agree on. Importing this does not import numba.

Bit planes come in three sizes. A tile has the planes of 512 rows, so each plane is one cache line.
A strip has up to 127 tiles, and keeps each plane's lines together. A slab has whole strips, and is
stored as one table.
"""

from __future__ import annotations

from hashstore.kernels.memory import struct_type

# A snapshot's arrays, by address, since passing each as an argument would slow a single search.
# Rows `tail_start` to `rows` are always scanned. The SCAN method begins at `first_row`.
INDEX = struct_type(
    "codes_address words planes metric first_row rows tail_start tombstones_address "
    "tombstone_words owners_address owner_count directory"
)
# What changes only with the segments.
DIRECTORY = struct_type(
    "segments_address segment_count tables_address table_count slabs_address slab_count "
    "costs_address"
)
# A request. Probing ends after `last_step`; see `kinds.codes.searcher.Plan`.
PLAN = struct_type("selection k radius last_step options gains_address gain_count", "recall")
# The `substrings` tables come first, then the `subsets`. `lookups_address` has the running total of
# buckets before each step, to one past `indexed_bits`, the last step that can find anything.
# `chances_address` has a row for each of `chance_steps` steps: for each distance up to
# `indexed_bits`, the chance that a code so far away has been found after that step.
SEGMENT = struct_type(
    "start stop first_table substrings subsets indexed_bits lookups_address chances_address "
    "chance_steps"
)
# The stored planes of rows `start` to `stop`.
SLAB = struct_type("start stop address")
# A stored table begins 16 bytes into a page, so a header of this size aligns its planes to a cache
# line. The header's first byte is the number of binary digits in the greatest count of ones.
SLAB_HEADER_BYTES = 48
TILE_ROWS = 512
MOST_DIGITS = 16  # Enough binary digits to count 16,384 bits.
# Memory is fastest when read in long runs. With an odd number of tiles, the runs of different
# planes do not compete for the same places in the cache.
STRIP_ROWS = 127 * TILE_ROWS
# `terms` are as in bit_hashing. The check word reaches into `spanned` substrings, and `near_bits`
# masks the first. A table of variable-length keys has a fixed `budget` instead.
TABLE = struct_type("address bucket_bits terms_address terms_length spanned near_bits budget")
COSTS = struct_type("", "step lookup line verify scan_alone scan_pooled scan_planes")

# The tables of a join. With equal addresses, a table is joined with itself.
JOINED_TABLES = struct_type("left right bucket_bits")

# A method is the low bits of a search's options, and an index into `methods.METHODS`.
SCAN, MIH, VARLEN = range(3)
METHOD_BITS = 3
# Unless FORCED, a segment is scanned when that is cheaper. Without MAY_SCAN, only the tail may be.
FORCED, MAY_SCAN = 4, 8
# A larger k is seldom filled early enough for its radius to shrink while tables are probed.
MOST_K_THAT_SHRINKS = 4096

HAMMING, TANIMOTO = range(2)
# A Tanimoto distance is rounded down to this many binary places. Two fractions with denominators of
# at most 2**14 are equal or at least 2**-28 apart, so rounding keeps their order and their ties.
FRACTION_BITS = 28
# A search packs a distance and a row into one word. These are the bits that are left for the row.
HAMMING_ROW_BITS, TANIMOTO_ROW_BITS = 48, 62 - FRACTION_BITS

OUT_OF_ROOM, WOULD_SCAN = -1, -2
METHOD, LOOKUPS, CANDIDATES, DISTANCE_CALLS, WORK_COLUMNS = range(5)
# From this word of its arena, a search leaves each query's work, and then each one's count of hits.
WORK_AT = 8
