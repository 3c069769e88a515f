"""Turns a kernel's declaration into an image. It runs in a worker, whose numba targets the level.

An edit here, or to what this imports, renames every kernel's file.
"""

from __future__ import annotations

import inspect
from typing import Any

import numba
from llvmlite import binding as llvm

from hashstore.kernels.runtime import executable, linking, wrapper
from hashstore.kernels.runtime.image import C_ENTRY, PYTHON_ENTRY, Image
from hashstore.kernels.runtime.jit import PART_OPTIONS
from hashstore.kernels.runtime.levels import Level
from hashstore.kernels.runtime.loading import Declaration


def compile_image(declaration: Declaration, level: Level) -> Image:
    function, signature, options = declaration
    names = inspect.signature(function).parameters
    parameters = [tuple(wrapper.describe(*p)) for p in zip(names, signature.args, strict=True)]
    has_c_entry = not options["no_cfunc_wrapper"]
    entries = [PYTHON_ENTRY, C_ENTRY] if has_c_entry else [PYTHON_ENTRY]

    dispatcher = numba.njit(**PART_OPTIONS | options | {"no_cfunc_wrapper": True})(function)
    dispatcher.compile(signature)
    (compiled,) = dispatcher.overloads.values()
    if compiled.library.has_dynamic_globals:
        raise ValueError("its code holds addresses that are valid in only one process")
    wrappers = wrapper.wrappers(compiled, releases_gil=options["nogil"], has_c_entry=has_c_entry)
    module = llvm.parse_assembly(str(wrappers))
    module.link_in(compiled.library._get_module_for_linking(), preserve=True)
    module.verify()

    machine = _target_machine(level)
    module.triple, module.data_layout = machine.triple, str(machine.target_data)
    _optimise(module, machine)
    object_file = machine.emit_object(module)
    if level.triple:
        image = Image(*linking.link(object_file, entries), parameters)
    else:
        image = Image(object_file, dict.fromkeys(entries, 0), _declared(module), [], parameters)
    for symbol in image.imports:
        executable.address_of(symbol)  # One of numba's own helpers would be missing at run time.
    return image


def _target_machine(level: Level) -> Any:
    features = list(level.features)
    if level.triple.startswith("aarch64"):
        features.append("+reserve-x18")  # macOS may overwrite that register at any time.
    if level.triple:
        model = {"reloc": "pic", "codemodel": "small"}
    else:
        is_powerpc = llvm.get_process_triple().startswith("powerpc")
        model = {"reloc": "pic" if is_powerpc else "default"}  # As numba has it for its own code.
    target = llvm.Target.from_triple(level.triple or llvm.get_process_triple())
    return target.create_target_machine(
        level.processor, ",".join(features), opt=3, jit=not level.triple, **model
    )


def _optimise(module: Any, machine: Any) -> None:
    """With the settings that numba has by default."""
    tuning = llvm.create_pipeline_tuning_options(speed_level=3)
    tuning.loop_vectorization, tuning.slp_vectorization = True, False
    builder = llvm.create_pass_builder(machine, tuning)
    builder.getModulePassManager().run(module, builder)


def _declared(module: Any) -> dict[str, int]:
    """The functions that a module calls but does not define. LLVM finds their offsets itself."""
    names = (function.name for function in module.functions if function.is_declaration)
    return {name: 0 for name in names if not name.startswith("llvm.")}
