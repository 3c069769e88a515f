"""The names of the search methods."""

# A query's work is a row of four integers: an index into this, then the counts of `SearchStats`.
METHODS = (
    "scan",
    "mih",
    "varlen",
    "qsrank",
    "lattice",
    "dbh",
    "bounds",
    "cells",
    "graph",
    "prefix",
)
# What `method=` may be without a recall below 1.
EXACT_METHODS = ("auto", "scan", "mih", "bounds", "prefix")
