"""Links one ELF object for x86-64 or ARM64 into an image, so that no linker need be installed.

LLVM is asked for position-independent ELF on every system. The image has the object's instructions
and constants, then a word for the address of each C function, and a stub that jumps through it.
Anything unexpected raises `LinkError`, so no reference is ever left unfilled.
"""

from __future__ import annotations

import struct
from typing import NamedTuple

from hashstore.kernels.runtime.image import WORD

_HEADER = struct.Struct("<6s12xH20xQ12xHH")
_SECTION = struct.Struct("<IIQ8xQQIIQ8x")
_SYMBOL = struct.Struct("<I2xHQ8x")
_RELOCATION = struct.Struct("<QIIq")
_INSTRUCTION = struct.Struct("<I")

_MAGIC = b"\x7fELF\x02\x01"  # 64 bits, little-endian.
_X86_64, _ARM64 = 62, 183
_PROGRAM_BITS, _SYMBOL_TABLE, _RELOCATIONS = 1, 2, 4
_WRITABLE, _ALLOCATED = 1, 2
_UNDEFINED = 0
_PAGE = 4096
# Each section starts a cache line, so a loop's speed does not depend on what precedes its section.
_LEAST_ALIGNMENT = 64

# The kinds of relocation, as each architecture's supplement to ELF numbers them.
_ABSOLUTE = {(_X86_64, 1), (_ARM64, 257)}
_RELATIVE = {(_X86_64, 2), (_X86_64, 4), (_ARM64, 261)}
_BRANCH = {(_ARM64, 282), (_ARM64, 283)}
_RELATIVE_PAGE = (_ARM64, 275)
# The low 12 bits of an address, by how many of them the size of the access makes zero.
_OFFSET_IN_PAGE = {
    (_ARM64, kind): shift
    for kind, shift in {277: 0, 278: 0, 284: 1, 285: 2, 286: 3, 299: 4}.items()
}
# Those that refer to a word with the symbol's address, and the kind that does so directly.
_THROUGH_WORD = {
    (_X86_64, 9): (_X86_64, 2),
    (_X86_64, 41): (_X86_64, 2),
    (_X86_64, 42): (_X86_64, 2),
    (_ARM64, 311): _RELATIVE_PAGE,
    (_ARM64, 312): (_ARM64, 286),
}
# Each jumps to the address in the word that follows it.
_STUBS = {
    _X86_64: bytes.fromhex("ff2502000000 cccc"),  # jmp [rip + 2]
    _ARM64: struct.pack("<II", 0x58000050, 0xD61F0200),  # ldr x16, 8; br x16
}


class LinkError(Exception):
    """The object needs something that an image cannot hold."""


class Linked(NamedTuple):
    """The first fields of an `Image`."""

    code: bytes
    entries: dict[str, int]
    imports: dict[str, int]
    pointers: list[int]


class _Section(NamedTuple):
    name: int
    kind: int
    flags: int
    offset: int
    size: int
    link: int
    info: int
    alignment: int


class _Symbol(NamedTuple):
    name: str
    section: int
    value: int


def link(object_file: bytes, entries: list[str]) -> Linked:
    return _Linker(object_file).link(entries)


class _Linker:
    def __init__(self, object_file: bytes):
        self._file = object_file
        magic, self._machine, table, count, names = _HEADER.unpack_from(object_file)
        if magic != _MAGIC or self._machine not in _STUBS:
            raise LinkError("the object is not ELF for x86-64 or ARM64")
        headers = object_file[table : table + count * _SECTION.size]
        self._sections = [_Section(*fields) for fields in _SECTION.iter_unpack(headers)]
        self._section_names = self._sections[names]
        (symbols,) = (section for section in self._sections if section.kind == _SYMBOL_TABLE)
        self._symbols = [
            _Symbol(self._text(self._sections[symbols.link], name), section, value)
            for name, section, value in _SYMBOL.iter_unpack(self._content(symbols))
        ]
        self._code = bytearray()
        self._starts: dict[int, int] = {}
        self._imports: dict[str, int] = {}
        self._pointers: list[int] = []

    def link(self, entries: list[str]) -> Linked:
        for number, section in enumerate(self._sections):
            if self._is_kept(section):
                self._starts[number] = self._append(
                    self._content(section), max(section.alignment, _LEAST_ALIGNMENT)
                )
        for section in self._sections:
            if section.kind == _RELOCATIONS and section.info in self._starts:
                start = self._starts[section.info]
                for offset, kind, symbol, addend in _RELOCATION.iter_unpack(self._content(section)):
                    self._relocate(start + offset, kind, self._symbols[symbol], addend)
        named = {symbol.name: symbol for symbol in self._symbols}
        offsets = {name: self._offset(named[name]) for name in entries}
        return Linked(bytes(self._code), offsets, self._imports, self._pointers)

    def _is_kept(self, section: _Section) -> bool:
        name = self._text(self._section_names, section.name)
        # Constants that hold addresses are writable only for the sake of the loader.
        is_constant = not section.flags & _WRITABLE or name.startswith(".data.rel.ro")
        is_loaded = section.kind == _PROGRAM_BITS and bool(section.flags & _ALLOCATED)
        return is_loaded and is_constant and name != ".eh_frame"

    def _relocate(self, place: int, number: int, symbol: _Symbol, addend: int) -> None:
        kind = (self._machine, number)
        if kind in _THROUGH_WORD:
            kind, target = _THROUGH_WORD[kind], self._word_for(symbol) + addend
        else:
            target = self._offset(symbol) + addend
        if kind in _ABSOLUTE:
            WORD.pack_into(self._code, place, target)
            self._pointers.append(place)
        elif kind in _RELATIVE:
            struct.pack_into("<i", self._code, place, target - place)
        elif kind in _BRANCH:
            self._set_bits(place, 0, 26, (target - place) >> 2)
        elif kind == _RELATIVE_PAGE:
            pages = target // _PAGE - place // _PAGE
            self._set_bits(place, 29, 2, pages)
            self._set_bits(place, 5, 19, pages >> 2)
        elif kind in _OFFSET_IN_PAGE:
            self._set_bits(place, 10, 12, target % _PAGE >> _OFFSET_IN_PAGE[kind])
        else:
            raise LinkError(f"{symbol.name} has a relocation of the unknown kind {number}")

    def _offset(self, symbol: _Symbol) -> int:
        """Where a symbol is in the image. For a C function, that is its stub."""
        if symbol.section == _UNDEFINED:
            return self._word_for(symbol) - len(_STUBS[self._machine])
        if symbol.section not in self._starts:
            raise LinkError(f"the code uses a global variable {symbol.name}")
        return self._starts[symbol.section] + symbol.value

    def _word_for(self, symbol: _Symbol) -> int:
        """Where a word is that will hold a symbol's address."""
        if symbol.section != _UNDEFINED:
            self._pointers.append(self._append(WORD.pack(self._offset(symbol)), WORD.size))
            return self._pointers[-1]
        if symbol.name not in self._imports:
            stub = _STUBS[self._machine]
            self._imports[symbol.name] = self._append(stub + WORD.pack(0), 16) + len(stub)
        return self._imports[symbol.name]

    def _set_bits(self, place: int, lowest: int, count: int, value: int) -> None:
        mask = (1 << count) - 1 << lowest
        (instruction,) = _INSTRUCTION.unpack_from(self._code, place)
        _INSTRUCTION.pack_into(self._code, place, instruction & ~mask | value << lowest & mask)

    def _append(self, content: bytes, alignment: int) -> int:
        self._code += bytes(-len(self._code) % alignment) + content
        return len(self._code) - len(content)

    def _content(self, section: _Section) -> bytes:
        return self._file[section.offset : section.offset + section.size]

    def _text(self, table: _Section, offset: int) -> str:
        start = table.offset + offset
        return self._file[start : self._file.index(0, start)].decode()
