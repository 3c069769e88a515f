"""What the graph kernels and their callers agree on. Importing this does not import numba.

A graph has a **node** for each row, with a **compact code** from which a distance is estimated. A
binary code is its own compact code. That of a vector has a four-bit digit in each **slot**, and
then two floats: the row's own term of the estimate, and the length that one step of a digit stands
for.

A **layer** is some nodes with their edges. The upper layer has a sample of the nodes of the base
layer, and leads a search to the right region. A search keeps its best nodes so far in a **beam**,
and **opens** them in turn, which is to list and estimate their neighbours.
"""

from __future__ import annotations

from hashstore.kernels.memory import struct_type
from hashstore.kernels.vectors.structs import HITS
from hashstore.methods import METHODS

GRAPH_METHOD = METHODS.index("graph")
# Follows the metrics of vectors, in a VECTORS struct whose `dim` counts 32-bit words.
HAMMING = 3

# A node has this many words. Its edges come first, and spare ones lead to itself. Equal items have
# one node with edges, and the last word of each leads to the next such copy, or else to itself.
NODE_WORDS, DEGREE, NEXT_COPY = 32, 31, 31
# A cache line has two planes of 64 slots: the low halves of its bytes, and then the high halves.
LINE_WORDS, LINE_SLOTS, TRAILER_WORDS, MOST_LINES = 16, 128, 2, 2
MIDDLE_DIGIT = 7.5
# Larger coordinates are cut, so that their squares are finite.
LARGEST_COORDINATE = 1e6

# While a graph is built, a node and its distance are one integer: the distance in the high half.
NO_NEIGHBOUR = (1 << 63) - 1
TILE_NODES = 128

LAYER = struct_type("codes edges count")
# `upper_nodes` has the base node of each upper one, and `entries` the upper ones to start from.
# `axes` is a matrix of bfloat16 with a column for each slot, in blocks of 64 columns. In a block's
# row, the words' high halves are the first 32 columns, and their low halves the rest. Estimates are
# squared distances after multiplying by `scale`. Under inner product, a query is first given
# `length`. Codes cannot tell apart neighbours that are nearer than `resolution`.
GRAPH = struct_type(
    "base upper upper_nodes entries entry_count first_row code_words has_copies mean axes",
    "scale length resolution",
)
# An effort that serves a reach of up to `limit`. The beam has at least `width` nodes, and also all
# whose estimates exceed the reach by less than `margin` times its square root, which is how their
# errors grow. So it widens by itself where many rows are almost equally near.
RUNG = struct_type("width", "margin limit")
# One graph in a search, with its rungs. With a `scanned_width`, the listed rows are scanned into a
# beam of that width instead. A walk gives up when it has met `budget` nodes.
PART = struct_type("graph rungs rung_count budget scanned_width")
# `rank` is the k that the limits were calibrated for. Codes from `first_scanned` on are in no
# graph.
SEARCH = struct_type("items parts part_count selection is_filtering rank k first_scanned", "radius")

# A query's row of work ends in two floats: its reach, and the margin that its beam came to.
REACH, GAP, WORK_COLUMNS = range(HITS + 1, HITS + 4)

MOST_K, WIDEST_BEAM, MOST_MET = 100, 4096, 1 << 17
# Where the parts of a search's memory start, in 64-bit words. The floats have room for any vector.
BEAM_AT = 16
DETOURS_AT = BEAM_AT + WIDEST_BEAM + 64
MET_AT = DETOURS_AT + MOST_MET
FLOATS_AT = MET_AT + MOST_MET // 2
SEEN_AT = FLOATS_AT + (1 << 15) + MOST_LINES * LINE_SLOTS
