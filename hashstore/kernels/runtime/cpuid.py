"""The features of an x86-64 processor that programs can use, under LLVM's names for them.

LLVM could say, but loading it takes longer than all the rest of a first search.
"""

from __future__ import annotations

import ctypes
import sys
from collections.abc import Callable
from typing import Any

from hashstore.kernels.runtime import executable

# Takes the address of four 32-bit words, and replaces them with the leaf that the first names.
_CPUID = (
    "4989c8" if sys.platform == "win32" else "4989f8",  # mov r8, the first argument
    "53",  # push rbx
    "418b00",  # mov eax, [r8]
    "31c9",  # xor ecx, ecx
    "0fa2",  # cpuid
    "418900",  # mov [r8], eax
    "41895804",  # mov [r8 + 4], ebx
    "41894808",  # mov [r8 + 8], ecx
    "4189500c",  # mov [r8 + 12], edx
    "5b",  # pop rbx
    "c3",  # ret
)
# Returns a bit for each set of registers that the system saves when it switches threads.
_XGETBV = (
    "31c9",  # xor ecx, ecx
    "0f01d0",  # xgetbv
    "c3",  # ret
)
_AVX_REGISTERS, _AVX512_REGISTERS = 0b110, 0b11100110

_EAX, _EBX, _ECX = range(3)
_EXTENDED = 0x80000000
# By leaf and register, the bit of each feature.
_BITS = {
    (1, _ECX): {
        "sse3": 0, "ssse3": 9, "fma": 12, "cx16": 13, "sse4.1": 19, "sse4.2": 20, "movbe": 22,
        "popcnt": 23, "xsave": 27, "avx": 28, "f16c": 29,
    },
    (7, _EBX): {
        "bmi": 3, "avx2": 5, "bmi2": 8, "avx512f": 16, "avx512dq": 17, "avx512cd": 28,
        "avx512bw": 30, "avx512vl": 31,
    },
    (7, _ECX): {
        "avx512vbmi": 1, "avx512vbmi2": 6, "avx512vnni": 11, "avx512bitalg": 12,
        "avx512vpopcntdq": 14,
    },
    (_EXTENDED + 1, _ECX): {"sahf": 0, "lzcnt": 5},
}  # fmt: skip


def features() -> frozenset[str]:
    cpuid = _function(_CPUID, None, ctypes.c_void_p)

    def leaf(number: int) -> list[int]:
        registers = (ctypes.c_uint32 * 4)(number)
        cpuid(registers)
        return list(registers)

    return decode(leaf, _function(_XGETBV, ctypes.c_uint32))


def decode(leaf: Callable[[int], list[int]], saved_registers: Callable[[], int]) -> frozenset[str]:
    found: set[str] = set()
    for (number, register), bits in _BITS.items():
        if number <= leaf(number & _EXTENDED)[_EAX]:  # A leaf past the last repeats another.
            word = leaf(number)[register]
            found.update(name for name, bit in bits.items() if word >> bit & 1)
    saved = saved_registers() if "xsave" in found else 0
    if saved & _AVX_REGISTERS != _AVX_REGISTERS:
        return frozenset(name for name in found if not name.startswith(("avx", "fma", "f16c")))
    # macOS starts to save the registers of AVX-512 when a thread first uses them.
    if saved & _AVX512_REGISTERS != _AVX512_REGISTERS and sys.platform != "darwin":
        return frozenset(name for name in found if not name.startswith("avx512"))
    return frozenset(found)


def _function(instructions: tuple[str, ...], result: Any, *arguments: Any) -> Any:
    code = bytes.fromhex("".join(instructions))
    return ctypes.CFUNCTYPE(result, *arguments)(executable.place(len(code), lambda _: code))
