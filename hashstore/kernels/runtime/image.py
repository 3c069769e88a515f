"""A compiled kernel: machine code that can run at any address once a few words are filled in."""

from __future__ import annotations

import struct
from typing import Any, NamedTuple

from hashstore.kernels.runtime import executable

# The symbols of the function that Python calls, and of the one that other kernels may call.
PYTHON_ENTRY, C_ENTRY = "hashstore_python_entry", "hashstore_c_entry"
WORD = struct.Struct("<Q")


class Image(NamedTuple):
    """Only built-in types, so that `marshal` can store it.

    Attributes:
        code: Instructions and constants. For `foreign`, a whole object file.
        entries: The offset of each entry, by its symbol.
        imports: The offset of the word that is to hold each C function's address, by its name.
        pointers: The offsets of the words to which the image's own address is to be added.
        parameters: The fields of each `calling.Parameter`.
    """

    code: bytes
    entries: dict[str, int]
    imports: dict[str, int]
    pointers: list[int]
    parameters: list[tuple[Any, ...]]


def place(image: Image) -> dict[str, int]:
    """Make an image ready to run, and give the address of each of its entries."""
    code = bytearray(image.code)
    for symbol, offset in image.imports.items():
        WORD.pack_into(code, offset, executable.address_of(symbol))

    def moved_to(address: int) -> bytes:
        for offset in image.pointers:
            WORD.pack_into(code, offset, address + WORD.unpack_from(code, offset)[0])
        return bytes(code)

    start = executable.place(len(code), moved_to)
    return {symbol: start + offset for symbol, offset in image.entries.items()}
