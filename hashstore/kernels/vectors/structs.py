"""What the vector kernels and their callers agree on. Importing this does not import numba."""

from __future__ import annotations

from hashstore.kernels.memory import struct_type
from hashstore.methods import METHODS

SCAN, QSRANK, LATTICE = map(METHODS.index, ("scan", "qsrank", "lattice"))
METRICS = ("l2", "cosine", "ip")
L2, COSINE, INNER_PRODUCT = range(3)
DTYPES = ("float32", "float16", "uint8")
FLOAT32, FLOAT16, UINT8 = range(3)

# The rows that the scan of a batch converts at a time, and the queries that it takes at a time.
TILE_ROWS, PANEL_QUERIES = 48, 16
# The values that the scan of a lone query converts at a time: they stay in the first-level cache.
RUN_VALUES = 4096

# For QsRank and lattices, a derived row starts with a sketch: the signs of 64 coordinates,
# one byte for the length of what the axes leave out, and a byte for each axis. A sketch's size is a
# multiple of SKETCH_BLOCK.
CODE_BYTES, FIRST_AXIS, SKETCH_BLOCK = 8, 9, 64
CODE_BITS, CHECK_BITS = 64, 32
LARGEST_COORDINATE = 127
# Lattice hash functions are evaluated this many at a time.
TABLE_GROUP = 16

# A query's row of work is as in `hashstore.results`, with the length of its answer after it.
METHOD, LOOKUPS, CANDIDATES, DISTANCE_CALLS, HITS, WORK_COLUMNS = range(6)


VECTORS = struct_type("address rows dim dtype metric tombstones tombstone_words")
# A heap of one query's best rows, worst first. A row enters only if its distance is above `floor`
# and at most `limit`. Tuning sets a floor to hide a sample query from itself, or from its nearest
# neighbours.
NEAREST = struct_type("start capacity count distance_calls", "limit floor query_square")
# `axes` is float32, `dim` by `sketch_bytes`; `scale` turns lengths into steps of a sketch.
SKETCHER = struct_type("mean axes sketch_bytes", "scale")
# `mixing` says what each lattice sees. It holds float32 weights of the first `axes` principal axes.
# If `axes` is 0, it holds the 32-bit numbers of raw components instead.
LATTICES = struct_type("tables lattices axes mixing offsets", "inverse_width")
TUNED = struct_type(
    "vectors sketcher lattices derived row_bytes tables table_count tail_start bucket_bits",
    "slack epsilon",
)
