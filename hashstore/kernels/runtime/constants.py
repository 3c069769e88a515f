"""Reads a constant of a kernel's module by running only the statements that it depends on."""

from __future__ import annotations

import ast
from collections.abc import Callable
from typing import Any

from hashstore.kernels.runtime import sources


class Constants(dict[str, Any]):
    """A module's assigned and imported names. Any other, such as a function's, is a `KeyError`."""

    def __init__(self, module: str, member_of: Callable[[str, str], Any]):
        """`member_of` gives a name of another module of kernels, without importing that either."""
        self._file = f"{sources.place_of(module)}.py"
        self._member_of = member_of
        self._statements: dict[str, list[ast.stmt]] = {}
        for statement in ast.parse(sources.read(self._file) or b"", self._file).body:
            for name in _bound_by(statement):
                self._statements.setdefault(name, []).append(statement)

    def __missing__(self, name: str) -> Any:
        # Names go into a scope of their own, so no other thread sees a value that is half made.
        scope: dict[str, Any] = {}
        for statement in self._statements[name]:
            self._run(statement, name, scope)
        return self.setdefault(name, scope[name])

    def _run(self, statement: ast.stmt, name: str, scope: dict[str, Any]) -> None:
        if isinstance(statement, ast.ImportFrom) and "hashstore.kernels" in str(statement.module):
            (alias,) = (alias for alias in statement.names if _local_name(alias) == name)
            scope[name] = self._member_of(str(statement.module), alias.name)
            return
        for used in _names(statement, ast.Load) - scope.keys():
            if used in self._statements:
                scope[used] = self[used]
        exec(compile(ast.Module([statement], []), self._file, "exec"), scope)


def _bound_by(statement: ast.stmt) -> set[str]:
    if isinstance(statement, ast.Import | ast.ImportFrom):
        return set(map(_local_name, statement.names))
    is_assignment = isinstance(statement, ast.Assign | ast.AnnAssign | ast.AugAssign)
    return _names(statement, ast.Store) if is_assignment else set()


def _local_name(alias: ast.alias) -> str:
    return alias.asname or alias.name.partition(".")[0]


def _names(tree: ast.AST, use: type) -> set[str]:
    names = (node for node in ast.walk(tree) if isinstance(node, ast.Name))
    return {name.id for name in names if isinstance(name.ctx, use)}
