"""What the filter kernels and their callers agree on. Importing this does not import numba."""

from __future__ import annotations

import numpy as np

from hashstore.kernels.memory import struct_type

# The kinds of value, in the order in which a field's table has them. Values compare only within a
# kind. OTHER is whatever is there but equals nothing, such as NaN or a dict.
OTHER, BOOL, NUMBER, DATE, NAIVE_TIME, AWARE_TIME, TEXT, BYTES, UUID = range(9)
# These are never in a table.
MISSING, LIST, MAP = range(9, 12)

# The arrays of a snapshot that hold its payloads and say which rows are deleted.
PAYLOADS = struct_type(
    "bytes_address byte_count entries_address entry_count rows tombstones_address tombstone_words"
)

# A program is two words, its tests, their operands, and then names and texts. The two words are the
# number of tests and the first test to run. Each test names the next, until one gives a verdict.
PROGRAM_HEADER_BYTES = 16
TEST = struct_type("name_start name_length operator first_operand operand_count if_true if_false")
ACCEPT, REJECT = -1, -2
ANY_OF, EXISTS, ABOVE, AT_LEAST, BELOW, AT_MOST = range(6)
# A number has its nearest float in `real` and the remainder in `whole`, so that large integers
# compare exactly. A text has its length in `whole` and its offset in `start`. Bools, dates and
# times are in `whole`. The operands of ANY_OF are sorted.
OPERAND = np.dtype([("kind", "i8"), ("real", "f8"), ("whole", "i8"), ("start", "i8")])

# A field's table starts with these words. See docs/format.md for what follows.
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
