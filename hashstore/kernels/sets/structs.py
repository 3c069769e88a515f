"""What the kernels for sets and their callers agree on. Importing this does not import numba."""

from hashstore.kernels.memory import struct_type
from hashstore.methods import METHODS

SCAN, PREFIX = METHODS.index("scan"), METHODS.index("prefix")

# A packed set is a count of this many bytes, and then as many ascending signed 64-bit hashes.
COUNT_BYTES = 4

# Code points that separate words, and those of scripts that put no spaces between words. The ranges
# are fixed, because \w changes with the Unicode version and splits words at combining marks.
SEPARATORS = (
    (0x00, 0x2F),
    (0x3A, 0x40),
    (0x5B, 0x60),
    (0x7B, 0xBF),
    (0x2000, 0x206F),
    (0x3000, 0x303F),
    (0xFEFF, 0xFEFF),
)
UNSPACED = (
    (0x0E00, 0x109F),
    (0x1780, 0x17FF),
    (0x3040, 0x30FF),
    (0x3400, 0x9FFF),
    (0xF900, 0xFAFF),
    (0x1F000, 0x3FFFF),
)

# Some consecutive rows, and their table. If `words` is 0 they have none, and are scanned.
PART = struct_type("words first_row rows postings bucket_bits row_bits")

# Row r is packed in `data` from byte `starts[r * step]` on. `selection` is a SELECTION. Unless
# `is_ordered`, the hits of a query come in any order.
SEARCH = struct_type(
    "data data_bytes starts step parts part_count tombstones tombstone_words selection "
    "k is_containment is_ordered",
    "radius",
)
