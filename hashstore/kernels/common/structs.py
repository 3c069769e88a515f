"""What all the kernels and their callers agree on. Importing this does not import numba."""

from hashstore.kernels.memory import struct_type

# A hash table over the rows from `first_row` on, or over the listed keys from that position on.
HASH_TABLE = struct_type("address bucket_bits postings first_row")

# Which live rows a search may return. The `listed` rows ascend. They are the only ones allowed if
# `only_listed`, and otherwise they are excluded. Unless `test` is 0, a row must also pass a filter:
# `test` is the entry point of `row_matches`, which is called with `payloads` and `program`.
SELECTION = struct_type("listed listed_count only_listed test payloads program")
