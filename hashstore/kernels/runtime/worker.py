"""The process that compiles kernels. `workers` starts it, and talks to it in pickles."""

from __future__ import annotations

import gc
import importlib
import os
import pickle
import sys
import threading

from hashstore.kernels.runtime import loading, sources
from hashstore.kernels.runtime.image import Image
from hashstore.kernels.runtime.levels import Level

# Kernels are first used in bursts. Between those, a worker would only take up memory.
_IDLE_SECONDS = 15


def main() -> None:
    replies = os.fdopen(os.dup(1), "wb")
    os.dup2(2, 1)  # Whatever prints must not get among the replies.
    gc.disable()  # Compiling makes millions of lasting objects, which it would walk repeatedly.
    while True:
        idle = threading.Timer(_IDLE_SECONDS, os._exit, [0])
        idle.start()
        reply: Image | str
        try:
            request = pickle.load(sys.stdin.buffer)
            idle.cancel()
            try:
                reply = _compile(*request)
            except Exception as error:
                reply = f"{type(error).__name__}: {error}"
            pickle.dump(reply, replies)
            replies.flush()
        except (EOFError, OSError):  # The parent has gone.
            os._exit(0)


def _compile(module: str, function: str, source: str, digest: str, level: Level) -> Image:
    from hashstore.kernels.runtime.compiling import compile_image

    importlib.import_module(module)
    kernel = loading.kernel_named(module, function, source)
    if kernel.declaration is None:
        raise LookupError(f"{module} declares no such kernel")
    image = compile_image(kernel.declaration, level)
    if sources.digest(source, afresh=True) != digest:
        raise ValueError("its source has changed since the process that needs it read it")
    return image
