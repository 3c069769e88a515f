"""What `kernels.<package>.<module>` gives: objects that lead to kernels without importing them.

An `import` statement still gives the real package or module, as the kernels' own source needs.
"""

from __future__ import annotations

import contextlib
import importlib
from types import ModuleType
from typing import Any

from hashstore import forking
from hashstore.kernels.runtime import loading, sources
from hashstore.kernels.runtime.exclusion import exclusively


class RootPackage(ModuleType):
    """The type of `hashstore.kernels`."""

    def __getattr__(self, name: str) -> Any:
        return _member_of_package(self, name)

    def __setattr__(self, name: str, value: Any) -> None:
        # Python binds a package here when it is imported, which would hide its stand-in.
        if not (isinstance(value, ModuleType) and hasattr(value, "__path__")):
            super().__setattr__(name, value)


class _StandIn:
    """Finds each member once. After that it is a plain attribute."""

    def __init__(self, name: str):
        self.__name__ = name

    def __repr__(self) -> str:
        return f"<stand-in for {self.__name__}>"


class _Package(_StandIn):
    def __getattr__(self, name: str) -> Any:
        return _member_of_package(self, name)


class _Module(_StandIn):
    def __getattr__(self, name: str) -> Any:
        if name.startswith("__"):
            raise AttributeError(name)
        return vars(self).setdefault(name, _member_of_module(self.__name__, name))


def _member_of_package(package: Any, name: str) -> Any:
    if name.startswith("_"):
        raise AttributeError(name)
    module = f"{package.__name__}.{name}"
    member: Any
    if sources.is_package(module):
        member = _Package(module)
    elif sources.needs_numba(module):
        member = _Module(module)
    else:
        try:  # Not under `LOADING`: an import that holds its module's lock may have led here.
            member = importlib.import_module(module)
        except ModuleNotFoundError as error:
            if error.name != module:
                raise
            raise AttributeError(f"{package.__name__} has no module {name!r}") from None
        if hasattr(member, "__path__"):  # A package that is installed without its source.
            member = _Package(module)
    return vars(package).setdefault(name, member)


def _member_of_module(module: str, name: str) -> Any:
    if name in sources.kernels_in(module):
        return loading.kernel_named(module, name)
    # A function or a class, or a constant that is made by one, takes the real module.
    with contextlib.suppress(NameError):
        return forking.load(f"{__package__}.constants").evaluate(module, name, _imported)
    return getattr(exclusively(lambda: forking.load(module)), name)


def _imported(module: str, name: str) -> Any:
    """What `from module import name` stands for."""
    if sources.is_package(module):
        return getattr(_Package(module), name)
    return getattr(_Module(module) if sources.needs_numba(module) else forking.load(module), name)
