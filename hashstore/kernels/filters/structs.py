"""What the filter kernels and their callers agree on. Importing this does not import numba."""

from __future__ import annotations

import numpy as np

from hashstore.kernels.memory import struct_type

# The kinds of value, in the order in which a field's table has them. Values compare only within a
# kind. OTHER is whatever is there but equals nothing, such as NaN or a dict.
OTHER, BOOL, NUMBER, DATE, NAIVE_TIME, AWARE_TIME, TEXT, BYTES, UUID = range(9)
# These are never in a table. A DECIMAL is filed as a NUMBER, and an ARRAY as its elements.
MISSING, LIST, MAP, DECIMAL, ARRAY = range(9, 14)
# A mask of kinds has a bit for each. This further bit says that a table lacks some elements.
INCOMPLETE = 14
COMPARABLE_KINDS = (1 << MISSING) - (1 << BOOL)

# The arrays of a snapshot that hold its payloads and say which rows are deleted.
PAYLOADS = struct_type(
    "bytes_address byte_count entries_address entry_count rows tombstones_address tombstone_words"
)

# A program is two words, its tests, their operands, and then names and texts. The two words are the
# number of tests and the first test to run. Each test names the next, until one gives a verdict.
PROGRAM_HEADER_BYTES = 16
TEST = struct_type("name_start name_length operator first_operand operand_count if_true if_false")
ACCEPT, REJECT = -1, -2
# OUTSIDE holds for a value that can be compared, and equals none of the operands.
ANY_OF, OUTSIDE, EXISTS, CONTAINS, STARTS_WITH, ABOVE, AT_LEAST, BELOW, AT_MOST = range(9)
# A number has its nearest float in `real`. If that is whole, `whole` has the remainder in halves,
# so that large integers compare exactly: an odd count stands for any fraction. If `start` is not 0,
# the number's decimal digits lie from there to `stop`. A text has its length in `whole` and its
# offset in `start`. Bools, dates and times are in `whole`. A test's operands are sorted.
OPERAND = np.dtype(
    [("kind", "i8"), ("real", "f8"), ("whole", "i8"), ("start", "i8"), ("stop", "i8")]
)
# A stored integer's remainder is at most 2,048 halves, so capping one here changes no comparison.
LARGEST_REMAINDER = 1 << 20
# Above this, a decimal has no remainder: no integer is stored there.
LARGEST_INTEGER = 2.0**64

# A field's table starts with these words. See docs/internals/format.md for what follows.
TABLE_HEADER = struct_type("values postings kinds has_lists has_items")
# A table over the rows from `first_row` on.
RUN = struct_type("address size first_row")
# Some postings of one table: where their rows are, and their items, if the table has those.
SPAN = struct_type("rows_address items_address count first_row")
# What `find_spans` reports, before the spans.
SPAN_COUNT, POSTING_COUNT, IS_EXACT = range(3)
REPORT_WORDS = 3

TEST_BYTES, OPERAND_BYTES, TABLE_HEADER_BYTES = (
    TEST.itemsize,
    OPERAND.itemsize,
    TABLE_HEADER.itemsize,
)

# `nearest_codes` packs a hit into one integer: the row in this many low bits, the distance above.
ROW_BITS = 48
