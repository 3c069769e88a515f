"""The `hashstore` command. Everything here but `main` is private."""

import atexit
import gc
import io
import os
import sys
import warnings
from collections.abc import Sequence
from importlib import import_module

from hashstore.cli.parser import UsageError, parse
from hashstore.errors import Error

__all__ = ["main"]

# What a shell reports for a program that these signals ended.
INTERRUPTED = 130
PIPE_CLOSED = 141


def main(argv: Sequence[str] | None = None) -> int:
    """Run one command, as the `hashstore` program does.

    Args:
        argv: The arguments after the program's name. By default they are this process's own.

    Returns:
        The exit status: 0, 1 for a failure, or 2 for a wrong call. Errors are printed, not raised.

    Example:
        >>> from hashstore.cli import main
        >>> main(["--version"])  # doctest: +ELLIPSIS
        hashstore ...
        0
    """
    if argv is None:
        # The command is the whole process, so what it imports is never garbage. Freezing keeps the
        # collector from going through all that, which at exit takes as long as a short command.
        gc.freeze()
        atexit.register(gc.freeze)
    try:
        for stream in (sys.stdout, sys.stderr):
            if isinstance(stream, io.TextIOWrapper):  # The same bytes on every system.
                stream.reconfigure(encoding="utf-8", errors="backslashreplace", newline="\n")
        with warnings.catch_warnings():
            warnings.showwarning = _show_warning
            status = _run(sys.argv[1:] if argv is None else argv)
        sys.stdout.flush()
        return status
    except KeyboardInterrupt:
        return INTERRUPTED
    except (Error, OSError, MemoryError) as error:
        from hashstore.storage import system

        if not isinstance(error, Error) and system.is_closed_pipe(error):
            _discard_output()
            return PIPE_CLOSED
        print(f"hashstore: error: {_describe(error)}", file=sys.stderr)
        try:
            sys.stdout.flush()
        except OSError:
            _discard_output()
        return 1


def _run(argv: Sequence[str]) -> int:
    try:
        arguments = parse(argv)
        # Imported only now, so that --help and a wrong call answer at once.
        module, function = arguments.run.split(".")
        try:
            return getattr(import_module(f"hashstore.cli.{module}"), function)(arguments) or 0
        except UsageError as error:
            return arguments.parser.error(str(error))
    except SystemExit as stop:
        return int(stop.code or 0)


def _show_warning(message: Warning | str, *_: object, **__: object) -> None:
    """A line of Python source would mean nothing to the user of a command."""
    print(f"hashstore: warning: {message}", file=sys.stderr)


def _describe(error: Exception) -> str:
    if isinstance(error, OSError) and not isinstance(error, Error) and error.filename:
        return f"{error.filename}: {error.strerror}"
    return "out of memory" if isinstance(error, MemoryError) else str(error)


def _discard_output() -> None:
    """Python flushes standard output as it exits, which would fail again and print an error."""
    os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())
