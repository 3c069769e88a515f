"""For a processor or an architecture that has no level: LLVM describes it, and loads its code."""

from __future__ import annotations

import contextlib
from typing import Any

from llvmlite import binding as llvm

from hashstore.kernels.runtime.exclusion import exclusively
from hashstore.kernels.runtime.image import Image
from hashstore.kernels.runtime.levels import Level

# An engine owns the memory of its code.
_engines: list[Any] = []


def native_level(triple: str) -> Level:
    """Exactly this processor, with every feature that it has."""
    return exclusively(lambda: _native_level(triple))


def place(image: Image) -> dict[str, int]:
    """As `image.place`, for an image that holds a whole object file."""
    return exclusively(lambda: _place(image))


def _native_level(triple: str) -> Level:
    features = ""
    with contextlib.suppress(RuntimeError):  # On some systems LLVM cannot tell.
        features = llvm.get_host_cpu_features().flatten()
    listed = tuple(filter(None, features.split(",")))
    return Level("native", triple, llvm.get_host_cpu_name(), listed)


def _place(image: Image) -> dict[str, int]:
    llvm.initialize_native_target()
    llvm.initialize_native_asmprinter()
    machine = llvm.Target.from_triple(llvm.get_process_triple()).create_target_machine(jit=True)
    engine = llvm.create_mcjit_compiler(llvm.parse_assembly(""), machine)
    _engines.append(engine)
    engine.add_object_file(llvm.ObjectFileRef.from_data(image.code))
    engine.finalize_object()
    return {symbol: engine.get_function_address(symbol) for symbol in image.entries}
