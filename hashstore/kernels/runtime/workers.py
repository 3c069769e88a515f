"""Has kernels compiled in other processes.

numba fixes its target when it is imported, so each level needs a process of its own. This also
keeps numba's memory, its locks and the user's settings for it apart from the kernels.
"""

from __future__ import annotations

import contextlib
import os
import pickle
import subprocess
import sys
from typing import IO, cast

from hashstore.kernels.runtime import caching, sources
from hashstore.kernels.runtime.image import Image
from hashstore.kernels.runtime.levels import Level
from hashstore.kernels.runtime.loading import Kernel

# The package comes from where the parent's did, even if the parent has since changed its path.
_START = """
import sys
sys.path.insert(0, sys.argv[1])
import hashstore
sys.path[:] = sys.argv[2:]
from hashstore.kernels.runtime.worker import main
main()
"""


class CompileError(Exception):
    """A worker could not compile a kernel."""


class Worker:
    """Compiles for one level, and for one thread at a time. Its process starts when needed."""

    def __init__(self, level: Level):
        self.level = level
        self._is_abandoned = False
        self._process: subprocess.Popen[bytes] | None = None

    def compile(self, kernel: Kernel) -> Image:
        digest = kernel.source_digest()
        if digest is None:
            raise CompileError("it is not at the top level of a module whose source is installed")
        function = kernel.name.removeprefix(f"{kernel.module}.")
        request = pickle.dumps((kernel.module, function, kernel.source, digest, self.level))
        # A process that has been idle may have ended by itself. Writing to it can raise SIGPIPE.
        if self._process and self._process.poll() is not None:
            self.close()
        reply = (self._process and self._ask(request)) or self._ask(request)
        if not isinstance(reply, Image):
            raise CompileError(reply or "the compiler's process ended without an answer")
        return reply

    def abandon(self) -> None:
        """Make `compile` fail, now and later. Unlike `close`, any thread may call this."""
        self._is_abandoned = True
        if process := self._process:
            process.kill()

    def close(self) -> None:
        process, self._process = self._process, None
        if process:
            with contextlib.suppress(OSError), process:
                process.kill()

    def _ask(self, request: bytes) -> Image | str | None:
        process = self._process = self._process or self._start()
        requests, replies = cast(IO[bytes], process.stdin), cast(IO[bytes], process.stdout)
        try:
            requests.write(request)
            requests.flush()
            return pickle.load(replies)
        except BaseException as error:
            self.close()  # Or its next reply would be the answer to this request.
            # Not any OSError, since a signal handler may have raised TimeoutError.
            is_broken = type(error) in (OSError, BrokenPipeError)
            if is_broken or isinstance(error, EOFError | pickle.UnpicklingError):
                return None
            raise

    def _start(self) -> subprocess.Popen[bytes]:
        if self._is_abandoned:
            raise CompileError("compiling was stopped")
        # In a frozen program or an embedding server, the executable is that program.
        program = os.path.basename(sys.executable or "").lower()
        if getattr(sys, "frozen", False) or "python" not in program:
            raise CompileError("this program has no Python interpreter to start")
        flags = ["-P", *["-B"] * sys.dont_write_bytecode, *["-S"] * sys.flags.no_site]
        paths = [os.path.abspath(path) for path in sys.path]
        try:
            return subprocess.Popen(
                [sys.executable, *flags, "-c", _START, os.path.dirname(sources.PACKAGE), *paths],
                stdin=subprocess.PIPE,
                stdout=subprocess.PIPE,
                stderr=None if sys.__stderr__ else subprocess.DEVNULL,
                env=self._environment(),
                # Ctrl-C is for this process to act on.
                start_new_session=True,
                creationflags=getattr(subprocess, "CREATE_NO_WINDOW", 0),
            )
        except OSError as error:
            if error.errno is None:  # It came from a signal handler.
                raise
            raise CompileError(f"cannot start {sys.executable}: {error.strerror}") from error

    def _environment(self) -> dict[str, str]:
        inherited = {
            name: value
            for name, value in os.environ.items()
            if not name.startswith("NUMBA_") or name in caching.SETTINGS
        }
        return inherited | {
            "NUMBA_CPU_NAME": self.level.processor,
            "NUMBA_CPU_FEATURES": ",".join(self.level.features),
            "NUMBA_DISABLE_INTEL_SVML": "1",
            "OPENBLAS_NUM_THREADS": "1",
        }
