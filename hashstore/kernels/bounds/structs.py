"""The layouts that the kernels of bounds share with their callers. Importing it needs no numba.

A vector's coordinates on the principal axes are cut into **stages** of 32. Its **outline** holds
three things for each stage:

- those 32 coordinates, each rounded to a byte;
- the **step**, which is the length that one unit of those bytes stands for;
- the **rest**, which is the length of the part of the vector that the stages so far leave out.

After the stages come its **offset**, a term of the bound that `stages.py` explains, and its
**cell**, the number of the k-means centre that is nearest to it.

A table holds outlines in **blocks** of 16 rows. Each row has one **lane**, that is, one position in
a vector register, so that one instruction works on the whole block.
"""

from __future__ import annotations

from hashstore.kernels.memory import struct_type
from hashstore.methods import METHODS

BOUNDS, CELLS = map(METHODS.index, ("bounds", "cells"))

STAGE_AXES, BLOCK_ROWS = 32, 16
# The 32-bit words of one stage of an outline. A byte is a coordinate in steps, plus BYTE_ZERO.
CODE_WORDS, STEP, REST, STAGE_WORDS = 8, 8, 9, 10
BYTE_ZERO, MOST_STEPS = 128, 127
# The words that follow the last stage.
OFFSET, CELL, TRAILING_WORDS = range(3)
MOST_STAGES, MOST_CELLS = 32, 1 << 14

# The 32-bit words that describe one stage of a query; `stages.py` says what they are.
QUERY_STAGE_WORDS = 16
# A search takes this many blocks, called a group, through the stages together.
GROUP_BLOCKS = 128

# The first four fields are addresses. `offsets` and `rows` have a value for each lane. `stages` has
# the first stage of every block, then the second, and so on. `starts` says where each cell's rows
# begin. A search numbers the blocks of all its tables in one series, and `first_block` is the
# number of this table's first.
TABLE = struct_type("offsets rows stages starts blocks first_row first_block")
# `axes` is a matrix as `sketch.multiply` takes it. `centres` is a TABLE of the cells' centres, with
# `centre_stages` stages. That table's offsets rank the centres by Euclidean distance, and
# `centre_offsets` rank them by the index's metric. Multiplying by `scale` brings typical lengths
# near 1. `error` bounds the rounding of a projection, as a share of the vector's length.
OUTLINER = struct_type("mean axes stages centres cells centre_stages centre_offsets", "scale error")
# The rows from `covered` on are in no table.
BOUNDED = struct_type("vectors outliner tables table_count covered")
# `is_open` is false once a query has been left to the scan. `weight` multiplies a row's offset.
# `stages.threshold` uses `base` and `factor` to turn a distance into a closeness.
QUERY = struct_type("is_open", "weight base factor")
