"""What `kernels.<package>.<module>` gives: objects that lead to kernels without importing them.

An `import` statement still gives the real package or module, as the kernels' own source needs.
"""

from __future__ import annotations

from functools import cache
from types import ModuleType
from typing import Any

from hashstore import forking
from hashstore.kernels.runtime import importing, loading, sources


class RootPackage(ModuleType):
    """The type of `hashstore.kernels`."""

    def __setattr__(self, name: str, value: Any) -> None:
        # Python binds a package here when anything in it is imported, which would hide its stand-in.
        if not (isinstance(value, ModuleType) and _has_stand_in(value.__name__)):
            super().__setattr__(name, value)


class _StandIn:
    """Finds each member once. After that it is a plain attribute."""

    def __init__(self, name: str):
        self.__name__ = name

    def __repr__(self) -> str:
        return f"<stand-in for {self.__name__}>"


class _Package(_StandIn):
    def __getattr__(self, name: str) -> Any:
        return member_of_package(self, name)


class _Module(_StandIn):
    def __getattr__(self, name: str) -> Any:
        if name in sources.kernels_in(self.__name__):
            return vars(self).setdefault(name, loading.kernel_named(self.__name__, name))
        if name.startswith("__"):
            raise AttributeError(name)
        # Constants that Python code needs belong in a `records` module, since this imports numba.
        return getattr(importing.load(self.__name__), name)


def member_of_package(package: Any, name: str) -> Any:
    if name.startswith("_"):
        raise AttributeError(name)
    module = f"{package.__name__}.{name}"
    if _has_stand_in(module):
        member = _Module(module) if sources.kernels_in(module) else _Package(module)
        return vars(package).setdefault(name, member)
    try:
        return forking.load(module)
    except ModuleNotFoundError as error:
        if error.name != module:
            raise
        raise AttributeError(f"{package.__name__} has no module {name!r}") from None


@cache
def _has_stand_in(module: str) -> bool:
    if not module.startswith(f"{loading.ROOT_PACKAGE}.") or module == __package__:
        return False
    return bool(sources.kernels_in(module)) or sources.is_package(module)
