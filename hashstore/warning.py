"""Warnings that point at the user's own line, however deep in the package they arise."""

import sys
import warnings
from typing import Any


def warn(message: str) -> None:
    frame: Any = sys._getframe()
    level = 1
    while frame.f_back and frame.f_globals.get("__name__", "").partition(".")[0] == "hashstore":
        frame, level = frame.f_back, level + 1
    warnings.warn(message, UserWarning, stacklevel=level)
