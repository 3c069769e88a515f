"""Memory that the processor may run, and the addresses of the C functions that kernels call."""

from __future__ import annotations

import ctypes
import mmap
import os
import sys
from collections.abc import Callable
from ctypes import c_int, c_int64, c_size_t, c_uint32, c_void_p
from typing import Any

from hashstore.errors import Error


def _function(library: Any, name: str, result: Any, *arguments: Any) -> Any:
    function = library[name]  # A copy of our own. An attribute would be shared with other users.
    function.restype, function.argtypes = result, arguments
    return function


if sys.platform == "win32":
    _COMMIT_AND_RESERVE, _READ_WRITE, _READ_EXECUTE = 0x3000, 0x04, 0x20
    _THIS_PROCESS = -1
    _SYSTEM = ctypes.WinDLL("kernel32", use_last_error=True)
    # ntdll has `__chkstk`, which a function with a large frame calls.
    _LIBRARIES = [ctypes.pythonapi, ctypes.CDLL("ucrtbase"), ctypes.CDLL("ntdll")]

    def _allocate(size: int) -> int:
        allocate = _function(_SYSTEM, "VirtualAlloc", c_void_p, c_void_p, c_size_t, c_int, c_int)
        if not (address := allocate(None, size, _COMMIT_AND_RESERVE, _READ_WRITE)):
            raise ctypes.WinError(ctypes.get_last_error())
        return address

    def _seal(address: int, size: int) -> None:
        protect = _function(_SYSTEM, "VirtualProtect", c_int, c_void_p, c_size_t, c_int, c_void_p)
        if not protect(address, size, _READ_EXECUTE, ctypes.byref(c_uint32())):
            raise ctypes.WinError(ctypes.get_last_error())
        flush = _function(_SYSTEM, "FlushInstructionCache", c_int, c_void_p, c_void_p, c_size_t)
        flush(_THIS_PROCESS, address, size)

else:
    _SYSTEM = ctypes.CDLL(None, use_errno=True)
    _LIBRARIES = [ctypes.pythonapi]  # Here that is all of the process's global symbols.

    def _last_error() -> OSError:
        return OSError(ctypes.get_errno(), os.strerror(ctypes.get_errno()))

    def _allocate(size: int) -> int:
        # Python's own maps are unmapped at exit, when a daemon thread may be inside a kernel.
        allocate = _function(
            _SYSTEM, "mmap", c_void_p, c_void_p, c_size_t, c_int, c_int, c_int, c_int64
        )
        access, kind = mmap.PROT_READ | mmap.PROT_WRITE, mmap.MAP_PRIVATE | mmap.MAP_ANON
        address = allocate(None, size, access, kind, -1, 0)
        if address == c_void_p(-1).value:
            raise _last_error()
        return address

    def _seal(address: int, size: int) -> None:
        protect = _function(_SYSTEM, "mprotect", c_int, c_void_p, c_size_t, c_int)
        if protect(address, size, mmap.PROT_READ | mmap.PROT_EXEC):
            raise _last_error()
        # Linux brings ARM's instruction cache up to date when a page first becomes executable.
        if sys.platform == "darwin":
            _function(_SYSTEM, "sys_icache_invalidate", None, c_void_p, c_size_t)(address, size)


def place(size: int, code_for: Callable[[int], bytes]) -> int:
    """Put code at the start of new pages, which last as long as the process, and give the address.

    `code_for` is told that address. The pages are never writable and executable at once.
    """
    try:
        address = _allocate(size)
        ctypes.memmove(address, code_for(address), size)
        _seal(address, size)
    except OSError as error:
        if error.errno is None:  # It came from a signal handler.
            raise
        raise Error(f"the system gives no executable memory for a kernel: {error}") from error
    return address


def address_of(symbol: str) -> int:
    """Where a function of Python's C API or of the C library is. Raises `LookupError` if absent."""
    for library in _LIBRARIES:
        try:
            return ctypes.cast(library[symbol], c_void_p).value or 0
        except AttributeError:
            continue
    raise LookupError(f"neither Python nor the C library has the function {symbol}")
