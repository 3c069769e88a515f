"""The approximate methods for vectors. A new one is a file, a kernel and an entry here."""

from __future__ import annotations

from hashstore.errors import FormatVersionError
from hashstore.kinds.vectors.methods.base import Method
from hashstore.kinds.vectors.methods.cells import Cells
from hashstore.kinds.vectors.methods.lattice import Lattices
from hashstore.kinds.vectors.methods.qsrank import QsRank

# Tuning tries them in this order, and each gives up once it costs more than the best so far.
BY_NAME: dict[str, type[Method]] = {method.name: method for method in (Cells, QsRank, Lattices)}


def named(name: str) -> type[Method]:
    """The method of a stored tuning."""
    if name not in BY_NAME:
        raise FormatVersionError(
            f"the index is tuned for the method {name!r}, which this version of hashstore does "
            "not have; upgrade hashstore, or call tune() to replace the tuning"
        )
    return BY_NAME[name]
